"""A sample of the validation study, and its solver against outside values."""

import json

import numpy as np
import pytest
from conftest import DATA

from experiments.validation.families import FAMILIES
from experiments.validation.reference import Reference, reference
from experiments.validation.study import examine


def of_one_kind(trades):
    def kind(trade):
        names = "barrier_type", "touch_type", "underlying", "exercise"
        return [trade.get(name) for name in names]

    return [trade for trade in trades if kind(trade) == kind(trades[0])]


# Each family compiles several programs, so CI runs only one that was hard to get right.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.slow if n == "skewed_barrier" else pytest.mark.exhaustive)
        for n in FAMILIES
    ],
)
def test_family(name, optimised):
    trades = of_one_kind(FAMILIES[name].trades(seed=3))[:10]
    outcomes = [examine(trade, reference(trade)) for trade in trades]
    assert not any(each.missed for each in outcomes)
    assert np.mean([each.warned for each in outcomes]) <= 0.1 + 0.5 * name.startswith("lookback")
    assert np.mean([each.price_covered and each.greeks_covered for each in outcomes]) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shift"), [("price", 3e-3), ("delta", 0.03)])
def test_the_study_sees_a_wrong_number(name, shift):
    trade = FAMILIES["digital"].trades(seed=3)[0] | {"product": "vanilla"}
    del trade["cash"]
    values, doubts = right = reference(trade)
    assert not examine(trade, right).missed
    wrong = examine(trade, Reference(values | {name: values[name] + shift}, doubts))
    assert wrong.missed and not (wrong.price_covered and wrong.greeks_covered)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["close_dates", "skew"])
def test_the_solver_agrees_with_an_outside_one(name):
    skew = json.loads((DATA / "markets/skew.json").read_text())
    market = {field: skew[field] for field in ("spot", "rate", "vol", "div_yield")}
    for case in json.loads((DATA / f"{name}.json").read_text())[::2]:
        values = reference(market | case["trade"]).values
        for column, expected in case["expected"].items():
            assert values[column] == pytest.approx(expected, abs=case["tolerance"][column] / 2)
