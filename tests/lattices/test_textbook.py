import re

import numpy as np
import oracles
import pytest

import jaxtree as jt
from jaxtree.lattices.textbook import binomial, trinomial

SCHEMES = [*binomial.SCHEMES, *trinomial.SCHEMES]


def lattice(scheme, steps):
    return (jt.Binomial if scheme in binomial.SCHEMES else jt.Trinomial)(steps, scheme)


# Guan's inputs (More on Tree Models), priced by a separate implementation of each formula.
@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("crr", 6.295675251716),
        ("crr_exact_moments", 6.296057152110),
        ("jarrow_rudd", 6.303367123024),
        ("jarrow_rudd_equal", 6.303346566863),
        ("tian", 6.293210663185),
        ("additive", 6.295707985573),
        ("boyle", 6.300371311112),
    ],
)
def test_lecture_call(scheme, expected):
    price = jt.price(jt.Vanilla("call", 105, 1), jt.Market(100, 0.01, 0.2), lattice(scheme, 300))
    assert price == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_band_equals_the_full_tree_under_strong_drift_and_variance(scheme):
    steps = 401
    rows = np.array(
        [  # sign, strike, expiry, rate, vol, yield
            [-1, 110, 1, 0.05, 0.25, 0.0],
            [1, 90, 2, 0.02, 0.3, 0.08],
            [1, 130, 3, 0.1, 0.02, 0.0],
            [-1, 75, 3, 0.0, 0.02, 0.1],
            [1, 100, 10, 0.03, 1.5, 0.01],
            [-1, 450, 1, -0.01, 0.25, 0.02],
        ]
    )
    sign, strike, expiry, rate, vol, div_yield = rows.T
    got = jt.price(
        jt.Vanilla(sign, strike, expiry, [["european"], ["american"]]),
        jt.Market(100, rate, vol, div_yield),
        lattice(scheme, steps),
    )
    for column, (sign, strike, expiry, rate, vol, div_yield) in enumerate(rows):
        tree = oracles.branches(scheme, steps, 100, strike, expiry, rate, vol, div_yield)
        for row, dates in enumerate([(), range(steps)]):
            expected = oracles.full_tree(
                lambda s, sign=sign, strike=strike: np.maximum(sign * (s - strike), 0),
                *(100, *tree, np.exp(-rate * expiry / steps), steps, dates),
            )
            assert got[row, column] == pytest.approx(expected, abs=2e-9), (row, column)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "stretch"), [(1, 1.0), (4, 1.25), (50, 5.0)])
def test_boyle_stretch_and_tiny_trees(steps, stretch):
    tree = oracles.branches("boyle", steps, 100, 95, 1, 0.02, 0.3, 0, stretch)
    expected = oracles.full_tree(
        lambda s: np.maximum(s - 95, 0), 100, *tree, np.exp(-0.02 / steps), steps
    )
    chosen = jt.Trinomial(steps, stretch=stretch)
    price = jt.price(jt.Vanilla("call", 95, 1), jt.Market(100, 0.02, 0.3), chosen)
    assert price == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
def test_bermudan_dates_fall_on_steps_or_are_refused():
    market = jt.Market(100, 0.06, 0.2)
    put = jt.Vanilla("put", 110, 1, "bermudan", [0.75, 0.25, 0.25, 1.0])
    tree = oracles.branches("crr", 20, 100, 110, 1, 0.06, 0.2, 0)
    expected = oracles.full_tree(
        lambda s: np.maximum(110 - s, 0), 100, *tree, np.exp(-0.003), 20, (5, 15)
    )
    assert jt.price(put, market, jt.Binomial(20)) == pytest.approx(expected, abs=1e-12)
    with pytest.raises(ValueError, match=r"exercise_times has 0.33.*multiple of 100 steps"):
        jt.price(
            jt.Vanilla("put", 110, 1, "bermudan", [0.33, 0.5, 0.7, 1]), market, jt.Binomial(20)
        )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["crr", "boyle"])
def test_negative_probability_names_the_fewest_steps_that_do(scheme):
    call, market = jt.Vanilla("call", 100, 1), jt.Market(100, 0.1, 0.021)
    with pytest.raises(ValueError, match="negative probability") as error:
        jt.price(call, market, lattice(scheme, 10))
    enough = int(re.search(r"at least (\d+) steps", str(error.value))[1])
    lowest = [
        min(oracles.branches(scheme, n, 100, 100, 1, 0.1, 0.021, 0)[1])
        for n in (enough - 1, enough)
    ]
    assert lowest[0] < 0 <= lowest[1]


@pytest.mark.slow
def test_leisen_reimer_is_second_order_and_takes_far_strikes():
    market, strikes = jt.Market(100, 0.05, 0.2), np.array([105, 1, 5000.0])
    exact = oracles.black_scholes(1, 100, strikes, 1, 0.05, 0.2)
    steps = [25, 101, 401]
    errors = (
        np.array(
            [
                jt.price(jt.Vanilla("call", strikes, 1), market, lattice("leisen_reimer", n))
                for n in steps
            ]
        )
        - exact
    )
    assert oracles.fitted_order(steps, errors[:, 0]) == pytest.approx(2, abs=0.1)
    assert abs(errors[:, 1:]).max() < 1e-9
    with pytest.raises(ValueError, match="odd count: use 101"):
        jt.Binomial(100, "leisen_reimer")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [jt.Binomial(500), jt.Trinomial(500, stretch=1)], ids=str)
def test_greeks_are_near_black_scholes_with_no_zero_gamma(chosen):
    strikes = np.array([85, 100, 115.0])
    got = jt.greeks(jt.Vanilla("put", strikes, 1), jt.Market(100, 0.05, 0.25, 0.02), chosen)
    exact = jt.analytic.black_scholes_greeks("put", 100, strikes, 1, 0.05, 0.25, 0.02)
    for name, tolerance in {"delta": 3e-3, "gamma": 5e-3, "vega": 0.05, "rho": 5e-3}.items():
        np.testing.assert_allclose(getattr(got, name), getattr(exact, name), rtol=tolerance)
    with pytest.raises(ValueError, match="volga"):
        jt.greeks(jt.Vanilla("put", 100, 1), jt.Market(100, 0.05, 0.25), chosen, extra=["volga"])


def test_no_vol_and_no_time():
    puts = jt.Vanilla("put", 110, [1, 1, 0], ["european", "american", "european"])
    prices = jt.price(puts, jt.Market(100, 0.05, [0, 0, 0.2]), jt.Binomial(50))
    np.testing.assert_allclose(prices, [110 * np.exp(-0.05) - 100, 10, 10], atol=1e-10)
