"""Strikes that share the rollbacks of a few anchors get the results that they would alone."""

import numpy as np
import oracles
import pytest

import jaxtree as jt
from jaxtree.runtime import run
from jaxtree.runtime.smiles import groups

pytestmark = pytest.mark.slow

STRIKES = np.linspace(50, 160, 600)
PAID = [[0.1, 1.0], [0.35, 1.0], [0.6, 1.0]]


def smile(strikes):
    logs = np.log(strikes / 100)
    return 0.25 + 0.13 * (np.hypot(logs, 0.2) - 0.2 - 0.6 * logs)


@pytest.fixture
def both_ways(monkeypatch, optimised):
    """A call's results with sharing and without, and the share of trades that it rolled back."""

    def compare(call):
        own, run_known = [0], run.run_known

        def counted(measure, book, lattice, mesh, batch, only):
            if not np.isnan(book.market.spot).any():  # anchors have spots to spare
                own.append(1 if only is None else only.mean())
            return run_known(measure, book, lattice, mesh, batch, only)

        with monkeypatch.context() as patched:
            patched.setattr(run, "run_known", counted)
            shared = call()
            patched.setattr(groups, "LEAST_ROLLBACKS", 10**9)
            rolled_back = max(own)
            return shared, call(), rolled_back

    return compare


@pytest.mark.parametrize("seed", range(12))
def test_prices_on_a_smile_smooth_or_not(seed, both_ways):
    random = np.random.default_rng(seed)
    expiry, rate, cash = random.uniform([0.3, 0.01, 0.2], [2, 0.06, 2])
    vols = smile(STRIKES) + 0.002 * (seed % 3 == 0) * random.normal(size=len(STRIKES))
    sign, dividends = (-1) ** seed, [[expiry * share, cash] for share in (0.15, 0.5, 0.85)]
    terms = jt.Vanilla(sign, STRIKES, expiry, "american"), jt.Market(100, rate, vols, 0, dividends)
    shared, alone, rolled_back = both_ways(lambda: jt.estimate(*terms))
    assert rolled_back < 0.5 and np.max(shared.error) <= 1e-3
    np.testing.assert_allclose(shared.price, alone.price, atol=1e-3)
    assert np.all(shared.price >= sign * (100 - STRIKES) - 1e-9)


@pytest.mark.parametrize(
    "sign, expiry, rate, cash, level",
    [(-1, 0.6, 0.06, 0.85, 0.93), (-1, 1.02, 0.022, 1.23, 1.42), (1, 1.84, 0.066, 1.93, 1.33)],
)
def test_a_kink_beside_the_last_strikes_is_seen(sign, expiry, rate, cash, level, both_ways):
    """Deep in the money, exercise for a dividend begins at some strike."""
    strikes = np.linspace(43, 170, 1024)
    vols = level * smile(strikes) + 0.002 * np.random.default_rng(0).normal(size=len(strikes))
    market = jt.Market(100, rate, vols, 0, [[expiry * x / 0.75, cash] for x in (0.11, 0.37, 0.63)])
    terms = jt.Vanilla(sign, strikes, expiry, "american"), market
    shared, alone, _ = both_ways(lambda: jt.price(*terms))
    np.testing.assert_allclose(shared, alone, atol=1e-3)


def test_every_greek_scales_with_the_strike(both_ways):
    extra = ["vanna", "volga", "strike_delta", "strike_gamma"]
    terms = jt.Vanilla("call", STRIKES, 0.75), jt.Market(100, 0.04, smile(STRIKES), 0, PAID)
    shared, alone, rolled_back = both_ways(lambda: jt.greeks(*terms, extra=extra, errors=True))
    assert rolled_back < 0.1
    for name, found in shared.to_dict().items():
        np.testing.assert_array_less(
            abs(found - getattr(alone, name)), getattr(shared.errors, name)
        )


def test_tiny_prices_keep_their_digits(both_ways):
    strikes = np.linspace(62, 100, 200)
    terms = jt.Vanilla("put", strikes, 0.08), jt.Market(100, 0.04, smile(strikes))
    shared, _, rolled_back = both_ways(lambda: jt.price(*terms))
    exact = oracles.black_scholes(-1, 100, strikes, 0.08, 0.04, smile(strikes))
    assert rolled_back < 0.5 and exact[0] < 1e-5
    np.testing.assert_allclose(shared, exact, rtol=5e-3)


def test_vols_that_are_no_smile_share_nothing(both_ways):
    vols = np.random.default_rng(0).uniform(0.1, 0.5, len(STRIKES))
    terms = jt.Vanilla("put", STRIKES, 0.75, "american"), jt.Market(100, 0.04, vols, 0, PAID)
    shared, alone, rolled_back = both_ways(lambda: jt.price(*terms))
    assert rolled_back == 1
    np.testing.assert_array_equal(shared, alone)


def rows_in_any_order():
    """Four smiles, and a few trades that are in none."""
    strikes = np.tile(STRIKES[::5], 4)
    rows = {"strike": strikes, "vol": smile(strikes), "right": np.repeat(["call", "put"], 240)}
    rows["expiry"] = np.tile(np.repeat([0.5, 0.75], 120), 2) + 0.01 * (np.arange(480) % 50 == 0)
    order = np.random.default_rng(0).permutation(480)
    return {name: column[order].tolist() for name, column in rows.items()}


FLAGS = {"spot": 100, "rate": 0.04, "exercise": "american", "dividends": PAID}


@pytest.mark.filterwarnings("ignore")
def test_a_table_finds_its_smiles(both_ways):
    rows = rows_in_any_order()
    rows["vol"][7] = -1
    shared, alone, rolled_back = both_ways(lambda: jt.price_book(rows, **FLAGS))
    assert rolled_back < 0.2 and shared["status"] == alone["status"]
    assert [row for row, status in enumerate(shared["status"]) if status != "ok"] == [7]
    np.testing.assert_allclose(*(np.array(x["price"], float) for x in (shared, alone)), atol=1e-3)


def test_scenarios_find_them_too(both_ways):
    rows = rows_in_any_order() | {"quantity": [1] * 480}
    options = FLAGS | {"spot_shifts": [-0.1, 0.05], "vol_shifts": 0.01, "by": "position"}
    shared, alone, rolled_back = both_ways(lambda: jt.risk(rows, greeks=False, **options))
    assert rolled_back < 0.2
    np.testing.assert_allclose(shared["price"], alone["price"], atol=1e-3)
