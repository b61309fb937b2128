"""The rollback by periods, on the options that people hold."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax import lax
from oracles import rms

import jaxtree as jt
from experiments.harness import listed_book
from jaxtree.core.slicing import computed_once, write
from jaxtree.engine import forward_mode, vol_search
from jaxtree.markets import dividends

STEPS = jt.Accurate(400)


@pytest.mark.slow
@pytest.mark.newest_jax
def test_the_listed_book(optimised):
    options, market, known = listed_book()
    got = jt.greeks(options, market, STEPS)
    assert rms(got.price - known["price"]) <= 1e-4 and abs(got.price - known["price"]).max() <= 1e-3
    for name in ("delta", "gamma", "vega", "rho", "theta"):
        assert abs(getattr(got, name) - known[name]).max() < 0.01 * rms(known[name]), name


@pytest.mark.slow
def test_the_search_for_the_boundary_gives_the_prices_of_the_rule_on_every_node():
    rng = np.random.default_rng(0)
    spot, expiry, vol = rng.uniform([50, 0.02, 0.05], [140, 4, 0.6], (120, 3)).T
    # Negative rates give two boundaries, and a dividend makes one jump.
    rate, div_yield = rng.uniform(-0.05, 0.1, (2, 120))
    cash = rng.choice([0, 0.5, 3], 120)
    dividends = np.stack(np.broadcast_arrays([0.1, 0.6, 1.3], cash[:, None]), -1)
    options = jt.Vanilla(rng.choice([-1.0, 1], 120), 100, expiry, "american")
    market = jt.Market(spot, rate, vol, div_yield, dividends)
    price = jax.jit(jt.price, static_argnames="batch")
    gaps = abs(price(options, market) - price(options, market, batch=8))
    # They part only where a coming dividend lifts many nodes out of the region in one step.
    assert np.percentile(gaps, 90) < 1e-11 and gaps[cash == 0].max() < 1e-6 and gaps.max() < 2e-4


@pytest.mark.slow
def test_a_dividend_of_nothing_moves_no_price(optimised):
    rng = np.random.default_rng(0)
    spot, expiry, vol = rng.uniform([50, 0.02, 0.05], [140, 4, 0.6], (120, 3)).T
    market = jt.Market(spot, rng.uniform(0, 0.1, 120), vol, rng.uniform(0, 0.1, 120))
    options = jt.Vanilla(rng.choice([-1.0, 1], 120), 100, expiry, "american")
    nothing = market.replace(dividends=[[0.1, 0], [0.6, 0], [1.3, 0]])
    assert abs(jt.price(options, nothing, STEPS) - jt.price(options, market, STEPS)).max() < 5e-4


@pytest.mark.slow
def test_dates_after_expiry_cost_no_steps_and_move_no_price():
    steps = []

    class Counted(jt.Vanilla):
        def intrinsic(self, nodes):
            jax.debug.callback(lambda _: steps.append(1), nodes.spots[0])
            return super().intrinsic(nodes)

        def hints(self):  # so that every step asks for the offer, once
            return super().hints()._replace(exercise_side=None)

    def price(first):
        times = first + np.arange(8) / 10
        market = jt.Market(100, jt.Curve(times, [0.05] * 8), 0.25, 0, np.c_[times, [1.0] * 8])
        steps.clear()
        found = jt.price(Counted("put", 100, 1, "american"), market, STEPS)
        jax.effects_barrier()
        return found, len(steps)

    (late, few), (_, many) = price(1.5), price(0.1)
    assert 500 <= few < 510 < many
    assert late == pytest.approx(7.974482, abs=2e-5)  # QuantLib's high-precision QdFp


def test_a_put_that_dividends_take_to_zero_is_exercised_there():
    dividends = [[time, 17] for time in (1.56, 1.69, 1.94, 2.26)]
    market = jt.Market(100, 0.047, 0.39, 0, dividends)
    got = jt.price(jt.Vanilla("put", 35.6, 2.7, "american"), market, STEPS)
    assert got == pytest.approx(
        oracles.american_put_with_dividends(100, 35.6, 2.7, 0.047, 0.39, dividends), abs=2e-3
    )


@pytest.mark.slow
def test_few_inputs_go_forward_and_many_in_reverse_to_the_same_gradient(monkeypatch):
    options, market, _ = listed_book(101)

    def gradient():
        jax.clear_caches()  # or the first gradient's trace would serve again
        found = jax.grad(lambda rate: jt.price(options, market.replace(rate=rate)).sum())
        return found(market.rate).values

    forward = gradient()
    monkeypatch.setattr(forward_mode, "MOST_PASSES", 0)
    np.testing.assert_allclose(gradient(), forward, rtol=1e-7, atol=1e-9)
    assert forward.sum() == pytest.approx(listed_book(101)[2]["rho"].sum(), rel=1e-3)


@pytest.mark.slow
def test_a_gradient_that_leaves_out_later_dates_is_that_of_reverse_mode(monkeypatch):
    """Forward mode passes over the pillars and the dividends after each trade's expiry."""
    options, market, known = listed_book(37)
    # One ends on a pillar, and one just before a pillar that its settlement reaches.
    expiries = np.r_[0.5, 0.995, options.expiry[2:]]
    moved = jt.Vanilla(options.right, options.strike, expiries, "american")
    lagged = market.replace(settlement_lag=0.01, div_yield=jt.Curve([0.3, 1.2], [0.01, 0.003]))
    gradient = jax.grad(lambda market: jt.price(moved, market).sum())
    eager, forward = gradient(lagged), jax.jit(gradient)(lagged)
    monkeypatch.setattr(forward_mode, "MOST_PASSES", 0)
    jax.clear_caches()  # or the first gradient's trace would serve again
    for found in zip(
        *map(jax.tree.leaves, (jax.jit(gradient)(lagged), forward, eager)), strict=True
    ):
        np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=2e-4, atol=2e-4)
    assert np.all(forward.dividends[:3] != 0) and np.all(forward.rate.values != 0)

    rates = jax.grad(lambda rate: jt.price(options, market.replace(rate=rate)).sum())(market.rate)
    assert rates.values.sum() == pytest.approx(known["rho"].sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.newest_jax
def test_a_payoff_may_close_over_what_is_differentiated():
    def price(strike):
        call = jt.Payoff(lambda spots: jnp.maximum(spots - strike, 0), 1)
        return jt.price(call, jt.Market(100, 0.05, 0.2))

    exact = jt.analytic.black_scholes_greeks("call", 100, 100, 1, 0.05, 0.2).strike_delta
    assert jax.grad(price)(100.0) == pytest.approx(float(exact), abs=1e-3)


@pytest.mark.slow
def test_implied_vols_of_the_listed_book_take_under_three_prices(monkeypatch, optimised):
    options, market, known = listed_book()
    priced, valuation = [], vol_search.valuation

    def counted(trade, *rest):
        jax.debug.callback(lambda _: priced.append(1), trade.market.vol)
        return valuation(trade, *rest)

    monkeypatch.setattr(vol_search, "valuation", counted)
    lattice = jt.Accurate(400, memory_limit=1e9)  # so that no other test has compiled it
    with jt.configure(cache=False):
        found = jt.implied_vol(known["price"], options, market, lattice)
        alone = len(priced)
        quotes = known["price"] * np.array([[0.999], [1], [1.001]])
        three = jt.implied_vol(quotes, options, market, lattice)
    assert abs(found.vol - market.vol)[known["vega"] > 1].max() < 2e-4
    assert alone < 3 * 256 and len(priced) - alone < 2.4 * alone
    np.testing.assert_array_equal(three.vol[1], found.vol)
    prices = jt.price(options, market.replace(vol=np.nan_to_num(three.vol)), STEPS)
    assert three.ok.mean() > 0.97 and abs(prices - quotes)[three.ok].max() < 4e-7


@pytest.mark.newest_jax
def test_an_update_in_place_has_the_derivatives_of_jaxs_own_and_makes_no_scatter():
    values, update = jnp.arange(8.0), jnp.array([2.0, 3.0])

    def ours(x, y, start):
        return computed_once(write(x, y, start) ** 2)

    def theirs(x, y, start):
        return lax.dynamic_update_slice(x, y, [start]) ** 2

    for derivative in (jax.jacfwd, jax.jacrev):
        for place in (0, 1):
            each = (jax.vmap(derivative(f, place), (None, None, 0)) for f in (ours, theirs))
            np.testing.assert_array_equal(*(f(values, update, jnp.arange(3)) for f in each))
    texts = (jax.jit(jax.jacfwd(f)).lower(values, update, 1).as_text() for f in (ours, theirs))
    assert ["scatter" in text for text in texts] == [False, True]


def test_a_long_list_of_dividends_leaves_the_share_that_a_short_one_does(monkeypatch):
    random = np.random.default_rng(0)
    times = np.r_[0, np.inf, random.integers(1, 9, 10) / 10]
    schedule = dividends.DividendSchedule(
        *map(jnp.asarray, (times, *random.uniform(0, 0.1, (2, 12))))
    )
    forwards, until = jnp.linspace(1, 2, 12), jnp.linspace(0, 1, 21)
    compared = schedule.share_left(forwards, until)
    monkeypatch.setattr(dividends, "MOST_COMPARED", 0)
    np.testing.assert_allclose(schedule.share_left(forwards, until), compared, 1e-13)
    assert compared[0] == 1 > 0.5 > compared[-1]
