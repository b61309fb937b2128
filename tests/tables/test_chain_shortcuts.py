"""A chain's shortcuts give the vols, Greeks and statuses that fine trees give quote by quote."""

import numpy as np
import oracles
import pandas as pd
import pytest

import jaxtree as jt
from jaxtree.measures.greeks import GREEKS
from jaxtree.measures.quotes import rollbacks
from jaxtree.measures.quotes.black import European

VOLS = {"implied_vol": "mid", "bid_vol": "bid", "ask_vol": "ask"}
TODAY = "2027-01-15"
QUARTERLY = ("2027-02-10", "2027-05-12", "2027-08-11", "2027-11-10")


def paying(cash):
    return [(day, cash) for day in QUARTERLY]


CASES = {
    "no dividends": {"rate": 0.05, "div_yield": 0.015},
    "small dividends": {"rate": 0.04, "dividends": paying(0.1)},
    "large dividends": {"rate": 0.02, "div_yield": 0.003, "dividends": paying(2.0)},
    "european dividends": {"rate": 0.04, "dividends": paying(1.0), "exercise": "european"},
    "negative rates": {"rate": -0.01, "div_yield": -0.03},
    "a curve through zero": {"rate": jt.Curve([0.1, 1], [0.02, -0.005])},
    "futures": {"rate": 0.05, "underlying_type": "futures"},
    "escrowed": {"rate": 0.04, "dividends": paying(1.0), "dividend_model": "escrowed"},
    "business days": {"rate": 0.05, "div_yield": 0.01, "day_count": "business"},
}


def market_of(terms, vol):
    fields = {name: x for name, x in terms.items() if name not in ("exercise", "day_count")}
    return jt.Market(100, vol=vol, **fields)


def noisy_chain(terms, seed, strikes=41):
    """Spreads are from a cent to a dollar wide, so that some quotes have no vol."""
    random = np.random.default_rng(seed)
    axes = (
        ["2027-01-22", "2027-05-14", "2027-12-17"],
        ["call", "put"],
        np.linspace(60, 150, strikes),
    )
    chain = pd.MultiIndex.from_product(axes, names=["expiry", "right", "strike"]).to_frame(False)
    logs = np.log(chain.strike / 100)
    vols = 0.25 - 0.15 * logs + 0.3 * logs**2 + 0.001 * random.normal(size=len(chain))
    with jt.Clock(TODAY, terms.get("day_count", "actual/365")):
        style = terms.get("exercise", "american")
        options = jt.Vanilla(chain.right, chain.strike, list(chain.expiry), style)
        market = market_of(terms, vols)
    prices = np.asarray(jt.estimate(options, market, jt.Accurate(400)).price)
    half = np.exp(random.uniform(np.log(0.005), np.log(0.5), len(chain)))
    chain["bid"], chain["ask"] = np.maximum(prices - half, 0).round(2), (prices + half).round(2)
    return chain, options, market


def misses(terms, seed):
    """The worst of each: the price at a vol as a share of the spot, and a Greek of its size."""
    chain, options, market = noisy_chain(terms, seed)
    found = jt.chain_vols(chain, spot=100, as_of=TODAY, **terms)
    quotes = found[list(VOLS.values())].to_numpy().T
    one_by_one = jt.implied_vol(quotes, options, market)
    assert list(found.status) == list(one_by_one.status[0])
    vols = found[list(VOLS)].to_numpy().T
    np.testing.assert_array_equal(np.isfinite(vols), one_by_one.ok)
    fine, has_vol = jt.Accurate(3200, tolerance=1), np.isfinite(vols)
    markets = market.replace(vol=np.nan_to_num(vols, nan=0.2))
    worst = {"price": abs(jt.price(options, markets, fine) - quotes)[has_vol].max() / 100}
    right = jt.greeks(options, market.replace(vol=markets.vol[0]), fine)
    for name in GREEKS:
        exact = pd.Series(getattr(right, name))[has_vol[0]]
        size = abs(exact).groupby(found.expiry).transform("max")
        size = np.maximum(size, 25 * found.years) if name == "rho" else size  # small for futures
        worst[name] = (abs(found[name] - exact) / size).max()
    return worst


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_noisy_chains_agree_with_fine_trees(case):
    worst = misses(CASES[case], seed=0)
    assert worst.pop("price") < 1e-5
    assert max(worst.values()) < 5e-3


def test_blacks_inverse_keeps_its_digits_far_from_the_money():
    strikes, vols = np.meshgrid(100 * np.exp(np.linspace(-3, 3, 61)), np.geomspace(0.01, 5, 40))
    signs = np.where(strikes < 100, -1, 1)
    prices = oracles.black_scholes(signs, 100, strikes, 1.0, 0.0, vols)
    found = European(signs, strikes, 100.0, 100.0, strikes, 1.0, None, None).vol(prices)
    is_priced = prices > 1e-200
    assert is_priced.mean() > 0.7
    np.testing.assert_allclose(found[is_priced], vols[is_priced], rtol=1e-8)


@pytest.fixture
def rolled(monkeypatch):
    """How many rows have gone to the lattice."""
    counts, run = [], rollbacks.run

    def counting(*arguments, only=None, **options):
        counts.append(0 if only is None else only.sum())
        return run(*arguments, only=only, **options)

    monkeypatch.setattr(rollbacks, "run", counting)
    return counts


@pytest.mark.parametrize("exercise, rights", [("european", [1, -1]), ("american", [1])])
def test_no_tree_is_used_where_blacks_formula_is_exact(exercise, rights, rolled):
    strikes, signs = (x.ravel() for x in np.meshgrid(np.linspace(70, 140, 15), rights))

    def exact(spot=100, years=0.5, rate=0.04, vol=0.3):
        return oracles.black_scholes(signs, spot, strikes, years, rate, vol)

    chain = {"right": np.where(signs > 0, "call", "put"), "strike": strikes, "price": exact()}
    found = jt.chain_vols(chain, spot=100, rate=0.04, expiry=0.5, exercise=exercise)
    assert rolled and not any(rolled)
    np.testing.assert_allclose(found["implied_vol"], 0.3, rtol=1e-10)
    bumped = {
        "delta": (exact(spot=100.01) - exact(spot=99.99)) / 0.02,
        "gamma": (exact(spot=100.01) - 2 * exact() + exact(spot=99.99)) / 1e-4,
        "vega": (exact(vol=0.30001) - exact(vol=0.29999)) / 2e-5,
        "rho": (exact(rate=0.04001) - exact(rate=0.03999)) / 2e-5,
        "theta": (exact(years=0.49999) - exact(years=0.50001)) / 2e-5,
    }
    for name, values in bumped.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5)


def test_the_formula_gives_every_status():
    prices = {"ok": 12, "below_intrinsic": 9, "no_time_value": 10, "above_upper_bound": 100}
    chain = {"price": [*prices.values(), 0, 12], "expiry": [1, 1, 1, 1, 1, 0]}
    chain |= {"right": ["call"] * 6, "strike": [90] * 6}
    found = jt.chain_vols(chain, spot=100, rate=0, exercise="european")
    assert found["status"] == [*prices, "no_quote", "expired"]
    assert [x is not None for x in found["delta"]] == [True, *[False] * 5]


@pytest.mark.slow
def test_a_dense_chain_takes_fewer_rollbacks_than_it_has_contracts(rolled):
    strikes = np.arange(70, 100, 0.25)
    market = jt.Market(100, 0.04, 0.25 - 0.2 * np.log(strikes / 100), dividends=[[0.1, 0.4]])
    prices = np.asarray(jt.price(jt.Vanilla("put", strikes, 0.4, "american"), market))
    chain = {"right": ["put"] * len(strikes), "strike": strikes}
    chain |= {"bid": prices - 0.005, "ask": prices + 0.005}
    found = jt.chain_vols(chain, spot=100, rate=0.04, expiry=0.4, dividends=[(0.1, 0.4)])
    assert 0 < sum(rolled) < len(strikes) / 2
    np.testing.assert_allclose(found["implied_vol"], market.vol, atol=2e-5)


@pytest.mark.slow
def test_a_chosen_lattice_or_no_shortcuts_solves_every_quote_on_the_lattice(rolled):
    chain = {"right": ["call", "put"], "strike": [100, 100], "price": [9.0, 7.0]}
    terms = {"spot": 100, "rate": 0.04, "expiry": 0.5, "exercise": "european"}
    options, tree = jt.Vanilla(["call", "put"], 100, 0.5), jt.Binomial(25)
    vols = jt.chain_vols(chain, lattice=tree, **terms)["implied_vol"]
    np.testing.assert_allclose(
        jt.price(options, jt.Market(100, 0.04, vols), tree), [9, 7], atol=1e-6
    )
    with jt.configure(shortcuts=False):
        general = jt.chain_vols(chain, **terms)
    assert not rolled
    usual = jt.chain_vols(chain, **terms)
    np.testing.assert_allclose(usual["implied_vol"], general["implied_vol"], atol=1e-6)
    for name in GREEKS:
        np.testing.assert_allclose(usual[name], general[name], rtol=2e-3)
