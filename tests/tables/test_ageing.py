"""A position some days from now is worth what the same trade would be if written down then."""

import warnings

import numpy as np
import pytest

import jaxtree as jt

pytestmark = pytest.mark.slow

DAY = 1 / 365
MARKET = {"spot": 100, "rate": 0.048, "div_yield": 0.047, "vol": 0.421, "quantity": 1}


def values(position, **scenarios):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the dividends that go ex within the days
        return np.array(jt.risk([MARKET | position], **scenarios)["value"], float)


def test_a_dividend_does_not_come_before_dates_that_have_passed():
    paid = {"dividends": [[9 * DAY, 2]], "right": "call", "strike": 95}
    expired = values(paid | {"expiry": 4 * DAY}, days=[8, 9, 10])
    np.testing.assert_allclose(expired, 5, atol=1e-6)

    fixed = paid | {"product": "asian", "expiry": 20 * DAY, "fixings": [2 * DAY, 4 * DAY]}
    np.testing.assert_allclose(values(fixed, days=[9]), 5 * np.exp(-0.048 * 11 * DAY), atol=1e-4)

    watched = {"barrier_type": "down-out", "lower": 99, "monitoring_times": [4 * DAY]}
    alive = jt.price(jt.Vanilla("call", 95, 11 * DAY), jt.Market(98, 0.048, 0.421, 0.047))
    barrier = paid | watched | {"product": "barrier", "expiry": 20 * DAY}
    np.testing.assert_allclose(values(barrier, days=[9]), alive, atol=1e-3)


def test_a_dividend_still_comes_before_an_expiry_at_the_same_moment():
    call = {"dividends": [[9 * DAY, 2]], "right": "call", "strike": 95, "expiry": 9 * DAY}
    np.testing.assert_allclose(values(call, days=[9]), 3, atol=1e-4)


def test_the_rest_of_a_continuous_average_is_sampled_anew():
    asian = {"product": "asian", "right": "call", "strike": 100, "expiry": 32 * DAY}
    asian |= {"window": [-16 * DAY, 32 * DAY], "past_average": 100}
    rest = jt.Asian("call", 100, 2 * DAY, window=[0, 2 * DAY])
    expected = jt.price(rest, jt.Market(100, 0.048, 0.421, 0.047)) * 2 / 48
    np.testing.assert_allclose(values(asian, days=[30, 32, 40]), [expected, 0, 0], atol=1e-5)


def test_a_lookbacks_extreme_moves_only_on_its_dates():
    put = {"product": "lookback", "right": "put", "strike_type": "floating", "expiry": 1}
    put |= {"monitoring_times": [0.25, 0.5, 0.75, 1], "running_extreme": 100}
    today, later = values(put, spot_shifts=[0.1], days=[0, 146])

    # The first date sets the extreme to the greater of the spot and 100: integrate over it.
    z, weights = np.polynomial.legendre.leggauss(24)
    kink = (np.log(100 / 110) - (0.001 - 0.421**2 / 2) / 4) / (0.421 / 2)
    z, weights = (
        np.r_[kink + 3.5 * (z - 1), kink + 3.5 * (z + 1)],
        3.5 * np.r_[weights, weights],
    )
    spots = 110 * np.exp((0.001 - 0.421**2 / 2) / 4 + 0.421 / 2 * z)
    rest = jt.Lookback("put", None, 0.75, None, np.maximum(spots, 100), [0.25, 0.5, 0.75])
    then = jt.price(rest, jt.Market(spots, 0.048, 0.421, 0.047))
    mean = (then * weights * np.exp(-z * z / 2)).sum() / np.sqrt(2 * np.pi)
    assert today == pytest.approx(np.exp(-0.012) * float(mean), abs=2e-3)

    reached = jt.Lookback("put", None, 0.6, None, 110, [0.1, 0.35, 0.6])
    assert later == pytest.approx(
        float(jt.price(reached, jt.Market(110, 0.048, 0.421, 0.047))), abs=1e-3
    )


def test_greeks_hold_fixed_the_fixings_that_have_passed():
    asian = {"product": "asian", "right": "call", "strike": 100, "expiry": 40 * DAY}
    asian["fixings"] = [10 * DAY, 20 * DAY, 30 * DAY, 40 * DAY]
    later = jt.risk([MARKET | asian], days=25, spot_shifts=0.02)
    rest = jt.Asian("call", 100, 15 * DAY, [5 * DAY, 15 * DAY], past_fixings=[102, 102])
    expected = jt.greeks(rest, jt.Market(102, 0.048, 0.421, 0.047))
    for name in ("delta", "gamma", "theta"):
        assert later[name][0] == pytest.approx(float(getattr(expected, name)), rel=2e-3)


@pytest.mark.parametrize("day_count", ["actual/365", "business"])
@pytest.mark.parametrize("days", [4, 14])
def test_forward_rates_keep_their_dates_on_either_clock_and_past_the_last_pillar(day_count, days):
    """A call struck at nothing is the share, less its yield until expiry."""
    clock = {"as_of": "2027-03-01", "day_count": day_count}
    with jt.Clock(**clock):
        market = jt.Market(100, 0.03, 0.2, jt.Curve(["2027-03-22", "2027-05-03"], [0.25, 0.1]))
    share = {"right": "call", "strike": 1e-9, "expiry": "2027-09-01", "quantity": 1}
    (value,) = jt.risk([share], market=market, days=days, greeks=False, **clock)["value"]
    assert value == pytest.approx(100 * np.exp(-(0.1 * 184 - 0.25 * days) / 365), abs=1e-5)
