"""Pairs of features that each once made a wrong price, against the validation study's solver."""

import warnings

import numpy as np
import pytest

import jaxtree as jt
from experiments.validation.families import skew
from experiments.validation.reference import GREEKS, reference, sizes
from experiments.validation.terms import terms

pytestmark = pytest.mark.slow

MARKET = {"spot": 100.0, "rate": 0.04, "div_yield": 0.0, "vol": 0.3}
SKEW = skew(np.random.default_rng(0))
PAIR = {"spots": [100.0, 100.0], "vols": [0.25, 0.3], "div_yields": [0.0, 0.0], "rate": 0.05}
PAIR |= {"corr": [[1, 0.5], [0.5, 1]], "product": "multi_asset", "expiry": 1.0, "right": "put"}
PUT = {"product": "barrier", "right": "put", "strike": 105.0, "expiry": 0.5, "lower": 88.0}
DIGITAL = {"product": "digital", "right": "put", "cash": 100.0, "vol": SKEW}
PAID = {"dividends": [[0.25, 2.0], [0.5, 1.5]]}

TRADES = {
    "a dividend on a barrier's expiry": PUT | PAID | {"barrier_type": "down-out"},
    "a dividend as its window closes": PUT
    | PAID
    | {"barrier_type": "down-out", "window": [0.1, 0.25]},
    "weekends under a local vol": DIGITAL
    | {"strike": 103.0, "expiry": 30 / 252, "div_yield": 0.12}
    | {"as_of": "2027-12-14T16:00", "day_count": "business"},
    "a digital beside a knot": DIGITAL | {"strike": 99.41, "expiry": 16 / 365},
    "a double touch over many weekends": {"product": "touch", "touch_type": "one-touch-at-expiry"}
    | {"lower": 92.857, "upper": 107.389, "cash": 100.0, "expiry": 117 / 252, "vol": 0.15}
    | {"as_of": "2027-09-27T16:00", "day_count": "business", "dividends": [[11 / 252, 1.47]]},
    "a lookback under a skew": {"product": "lookback", "right": "put", "expiry": 0.4}
    | {"running_extreme": 100.0, "vol": SKEW},
}


@pytest.mark.parametrize("name", TRADES)
def test_a_price_is_right_with_no_warning(name, optimised):
    trade = MARKET | TRADES[name]
    with warnings.catch_warnings(action="error"):
        found = jt.price(*terms(trade))
    assert float(found) == pytest.approx(reference(trade).values["price"], abs=1e-3)


def test_dates_that_differ_only_by_rounding_under_a_local_vol():
    def price(apart):
        rates = jt.Curve([0.2 - apart, 1], [0.03, 0.04])
        market = jt.Market(100, rates, jt.LocalVol(**SKEW), dividends=[[0.2, 1]])
        return jt.estimate(jt.Vanilla("put", 100, 0.5), market, jt.Accurate(400))

    found, error = price(1e-16)
    assert float(found) == pytest.approx(float(price(0).price), abs=1e-9) and error < 5e-3


def test_an_estimate_that_fails_is_a_warning():
    class Failing(jt.Accurate):
        def trees(self, spec, market):
            trees = super().trees(spec, market)
            trees.combination.unseen_error = lambda roughness: np.nan
            return trees

    with pytest.warns(jt.AccuracyWarning, match="off by up to 1e"):
        jt.price(jt.Vanilla("put", 100, 1), jt.Market(100, 0.05, 0.25), Failing(40))


def test_a_sweep_between_a_barrier_and_the_exercise_boundary():
    put = jt.Barrier("put", 100, 0.183562, "down-out", lower=88, exercise="american")
    found = jt.greeks(put, jt.Market([88.13, 88.5, 89, 90, 92], 0.035, 0.173))
    np.testing.assert_allclose(found.gamma, [0, 0, 0.0300, 0.0339, 0.0421], atol=3e-4)


def test_a_lookback_of_thousands_of_dates_is_refused():
    put = jt.Lookback("put", None, 10, monitoring_times=np.arange(1, 2521) / 252)
    with pytest.raises(jt.InputError, match=r"monitoring_times .* give fewer dates or steps"):
        jt.price(put, jt.Market(100, 0.05, 0.25))


def test_two_assets_beside_the_exercise_boundary(optimised):
    for strike in (126.0, 130.0, 132.0, 133.0, 135.0):
        trade = PAIR | {"underlying": "geometric", "exercise": "american", "strike": strike}
        right, found = reference(trade).values, jt.greeks(*terms(trade), jt.Accurate(400))
        typical = sizes(trade, right)
        assert float(found.price) == pytest.approx(right["price"], abs=6e-4)
        for name in GREEKS:
            assert np.all(abs(getattr(found, name) - right[name]) < 0.012 * typical[name]), name


def test_a_price_of_several_assets_acts_on_the_estimate(optimised):
    """Exercise along the ridge ends at the spots for the second strike, and not for the first."""
    call = jt.MultiAsset("call", [100, 88.9], 1, "min", exercise="american")
    market = jt.CorrelatedMarket([100, 100], 0.02, [0.25, 0.35], 0.2, 0.02)
    first, last = (jt.estimate(call, market, jt.Accurate(steps)) for steps in (400, None))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jt.price(call, market)
    np.testing.assert_array_equal(found, last.price)
    assert np.all(abs(first.price - last.price) < first.error) and last.error[1] < first.error[1]
    warned = caught[0].message.errors > 0 if caught else [False, False]
    np.testing.assert_array_equal(warned, last.error > 3e-3)


def test_the_estimate_allows_for_a_ridge_that_is_not_declared(optimised):
    put = jt.Payoff(lambda spots: (100 - spots.max(0)).clip(0), 1, "american")
    price, error = jt.estimate(
        put, jt.CorrelatedMarket([100, 100], 0.05, 0.25, 0.5), jt.Accurate(400)
    )
    assert 3e-3 < abs(price - 4.93869) < 1.5 * error
