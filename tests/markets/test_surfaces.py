"""Implied surfaces as input, and local vols fitted through the forward pass."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import QuantLib as ql

import jaxtree as jt

MARKET = jt.Market(100, 0.04, 0, 0.01)


def ssvi(strike, expiry, level=0.2):
    """Gatheral and Jacquier (2014), with a power law that admits no arbitrage."""
    theta, rho = level**2 * expiry, -0.7
    x = 1.1 / (theta * (1 + theta)) ** 0.5 * jnp.log(strike / (100 * jnp.exp(0.03 * expiry)))
    return jnp.sqrt(theta / 2 * (1 + rho * x + jnp.sqrt((x + rho) ** 2 + 1 - rho**2)) / expiry)


def grid(expiries, deviations):
    expiries = np.array(expiries)[:, None]
    return 100 * np.exp(0.03 * expiries + 0.2 * np.sqrt(expiries) * deviations), expiries


@pytest.mark.slow
def test_ssvi_comes_back_from_its_local_vol(optimised):
    local = jt.ImpliedSurface.from_function(MARKET, ssvi, until=2).local_vol()
    strikes, expiries = grid([1 / 52, 1 / 12, 0.25, 1, 2], np.linspace(-2, 2, 5))
    signs = np.where(strikes < 100, -1, 1)
    found = jt.price(jt.Vanilla(signs, strikes, expiries), MARKET.replace(vol=local))
    vols = np.asarray(ssvi(strikes, expiries))
    low, high = (
        oracles.black_scholes(signs, 100, strikes, expiries, 0.04, vols + x, 0.01)
        for x in (-1e-3, 1e-3)
    )
    assert (low < found).all() and (found < high).all()


@pytest.mark.slow
def test_gradients_reach_the_quoted_vols():
    call, strikes = jt.Vanilla("call", 100, 1), [80, 100, 125]

    def price(vols):
        local = jt.ImpliedSurface.from_strikes(MARKET, [0.5, 1], strikes, vols).local_vol()
        return jt.price(call, MARKET.replace(vol=local), jt.Accurate(128))

    found = jax.jit(jax.grad(price))(jnp.array([[0.24, 0.2, 0.19], [0.23, 0.2, 0.19]]))
    vega = jt.analytic.black_scholes_greeks("call", 100, 100, 1, 0.04, 0.2, 0.01).vega
    np.testing.assert_allclose(found, [[0, 0, 0], [0, vega, 0]], atol=0.03 * vega)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("spot", "Spot"),
        ("forward", "Fwd"),
        ("spot-premium-adjusted", "PaSpot"),
        ("forward-premium-adjusted", "PaFwd"),
    ],
)
def test_deltas_mean_quantlibs_strikes(name, kind):
    vols = [0.24, 0.2, 0.21]
    surface = jt.ImpliedSurface.from_deltas(MARKET, [2], [-0.25, "atm", 0.1], [vols], name)
    put, straddle, call = (
        ql.BlackDeltaCalculator(
            sign, getattr(ql.DeltaVolQuote, kind), 100, np.exp(-0.08), np.exp(-0.02), vol * 2**0.5
        )
        for sign, vol in zip((-1, 1, 1), vols, strict=True)
    )
    money = straddle.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)
    strikes = [put.strikeFromDelta(-0.25), money, call.strikeFromDelta(0.1)]
    np.testing.assert_allclose(surface.vol(strikes, 2), vols, atol=1e-8)


@pytest.mark.slow
def test_an_arbitrage_is_placed():
    vols = [[0.2, 0.3, 0.2], [0.2, 0.2, 0.2]]
    surface = jt.ImpliedSurface.from_strikes(MARKET, [0.5, 1], [90, 100, 110], vols)
    around = {
        (x.kind, x.expiry) for x in surface.arbitrage() if x.lowest_strike < 101 < x.highest_strike
    }
    assert around == {("butterfly", 0.5), ("calendar", 1)}
    with pytest.warns(jt.InputWarning, match="butterfly at 0.5 years, strikes 9"):
        surface.local_vol()


@pytest.mark.slow
def test_the_command_saves_the_surface_of_a_table(command, tmp_path):
    rows = [
        f"{t},{d},{vol}%,{f}"
        for t, f in (("6M", 102), ("1Y", 103))
        for d, vol in (("25P", 22), ("ATMF", 20), ("25C", 19))
    ]
    (tmp_path / "vols.csv").write_text(
        "\n".join(["expiry,delta,vol,forward", *rows, "1Y,far,20%,103"])
    )
    done = command("surface", "vols.csv", "--spot", 100, "--rate", 0.04, "-o", "market.json")
    assert done.returncode == 1 and "row 8: delta is 'far'" in done.stderr
    with pytest.warns(jt.InputWarning, match="1 rows are left out"):
        surface = jt.read_surface(tmp_path / "vols.csv", spot=100, rate=0.04)
    np.testing.assert_allclose(surface.vol([102, 103], [0.5, 1]), 0.2)
    saved = jt.load_market(tmp_path / "market.json")
    np.testing.assert_allclose(saved.vol.values, surface.local_vol().values)


@pytest.mark.slow
def test_a_fit_to_vols_holds_the_yield_and_meets_the_quotes(optimised):
    strikes, expiries = np.broadcast_arrays(*grid([0.25, 0.5, 1], np.linspace(-1.5, 1.2, 7)))
    table = {
        "strike": strikes.ravel(),
        "expiry": expiries.ravel(),
        "iv": np.ravel(ssvi(strikes, expiries)),
    }
    fit = jt.calibrate_chain(table, spot=100, rate=0.04, div_yield=0.01)
    assert fit.converged and fit.market.div_yield == 0.01 and len(fit.losses) < 12
    assert fit.quotes["inside"].mean() > 0.9
