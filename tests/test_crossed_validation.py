"""A small draw of the crossed study, and its solver against QuantLib, parities and bounds."""

import json
from datetime import date
from itertools import combinations

import numpy as np
import pytest
import QuantLib as ql
from conftest import DATA

import jaxtree as jt
from experiments import peers
from experiments.validation.crossed.kinds import LEVELS, WITH_STATES, Kind, covering, every_kind
from experiments.validation.crossed.study import examine, judged, samples
from experiments.validation.crossed.trades import Drawer
from experiments.validation.crossed.ways import Answer
from experiments.validation.model import Model
from experiments.validation.reference import reference

pytestmark = pytest.mark.slow

EVERYTHING = Kind(
    *("knock-out", "fixed", "european", "continuous", True, True, True),
    *("local", "business", "settlement", False, 1, "alone"),
)


def book_of(**features):
    return Drawer(EVERYTHING._replace(**features), np.random.default_rng(1)).book()[:2]


def worth(trade):
    return reference(trade).values["price"]


def is_quick(kind):
    return kind.product not in WITH_STATES and kind.assets == 1 and kind.day_count != "business"


def test_every_pair_of_features_meets():
    def pairs(kinds):
        return {pair for kind in kinds for pair in combinations(enumerate(kind), 2)}

    kinds = covering(np.random.default_rng(1))
    assert pairs(kinds) == pairs(every_kind()) and len(kinds) < 50


@pytest.mark.parametrize("way", LEVELS["way"])
def test_a_small_draw(way, optimised, tmp_path):
    sample = next(x for x in samples(seed=7, trades=1) if x.kind.way == way and is_quick(x.kind))
    outcomes = examine(sample._replace(size=2), tmp_path)
    assert not any(each.missed for each in outcomes)
    assert sum(each.warned for each in outcomes) <= 1


def test_only_a_wrong_answer_with_no_warning_is_a_miss():
    trade = book_of()[0]
    right = reference(trade)

    def missed(name, shift, warned):
        answer = Answer(right.values | {name: right.values[name] + shift}, warned)
        return judged(EVERYTHING, trade, [answer], right).missed

    assert missed("price", 0.0021, False) and missed("delta", 0.03, False)
    assert missed("vega", np.nan, False)
    assert not missed("price", 0.0019, False) and not missed("price", 1, True)


@pytest.mark.parametrize("watching", ["continuous", "dates", "window"])
def test_the_solvers_knock_in_and_knock_out_make_its_vanilla(watching):
    for trade in book_of(watching=watching):
        out = trade | {"rebate": 0.0}
        into = out | {"barrier_type": out["barrier_type"].replace("-out", "-in")}
        of_barrier = {"lower", "upper", "barrier_type", "rebate", "window", "monitoring_times"}
        vanilla = {name: x for name, x in trade.items() if name not in of_barrier}
        expected = worth(vanilla | {"product": "vanilla"})
        assert worth(out) + worth(into) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("product", ["vanilla", "knock-out", "knock-in", "asian", "lookback"])
def test_the_solver_values_more_rights_more(product):
    watching = "none" if product in ("vanilla", "asian") else "dates"
    trade = book_of(product=product, exercise="bermudan", watching=watching)[0] | {"right": "put"}
    european = {name: x for name, x in trade.items() if not name.startswith("exercise")}
    american = european | {"exercise": "american"}
    assert worth(european) - 1e-4 < worth(trade) < worth(american) + 1e-4


def test_the_solver_keeps_put_call_parity_with_a_late_delivery():
    trade = book_of(product="vanilla", watching="none", cash_dividends=False, lag="delivery")[0]
    model = Model(trade)
    ends = (
        model.calendar(trade["settlement_lag"]),
        model.calendar(trade["expiry"] + trade["delivery_lag"]),
    )
    rates, div_yield = model.carry(*ends)
    paid = [share for time, share in trade["proportional_dividends"] if time <= trade["expiry"]]
    share = 100 * np.prod(1 - np.array(paid)) * np.exp(-div_yield * np.ptp(ends))
    forward = share - trade["strike"] * np.exp(-rates[0] * np.ptp(ends))
    spread = worth(trade | {"right": "call"}) - worth(trade | {"right": "put"})
    assert spread == pytest.approx(forward, abs=1e-5)


def test_the_solver_agrees_with_quantlib_under_curves_and_dividends():
    features = {"vol": "flat", "day_count": "actual/365", "lag": "none", "watching": "none"}
    book = book_of(product="vanilla", exercise="american", proportional_dividends=False, **features)

    def curve(level):
        days = [peers.TODAY, *map(peers.day, level["times"])]
        discounts = [1, *np.exp(-np.multiply(level["times"], level["values"]))]
        return ql.YieldTermStructureHandle(ql.DiscountCurve(days, discounts, peers.DAY_COUNT))

    for trade in book:
        trade.pop("first_exercise", None)
        flat = peers.process(100, 0, trade["vol"])
        curves = curve(trade["div_yield"]), curve(trade["rate"])
        process = ql.BlackScholesMertonProcess(
            flat.stateVariable(), *curves, flat.blackVolatility()
        )
        paid = [
            (peers.day(time), cash) for time, cash in trade["dividends"] if time <= trade["expiry"]
        ]
        schedule = ql.DividendSchedule([ql.FixedDividend(cash, day) for day, cash in paid])
        engine = ql.FdBlackScholesVanillaEngine(process, schedule, 4000, 2000)
        option = peers.american(engine, -1, trade["strike"], trade["expiry"])
        assert worth(trade | {"right": "put"}) == pytest.approx(option.NPV(), abs=1e-3)


def test_the_solver_agrees_with_an_outside_one_on_business_days():
    for case in json.loads((DATA / "business_days.json").read_text()):
        today = case["flags"][case["flags"].index("--as-of") + 1]
        expiry = jt.Clock(today, "business").years(date.fromisoformat(case["trade"]["expiry"]))
        clock = {"as_of": f"{today[:10]}T{today[11:] or '16:00'}", "day_count": "business"}
        found = worth(case["trade"] | clock | {"expiry": expiry})
        assert found == pytest.approx(case["expected"]["price"], abs=case["tolerance"]["price"] / 2)
