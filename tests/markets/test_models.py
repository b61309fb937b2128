"""Local vol, the Markov tree, and calibration."""

import json
from itertools import product

import jax
import numpy as np
import optax
import oracles
import pytest
from conftest import DATA
from jax.sharding import Mesh
from scipy.stats import ncx2

import jaxtree as jt

STRIKES = np.array([80.0, 100.0, 125.0])


@pytest.mark.parametrize(
    ("lattice", "tolerance"), [(None, 5e-4), (jt.Trinomial(400, stretch=1.2), 0.02)]
)
def test_local_vol_against_the_constant_elasticity_formula(lattice, tolerance):
    spots = np.geomspace(20, 400, 301)
    surface = jt.LocalVol([0.4, 1], spots, np.outer([1, 1], 2.5 / np.sqrt(spots)))
    # Schroder's form for dS = r S dt + 2.5 √S dW.
    k = 2 * 0.05 / (6.25 * np.expm1(0.05))
    x, y = 2 * k * 100 * np.exp(0.05), 2 * k * STRIKES
    exact = 100 * ncx2.sf(y, 4, x) - STRIKES * np.exp(-0.05) * ncx2.cdf(x, 2, y)
    got = jt.price(jt.Vanilla("call", STRIKES, 1), jt.Market(100, 0.05, surface), lattice)
    np.testing.assert_allclose(got, exact, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        jt.Barrier("put", 100, 1, "down-in", 90, exercise="american"),
        jt.Asian("call", 100, 1, [0.3, 0.6, 1]),
        jt.Lookback("put", None, 1),
    ],
    ids=["barrier", "asian", "lookback"],
)
def test_a_surface_that_is_flat_in_the_spot_prices_as_a_curve(terms):
    surface = jt.LocalVol([0.5, 1], [100], [[0.3], [0.2]])
    curve = jt.Curve([0.5, 1], [0.3, 0.065**0.5])
    local, curved = (jt.price(terms, jt.Market(100, 0.04, vol)) for vol in (surface, curve))
    assert local == pytest.approx(float(curved), abs=2e-3)


def test_weights_stay_positive_where_the_local_vol_vanishes():
    surface = jt.LocalVol([1], [80, 100, 120], [[0.4, 0, 0.3]])
    calls = jt.price(
        jt.Vanilla("call", np.linspace(80, 130, 26), 1),
        jt.Market(100, 0.08, surface),
        jt.Trinomial(50),
    )
    assert np.diff(calls, 2).min() > -1e-12


def test_markov_check_values():
    puts, market = jt.Vanilla("put", 110, 0.5, ["european", "american"]), jt.Market(100, 0.05, 0.25)
    got = jt.price(puts, market, jt.MarkovTrinomial(26, [0.2, 0.25, 0.3]))
    np.testing.assert_allclose(got, [11.4474862053, 12.1022789878], atol=1e-9)

    # With equal vols it is the plain tree with the same rows.
    u, moving = np.exp(0.25 * 1.5**0.5 * (0.5 / 26) ** 0.5), 1 / 1.5
    up = (moving * (1 - 1 / u) + np.expm1(0.025 / 26)) / (u - 1 / u)
    tree = [1 / u, 1, u], [moving - up, 1 - moving, up], np.exp(-0.025 / 26), 26
    plain = [
        oracles.full_tree(lambda s: np.maximum(110 - s, 0), 100, *tree, at)
        for at in ((), range(26))
    ]
    np.testing.assert_allclose(
        jt.price(puts, market, jt.MarkovTrinomial(26, [0.25] * 3)), plain, atol=1e-10
    )


def test_a_markov_knock_in_against_every_path():
    vols, u, expected = {1: 0.2, 0: 0.25, -1: 0.3}, np.exp(0.4 / 6**0.5), 0
    for moves in product((1, 0, -1), repeat=6):
        chance = 1
        for last, move in zip((-1, *moves), moves, strict=False):
            moving = (vols[last] / 0.4) ** 2
            up = (moving * (1 - 1 / u) + np.expm1(0.05 / 6)) / (u - 1 / u)
            chance *= {1: up, 0: 1 - moving, -1: moving - up}[move]
        path = 100 * u ** np.cumsum(moves)
        expected += chance * (path[[1, 2]].min() < 90) * max(path[-1] - 80, 0) * np.exp(-0.05)
    terms = jt.Barrier("call", 80, 1, "down-in", 90, monitoring_times=[1 / 3, 1 / 2])
    lattice = jt.MarkovTrinomial(6, [0.2, 0.25, 0.3], last="down", grid_vol=0.4)
    assert jt.price(terms, jt.Market(100, 0.05, 0.1), lattice) == pytest.approx(expected, abs=1e-12)


def test_the_markov_estimator_recovers_its_vols():
    returns, vol = [], 0.25
    for shock in np.random.default_rng(0).normal(size=60_000):
        returns.append(shock * vol / 252**0.5)
        vol = 0.25 if abs(returns[-1]) <= 0.007 else 0.2 if returns[-1] > 0 else 0.3
    found = jt.MarkovTrinomial.estimate(np.exp(np.cumsum(returns)), threshold=0.007)
    np.testing.assert_allclose(found.after, [0.2, 0.25, 0.3], rtol=0.02)


@pytest.mark.slow
def test_calibration_recovers_a_vol_curve_and_a_yield():
    expiries, signs = np.array([[0.5], [1.0], [2.0]]), np.array([1, -1, 1])
    vols = np.array([0.35, 0.3, 0.27])
    quotes = oracles.black_scholes(signs, 100, STRIKES, expiries, 0.04, vols[:, None], 0.025)
    quotes[0, 0] = np.nan
    start = jt.Market(100, 0.04, jt.Curve(expiries.ravel(), [0.2] * 3))
    mesh = Mesh(np.array(jax.devices()), ("trades",))
    fit = jt.calibrate(
        quotes, jt.Vanilla(signs, STRIKES, expiries), start, ["vol", "div_yield"], mesh=mesh
    )
    assert fit.converged and fit.losses[-1] < 1e-8 < fit.losses[0]
    np.testing.assert_allclose(
        [*fit.market.vol.values, fit.market.div_yield], [*vols, 0.025], atol=1e-5
    )
    assert np.isnan(fit.residuals[0, 0]) and np.nanmax(abs(fit.residuals)) < 1e-4


@pytest.mark.slow
def test_another_optimiser_and_a_stale_quote_with_a_wide_spread():
    quotes = oracles.black_scholes(-1, 100, STRIKES, 1, 0.04, 0.31) + np.array([3, 0, 0])
    half = np.array([4, 0.01, 0.01])
    options = {
        "bid": quotes - half,
        "ask": quotes + half,
        "optimizer": optax.adam(0.03),
        "iterations": 150,
    }
    fit = jt.calibrate(quotes, jt.Vanilla("put", STRIKES, 1), jt.Market(100, 0.04, 0.2), **options)
    assert fit.market.vol == pytest.approx(0.31, abs=3e-4)


@pytest.mark.slow
def test_calibration_recovers_a_correlation():
    quote = jt.analytic.margrabe([100, 96], 1, [0.2, 0.3], -0.6)
    start = jt.CorrelatedMarket([100, 96], 0.03, [0.2, 0.3], 0.5)
    fit = jt.calibrate(quote, jt.MultiAsset("call", 0, 1, "exchange"), start, "corr")
    assert fit.converged and fit.market.corr[0, 1] == pytest.approx(-0.6, abs=1e-4)
    with pytest.raises(ValueError, match="fit has 'vol': choose among spots, rate, vols"):
        jt.calibrate(quote, jt.MultiAsset("call", 0, 1, "exchange"), start)


@pytest.mark.slow
def test_calibration_recovers_a_local_vol_from_american_quotes():
    true = np.array([[0.34, 0.25, 0.22], [0.3, 0.24, 0.2]])
    puts, coarse = (
        jt.Vanilla("put", np.linspace(80, 120, 7), [[0.5], [1]], "american"),
        jt.Accurate(96),
    )

    def market(values):
        return jt.Market(100, 0.04, jt.LocalVol([0.5, 1], STRIKES, values))

    fit = jt.calibrate(
        jt.price(puts, market(true), coarse), puts, market(0.2 + 0 * true), lattice=coarse
    )
    np.testing.assert_allclose(fit.market.vol.values, true, atol=1e-3)


def test_a_saved_market_opens_whole(tmp_path):
    stored = DATA / "formats/market-v1.json"
    market = jt.load_market(stored)
    assert (
        market.vol.values.tolist() == [[0.3, 0.2], [0.28, 0.22]] and market.dividends[0, 1] == 1.5
    )
    jt.save_market(tmp_path / "again.json", market)
    again = json.loads((tmp_path / "again.json").read_text())
    assert again == json.loads(stored.read_text()) | {"as_of": None}
    (tmp_path / "later.json").write_text(json.dumps(again | {"version": 3}))
    with pytest.raises(ValueError, match="version is 3"):
        jt.load_market(tmp_path / "later.json")


def test_a_book_with_a_curve_and_a_settlement_lag_has_the_theta_of_its_first_forward():
    """The first pillar is the day of settlement, so only the forward after it counts."""
    lags = np.array([2, 2, 2]) / 365
    curved = jt.Market(100, jt.Curve([2 / 365, 1], [0.2, 0.05]), 0.25, settlement_lag=lags)
    flat = jt.Market(100, (0.05 - 0.2 * 2 / 365) / (363 / 365), 0.25)
    put = jt.Vanilla("put", 100, 0.5)
    found, expected = (
        jt.greeks(put, curved),
        jt.analytic.black_scholes_greeks("put", 100, 100, 0.5, flat.rate, 0.25),
    )
    np.testing.assert_allclose(found.price, expected.price, atol=1e-4)
    np.testing.assert_allclose(found.theta, expected.theta, rtol=2e-3)
