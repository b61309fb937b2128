"""With every shortcut off, prices and Greeks move only within their error estimates.

`shortcuts=False` withholds all of `Hints` and `MarketHints`, so a new hint is covered once it is
declared there, and a test below fails until one of these books gives it.
"""

import jax
import numpy as np
import pytest

import jaxtree as jt
from jaxtree.engine.strategy import Strategy
from jaxtree.engine.trade import Trade
from jaxtree.markets.dynamics import MarketHints
from jaxtree.tables.products import PRODUCTS

COUNT = 12
RANDOM = np.random.default_rng(23)
SPOT, RATE, VOL, YIELD, EXPIRY, STRIKE = RANDOM.uniform(
    [85, -0.01, 0.15, 0, 0.2, 85], [115, 0.08, 0.45, 0.06, 2, 115], (COUNT, 6)
).T
SIGN, STYLE = RANDOM.choice([-1, 1], COUNT), RANDOM.choice(["european", "american"], COUNT)
DATES = EXPIRY[:, None] * np.sort(RANDOM.uniform(0.1, 1, (COUNT, 3)))

FLAT = jt.Market(SPOT, RATE, VOL, YIELD)
LISTED = FLAT.replace(
    rate=jt.Curve([0.5, 2], [0.03, 0.05]), dividends=np.stack([DATES, 0 * DATES + 1.5], -1)
)
SKEWED = FLAT.replace(vol=jt.LocalVol([0.5, 2], [60, 100, 150], [[0.4, 0.25, 0.2]] * 2))
PAIR = jt.CorrelatedMarket(np.c_[SPOT, STRIKE], RATE, np.c_[VOL, VOL[::-1]], 0.3)
OPTIONS = jt.Vanilla(SIGN, STRIKE, EXPIRY, STYLE)
LADDER = np.linspace(70, 140, 100)

BOOKS = {
    "sweep": Trade(jt.Vanilla("put", STRIKE, 1, "american"), jt.Market(100, 0.05, 0.25)),
    "smile": Trade(
        jt.Vanilla("put", LADDER, 1, "american"),
        jt.Market(100, 0.05, 0.25 + 0.2 * np.log(LADDER / 110) ** 2, dividends=[[0.4, 1.5]]),
    ),
    "vanilla": Trade(OPTIONS, FLAT),
    "listed": Trade(OPTIONS, LISTED),
    "skewed": Trade(OPTIONS, SKEWED),
    "bermudan": Trade(jt.Vanilla(SIGN, STRIKE, EXPIRY, "bermudan", DATES), FLAT),
    "digital": Trade(jt.Digital(SIGN, STRIKE, EXPIRY, cash=10), FLAT),
    "touch": Trade(jt.Touch(EXPIRY, "one-touch-at-hit", lower=0.8 * SPOT, cash=10), FLAT),
    "barrier": Trade(
        jt.Barrier(SIGN, STRIKE, EXPIRY, "down-out", 0.8 * SPOT, exercise=STYLE), FLAT
    ),
    "barrier on dates": Trade(
        jt.Barrier(
            SIGN, STRIKE, EXPIRY, "down-out", 0.9 * SPOT, exercise=STYLE, monitoring_times=DATES
        ),
        FLAT,
    ),
    "asian": Trade(jt.Asian(SIGN, STRIKE, EXPIRY, DATES), FLAT),
    "lookback": Trade(jt.Lookback(SIGN, STRIKE, EXPIRY), FLAT),
    "multi_asset": Trade(jt.MultiAsset(SIGN, STRIKE, EXPIRY, "max"), PAIR),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtree.checks.AccuracyWarning")
@pytest.mark.parametrize("name", BOOKS)
def test_shortcuts_move_nothing_beyond_its_estimate(name):
    contract, market, *_ = BOOKS[name]
    lattice = jt.Accurate(40 if name == "multi_asset" else 400)
    quick = jt.greeks(contract, market, lattice, errors=True)
    with jt.configure(shortcuts=False):
        general = jt.greeks(contract, market, lattice, errors=True)
    assert np.median(quick.errors.price) < (0.02 if name == "multi_asset" else 2e-3)
    for greek in ("price", "delta", "gamma", "vega", "rho", "div_rho", "theta"):
        ours, theirs, *errors = (
            np.asarray(getattr(x, greek)) for x in (quick, general, quick.errors, general.errors)
        )
        np.testing.assert_array_less(abs(ours - theirs), sum(errors) + 1e-9, greek)


def test_every_product_and_every_hint_is_among_the_books():
    assert set(PRODUCTS) <= set(BOOKS)
    for ask, none in ((Trade.hints, jt.Hints()), (Trade.market_hints, MarketHints())):
        for name, default in none._asdict().items():
            assert any(getattr(ask(book), name) is not default for book in BOOKS.values()), name
        for book in BOOKS.values():
            assert ask(book._replace(strategy=Strategy(shortcuts=False))) == none


def test_a_false_hint_is_found_out():
    class Mistaken(jt.Vanilla):
        def payoff(self, nodes):
            return super().payoff(nodes) + 1

        def hints(self):
            return super().hints()

    def price():
        return jax.device_get(jt.price(Mistaken("call", 100, 1), jt.Market(100, 0, 0.2)))

    with jt.configure(shortcuts=False):
        general = price()
    assert general == pytest.approx(8.9656, abs=1e-3) and price() > 100
