import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxtree as jt
from experiments import peers


@pytest.mark.slow
@pytest.mark.parametrize("dividends", [None, [[0.2, 1.5], [0.7, 1.5]]])
def test_a_vol_returns_its_quote(dividends, optimised):
    rng = np.random.default_rng(0)
    vols, styles = np.exp(rng.uniform(np.log(0.03), np.log(3), 300)), ["european", "american"] * 150
    terms = jt.Vanilla(
        rng.choice([-1.0, 1], 300), rng.uniform(50, 180, 300), rng.uniform(0.005, 3, 300), styles
    )

    def prices(vols):
        return jax.jit(jt.price)(terms, jt.Market(100, 0.04, vols, 0.01, dividends))

    quotes = prices(vols)  # under jit, no trade gets more than the usual 400 steps
    found = jt.implied_vol(
        quotes, terms, jt.Market(100, 0.04, 0, 0.01, dividends), jt.Accurate(400)
    )
    assert set(found.status) <= {"ok", "no_quote", "no_time_value", "below_intrinsic"}
    time_value = quotes - prices(0 * vols)
    assert found.ok[time_value > 1e-6].all()
    assert abs(prices(np.nan_to_num(found.vol)) - quotes)[found.ok].max() < 1e-6
    np.testing.assert_allclose(found.vol[time_value > 0.01], vols[time_value > 0.01], atol=1e-4)


@pytest.mark.newest_jax
def test_every_quote_gets_a_true_status():
    quantlib = peers.high_precision(-1, 100, 120, 1, 0.05, 0.3, 0)
    quotes = np.array([quantlib, 19.5, 20, 120.5, np.inf, np.nan, 0, -1, 25])
    puts = jt.Vanilla("put", 120, [1] * 8 + [0], "american")
    found = jt.implied_vol(quotes, puts, jt.Market(100, 0.05, 0.2))
    assert found.status.tolist() == [
        *("ok", "below_intrinsic", "no_time_value", "above_upper_bound", "above_upper_bound"),
        *("no_quote", "no_quote", "below_intrinsic", "expired"),
    ]
    assert found.vol[0] == pytest.approx(0.3, abs=1e-5) and np.isnan(found.vol[1:]).all()


@pytest.mark.slow
@pytest.mark.newest_jax
def test_derivatives_under_jit_with_a_bad_quote_beside():
    strikes = np.array([90.0, 110.0, 100.0])
    quotes = jnp.array([*oracles.black_scholes(1, 100, strikes[:2], 1, 0.05, 0.3), 500])

    def total(quotes, spot):
        found = jt.implied_vol(quotes, jt.Vanilla("call", strikes, 1), jt.Market(spot, 0.05, 0))
        return jnp.where(found.ok, found.vol, 0).sum()

    value, (by_quote, by_spot) = jax.jit(jax.value_and_grad(total, (0, 1)))(quotes, 100.0)
    exact = jt.analytic.black_scholes_greeks("call", 100, strikes[:2], 1, 0.05, 0.3)
    assert value == pytest.approx(0.6, abs=1e-6)
    np.testing.assert_allclose(by_quote, [*(1 / exact.vega), 0], rtol=1e-3)
    assert by_spot == pytest.approx(float(-(exact.delta / exact.vega).sum()), rel=1e-3)
