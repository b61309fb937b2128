"""The default lattice."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import rms
from scipy.stats import norm

import jaxtree as jt
from experiments import peers, plain_lattice


def book_of(columns):
    market = jt.Market(*(columns[name] for name in ("spot", "rate", "vol", "div_yield")))
    return jt.Vanilla(-np.ones(256), columns["strike"], columns["expiry"], "american"), market


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.newest_jax
def test_standard_book(standard_book, mirrored):
    puts, market = book_of(standard_book)
    delta, gamma = standard_book["ref_delta"], standard_book["ref_gamma"]
    if mirrored:  # put-call symmetry swaps spot with strike and rate with yield
        ratio = market.spot / 100
        delta, gamma = standard_book["ref_price"] / 100 - ratio * delta, ratio**2 * gamma
        puts = jt.Vanilla(np.ones(256), market.spot, puts.expiry, "american")
        market = jt.Market(standard_book["strike"], market.div_yield, market.vol, market.rate)
    got = jt.greeks(puts, market)
    errors = got.price - standard_book["ref_price"]
    assert rms(errors) <= 1e-4
    assert abs(errors).max() <= 1e-3
    assert rms(got.delta - delta) <= 1e-4
    assert np.percentile(abs(got.gamma - gamma), 95) <= 2e-5
    assert rms(got.vega - standard_book["ref_vega"]) <= 0.03


@pytest.mark.slow
def test_steps_buy_accuracy_and_the_estimate_covers_the_error(standard_book, optimised):
    puts, market = book_of(standard_book)
    price, error = jt.estimate(puts, market)
    actual = abs(price - standard_book["ref_price"])
    assert np.mean(actual <= error) > 0.95
    assert np.median(error) < 2e-4
    finer = jt.price(puts, market, jt.Accurate(1600)) - standard_book["ref_price"]
    assert oracles.fitted_order([400, 1600], [rms(actual), rms(finer)]) > 1.4


@pytest.mark.slow
def test_americans_whose_boundary_stands_still_for_years():
    rng = np.random.default_rng(0)
    spot, rate, vol, div_yield = rng.uniform([85, 0.04, 0.2, 0], [120, 0.1, 0.4, 0.04], (256, 4)).T
    expiry = rng.integers(5, 15, 256).astype(float)
    puts = jt.Vanilla(-np.ones(256), np.full(256, 100.0), expiry, "american")
    got = jt.greeks(puts, jt.Market(spot, rate, vol, div_yield)).price[:40]
    rows = zip(spot[:40], expiry, rate, vol, div_yield, strict=False)
    assert rms(got - np.array([peers.high_precision(-1, s, 100, *x) for s, *x in rows])) < 4e-4


def test_europeans_on_awkward_inputs():
    rng = np.random.default_rng(1)
    sign, expiry = rng.choice([-1.0, 1.0], 400), np.exp(rng.uniform(np.log(1e-5), np.log(30), 400))
    vol = np.exp(rng.uniform(np.log(1e-4), np.log(1.5), 400))
    rate, div_yield = rng.uniform(-0.05, 0.15, (2, 400))
    forward = 100 * np.exp((rate - div_yield) * expiry)
    strike = forward * np.exp(np.clip(2.5 * rng.normal(size=400) * vol * np.sqrt(expiry), -4, 4))
    got = jt.price(jt.Vanilla(sign, strike, expiry), jt.Market(100, rate, vol, div_yield))
    exact = oracles.black_scholes(sign, 100, strike, expiry, rate, vol, div_yield)
    np.testing.assert_allclose(got, exact, atol=5e-5, rtol=2e-6)


def test_no_vol_no_time_and_no_strike():
    cases = [  # right, strike, expiry, rate, vol, yield, price
        ("put", 100, 1, 0.05, 0, 0, 0),
        ("put", 100, 1, 0, 0, 0, 0),
        ("put", 110, 1, 0.05, 0, 0, 10),
        ("call", 90, 2, 0.05, 0, 0, 100 - 90 * np.exp(-0.1)),
        ("put", 300, 20, 0.02, 0, 0.1, 300 * (5 / 3) ** -0.25 - 100 * (5 / 3) ** -1.25),
        ("call", 100, 0, 0.05, 0.2, 0, 0),
        ("call", 97, 0, 0.05, 0.2, 0, 3),
        ("call", 0, 1, 0.05, 0.2, 0, 100),
        ("put", 0, 1, 0.05, 0.2, 0, 0),
    ]
    right, strike, expiry, rate, vol, div_yield, price = map(list, zip(*cases, strict=True))
    options = jt.Vanilla(right, strike, expiry, "american")
    got = jt.greeks(options, jt.Market(100, rate, vol, div_yield))
    np.testing.assert_allclose(got.price, price, atol=1e-4)
    assert all(np.isfinite(x).all() for x in (got.delta, got.gamma, got.vega, got.rho, got.theta))


def test_a_call_without_yield_is_never_exercised():
    calls = jt.Vanilla("call", np.linspace(60, 160, 11), 2, [["american"], ["european"]])
    american, european = jt.price(calls, jt.Market(100, 0.05, 0.3))
    np.testing.assert_allclose(american, european, atol=1e-4)


@pytest.mark.parametrize("spot", [80.0, 86.0, 100.0])
def test_bermudan_with_uneven_dates_one_of_them_tomorrow(spot):
    for times in ([1 / 365, 0.31, 0.4, 1.9], [0.0, 0.5, 1.0, 2.0], [0.1, 0.7, 1.999, 2.0]):
        got = jt.price(jt.Vanilla("put", 100, 2, "bermudan", times), jt.Market(spot, 0.08, 0.2))
        expected = oracles.bermudan_by_quadrature(-1, spot, 100, 2, times, 0.08, 0.2)
        assert got == pytest.approx(expected, abs=3e-4), times


def test_the_estimate_sees_dates_too_close_for_the_steps():
    put = jt.Vanilla("put", 100, 2, "bermudan", [0.2, 0.31, 0.32, 1.9])
    price, error = jt.estimate(put, jt.Market(100, 0.08, 0.2))
    exact = oracles.bermudan_by_quadrature(-1, 100, 100, 2, [0.2, 0.31, 0.32, 1.9], 0.08, 0.2)
    assert abs(price - exact) < error < 0.01


@pytest.mark.slow
@pytest.mark.newest_jax
def test_a_book_mixes_rights_and_styles():
    styles, times = ["european", "bermudan", "american", "bermudan"], [None, [0.5], [], [0.3, 0.6]]
    market = jt.Market(100, 0.06, 0.25, 0.05)
    got = jt.price(jt.Vanilla(["put", "put", "put", "call"], 100, 1, styles, times), market)
    expected = [
        oracles.black_scholes(-1, 100, 100, 1, 0.06, 0.25, 0.05),
        oracles.bermudan_by_quadrature(-1, 100, 100, 1, [0.5], 0.06, 0.25, 0.05),
        jt.price(jt.Vanilla("put", 100, 1, "american"), market),
        oracles.bermudan_by_quadrature(1, 100, 100, 1, [0.3, 0.6], 0.06, 0.25, 0.05),
    ]
    np.testing.assert_allclose(got, expected, atol=1e-4)


@pytest.mark.slow
def test_payoff_functions_with_kinks_jumps_and_curvature():
    def pays(spots, kink, jump, square):
        return kink * jnp.maximum(spots - 103, 0) + jump * (spots > 97) + square * spots**2

    got = jt.greeks(jt.Payoff(pays, 1, parameters=np.eye(3)), jt.Market(100, 0.05, 0.3))
    d2 = (np.log(100 / 97) + 0.05 - 0.045) / 0.3
    call = jt.analytic.black_scholes_greeks("call", 100, 103, 1, 0.05, 0.3)
    digital, power = np.exp(-0.05) * norm.cdf(d2), 1e4 * np.exp(0.05 + 0.09)
    np.testing.assert_allclose(got.price, [call.price, digital, power], rtol=2e-6, atol=1e-4)
    digital_vega = -np.exp(-0.05) * norm.pdf(d2) * (d2 + 0.3) / 0.3
    np.testing.assert_allclose(got.vega, [call.vega, digital_vega, 0.6 * power], rtol=3e-3)


@pytest.mark.slow
def test_american_payoff_functions():
    market = jt.Market(np.array([85.0, 100.0, 120.0]), 0.06, 0.25)
    put = jt.Payoff(lambda s: jnp.maximum(100 - s, 0), 1, "american", level=100)
    same = jt.price(jt.Vanilla("put", 100, 1, "american"), market)
    np.testing.assert_allclose(jt.price(put, market), same, atol=3e-4)

    # A capped call is exercised on reaching the cap, so it is a knock-out with a rebate.
    capped = jt.Payoff(lambda s: jnp.clip(s - 100, 0, 30), 1, "american", level=130)
    steps = 4000
    stretch = np.log(1.3) / 38 / (0.25 / steps**0.5)  # puts a node on the cap
    tree = oracles.branches("boyle", steps, 100, 100, 1, 0.06, 0.25, 0, stretch)
    expected = oracles.full_tree(
        lambda s: np.clip(s - 100, 0, 30), 100, *tree, np.exp(-0.06 / steps), steps, range(steps)
    )
    assert jt.price(capped, market)[1] == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_an_unresolved_price_warns_and_an_impossible_one_raises():
    put = jt.Vanilla("put", 100, 30, "american")
    with pytest.warns(jt.AccuracyWarning, match="more steps"):
        jt.price(put, jt.Market(90, 0.11, 0.4, 0.0), jt.Accurate(400))
    with pytest.raises(ValueError, match="vol is a fraction"), pytest.warns(jt.InputWarning):
        jt.price(put, jt.Market(100, 0.05, 40.0, 0.0))


@pytest.mark.newest_jax
def test_american_boundary():
    market = jt.Market(100, [0.05, 0.02, -0.005, 0.0], 0.2, [0.0, 0.06, -0.05, 0.03])
    times, lower, upper = jt.exercise_boundary(jt.Vanilla("put", 100, 1, "american"), market)
    assert times[0, 0] == 0
    # The root of the premium is linear in the spot, and zero on the boundary.
    near = float(upper[0, 0]) + np.array([0.2, 0.4])
    prices = [peers.high_precision(-1, spot, 100, 1, 0.05, 0.2, 0) for spot in near]
    low, high = np.sqrt(prices - (100 - near))
    assert upper[0, 0] == pytest.approx(near[0] - 0.2 * low / (high - low), abs=0.03)
    assert (np.diff(upper[0, ::10]) > 0).all() and (lower[:2] == 0).all()
    assert upper[1, -1] == pytest.approx(100 / 3, rel=0.02)  # strike × rate / yield
    assert (lower[2] > 9.9).all() and (lower[2] < upper[2]).all()
    assert np.isnan(upper[3]).all()

    mirror = jt.Market(100, market.div_yield, 0.2, market.rate)
    calls = jt.exercise_boundary(jt.Vanilla("call", 100, 1, "american"), mirror)
    np.testing.assert_allclose(calls.lower[:3, 0], 1e4 / upper[:3, 0], rtol=1e-3)


@pytest.mark.slow
def test_bermudan_boundary():
    put = jt.Vanilla("put", 100, 1, "bermudan", [0.5, 1.0])
    times, _, upper = jt.exercise_boundary(put, jt.Market(100, 0.05, 0.2))
    held = oracles.black_scholes(-1, float(upper[0]), 100, 0.5, 0.05, 0.2)
    assert held == pytest.approx(100 - float(upper[0]), abs=2e-3)
    assert times.tolist() == [0.5, 1] and upper[1] == 100


@pytest.mark.parametrize(
    "terms",
    [(100, 100, 1, 0.05, 0.25, 0), (93, 100, 2, 0.08, 0.4, 0.03), (120, 95, 3, 0.03, 0.3, 0)],
)
def test_the_method_is_the_one_in_the_manual(terms):
    """They agree far more closely than either does with the true price."""
    spot, strike, expiry, rate, vol, div_yield = terms
    put, market = (
        jt.Vanilla("put", strike, expiry, "american"),
        jt.Market(spot, rate, vol, div_yield),
    )
    assert jt.price(put, market) == pytest.approx(plain_lattice.american_put(*terms), abs=1e-7)
