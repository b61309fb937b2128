"""What a Python user expects: durations, any case, readable objects, and no set-up."""

from datetime import date, datetime, timedelta
from importlib.metadata import version

import jax
import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest

import jaxtree as jt

MARKET, PUT = jt.Market(100, 0.05, 0.25), jt.Vanilla("put", 100, 1, "american")
DAYS = [timedelta(days=30), timedelta(days=73, hours=12)]
YEARS = [30 / 365, 73.5 / 365]


@pytest.mark.parametrize(
    "durations",
    [
        DAYS,
        np.array(DAYS, "m8[h]"),
        np.array(DAYS, "m8[ns]"),
        np.array(DAYS, object),
        pd.Series(DAYS),
        pd.to_timedelta(DAYS),
        list(pd.to_timedelta(DAYS)),
        pl.Series(DAYS),
        [np.timedelta64(30, "D"), YEARS[1]],
    ],
    ids=lambda value: type(value).__name__,
)
def test_durations_are_years_in_every_field_that_is_a_time(durations):
    pairs = [[each, 0.01] for each in durations]
    barrier = jt.Barrier(
        "put", 100, 1, "down-out", 90, None, 0, "b", durations, durations, durations
    )
    found = [
        jt.Vanilla("put", 100, durations).expiry,
        jt.Digital("put", 100, durations).expiry,
        jt.Touch(durations, "no-touch", 90).expiry,
        jt.MultiAsset("put", 100, durations, "max").expiry,
        jt.Payoff(abs, durations).expiry,
        jt.Lookback("put", expiry=durations).expiry,
        jt.Lookback("put", expiry=1, monitoring_times=durations).monitoring_times,
        jt.Asian("put", 100, 1, durations).fixings,
        *(barrier.exercise.times, barrier.monitoring_times, barrier.window),
        jt.Curve(durations, [0.1, 0.2]).times,
        jt.LocalVol(durations, [100], [[0.2], [0.2]]).times,
        jt.Market(100, 0, 0.2, dividends=pairs).dividends[:, 0],
        jt.Market(100, 0, 0.2, proportional_dividends=[pairs, []]).proportional_dividends[0, :, 0],
    ]
    np.testing.assert_allclose(found, [YEARS] * len(found), rtol=1e-14)
    exact = oracles.black_scholes(1, 100, 100, np.array(YEARS), 0.05, 0.2)
    np.testing.assert_allclose(
        jt.analytic.black_scholes("C", 100, 100, durations, 0.05, 0.2), exact
    )


def test_durations_in_tables_months_and_a_users_contract():
    class Bond(jt.Contract):
        expiry: float

        def payoff(self, nodes):
            return 1 + 0 * nodes.spots

    assert jt.price(Bond(np.timedelta64(30, "D")), MARKET) == pytest.approx(np.exp(-1.5 / 365))
    assert jt.Vanilla("put", 100, np.timedelta64(6, "M")).expiry == 0.5
    for table in (pd.DataFrame, pl.DataFrame):
        market = jt.Market(100, 0, 0.2, dividends=table({"time": DAYS, "cash": [1.0, 2.0]}))
        np.testing.assert_allclose(market.dividends, np.c_[YEARS, [1, 2]])


@pytest.mark.parametrize(
    "day",
    [
        date(2027, 6, 18),
        datetime(2027, 6, 18, 16),
        np.datetime64("2027-06-18"),
        np.array(["2027-06-18"], "M8[ns]"),
        pd.Timestamp("2027-06-18", tz="UTC"),
        pd.Series(pd.to_datetime(["2027-06-18"], utc=True)),
        pl.Series([date(2027, 6, 18)]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_date_has_nothing_to_count_from(day):
    with pytest.raises(jt.InputError, match=r"expiry is the date 2027-06-18.*no date to count"):
        jt.Vanilla("put", 100, day)
    with pytest.raises(jt.InputError, match="give a number"):
        jt.Vanilla("put", day, 1)


def test_a_duration_is_no_strike_and_needs_a_unit():
    with pytest.raises(jt.InputError, match=r"strike is .*give a number"):
        jt.Vanilla("put", np.timedelta64(30, "D"), 1)
    with pytest.raises(jt.InputError, match="no unit"):
        jt.Vanilla("put", 100, np.array([30]).view("m8"))


def test_names_in_any_case():
    pairs = [
        (jt.Vanilla("P", 100, 1, "American"), PUT),
        (jt.Vanilla(pd.Series(["Put", " c"]), 1, 1), jt.Vanilla(["put", "call"], 1, 1)),
        (jt.Barrier("Put", 1, 1, "Down-Out", 0.5), jt.Barrier("put", 1, 1, "down-out", 0.5)),
        (jt.Digital("CALL", 1, 1, "Cash", 5), jt.Digital("call", 1, 1, "cash", 5)),
        (jt.MultiAsset("c", 1, 1, "Spread"), jt.MultiAsset("call", 1, 1, "spread")),
        (jt.Lookback("p", None, 1, "Floating"), jt.Lookback("put", None, 1)),
        (jt.Trinomial(10, "Boyle"), jt.Trinomial(10)),
    ]
    assert [repr(given) for given, _ in pairs] == [repr(plain) for _, plain in pairs]


def test_percentages_warn_at_the_users_line():
    with pytest.warns(jt.InputWarning, match=r"rate is 5, or 500%.*give 0\.25") as caught:
        jt.Market(100, 5, 25)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(jt.InputWarning, match="div_yield is 2"):
        jt.Market(100, 0.05, 0.2, jt.Curve([1, 2], [0.01, 2]))
    with pytest.warns(jt.InputWarning, match="vols is 30"):
        jt.CorrelatedMarket([1, 1], 0.05, [0.2, 30], 0)


@pytest.mark.slow
def test_objects_show_their_numbers_and_results_make_tables():
    assert repr(MARKET) == "Market(spot=100, rate=0.05, vol=0.25, div_yield=0)"
    assert repr(PUT) == "Vanilla(right='put', strike=100, expiry=1, exercise='american')"
    market = jt.Market(100, 0.05, [[0.2, 0.3, 0.4]] * 2)
    greeks = jt.greeks(PUT, market, jt.Accurate(400))
    assert f"{greeks.delta[0, 1]:.8g}" in str(greeks) and "None" not in str(greeks)
    table = pd.DataFrame(greeks.to_dict())
    assert set(table) == {"price", "delta", "gamma", "vega", "rho", "div_rho", "theta"}
    assert table.vega.tolist() == greeks.vega.ravel().tolist()
    assert (
        pl.DataFrame(jt.implied_vol(-1.0, PUT, MARKET).to_dict())["status"][0] == "below_intrinsic"
    )


@pytest.mark.slow
def test_ordinary_calls_are_in_float64_without_any_setting():
    pair, spread = (
        jt.CorrelatedMarket([100, 95], 0.05, 0.2, 0.4),
        jt.MultiAsset("put", 5, 1, "spread"),
    )
    calls = [
        lambda: jt.price(PUT, MARKET),
        lambda: jt.greeks(PUT, MARKET).vega,
        lambda: jt.estimate(PUT, MARKET).error,
        lambda: jt.implied_vol(8.0, PUT, MARKET).vol,
        lambda: jt.exercise_boundary(PUT, MARKET).upper,
        lambda: jt.replicate(spread, pair, jt.Simplex(4)).holdings,
        lambda: jt.calibrate(8.0, PUT, MARKET, lattice=jt.Binomial(4), iterations=2).market.vol,
        lambda: jt.analytic.black_scholes("put", 100, 100, 1, 0.05, 0.25),
    ]
    for call in calls:
        with jax.enable_x64(False):
            plain = call()
            assert (plain + 1).dtype == np.float64 and not jax.enable_x64.value
        np.testing.assert_array_equal(plain, call())
    assert isinstance(calls[0](), jax.Array)
    with jax.enable_x64(False), pytest.raises(jt.InputError, match="at least 23 steps"):
        jt.price(PUT, jt.Market(100, 0.1, 0.021), jt.Binomial(10))


def test_the_version(command):
    assert command("--version").stdout.split() == ["jaxtree", jt.__version__]
    assert version("jaxtree") == jt.__version__
