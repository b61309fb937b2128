"""Estimate the errors of Greeks, and judge them against their typical sizes."""

from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxtree.engine.valuation import Trade, Valuation, judged_by
from jaxtree.lattices.base import Lattice
from jaxtree.markets.correlated import CorrelatedMarket

# The nodes do not move with the vol or the time, so a Greek's error falls only as 1/steps. That
# leaves the fine tree a third of its gap to the coarse one.
SHARE_OF_GAP = 1 / 3

# Of the typical size, at 400 steps, for where the two trees agree by chance.
LEAST_ERROR = 2e-3

# The same within three nodes of an exercise boundary, where the error jumps about with its place.
# Such a trade gets more steps in any case, so this is no part of what decides on them.
BESIDE_BOUNDARY = 1.2e-2

# With less vol than this over the life, the sizes below would be rounding error.
LEAST_DEVIATION = 2e-3

# With less than this, a Greek is either exact or, on a kink, has no value to be near to.
NO_VOL = 1e-4


def with_errors(
    trade: Trade, lattice: Lattice, at: Valuation, found: dict[str, Array]
) -> dict[str, Array]:
    """The results of a measure of Greeks, from each Greek of the price and of `Valuation.gap`."""
    greeks, gaps = ({name: pair[k] for name, pair in found.items()} for k in (0, 1))
    results = at.results(trade) | greeks
    trade, at, greeks, gaps = lax.stop_gradient((trade, at, greeks, gaps))
    deviation = _deviation(trade)
    sizes, shares = _at_the_money(trade, deviation, judged_by(at.price, trade.amount())), []
    if len(at.price) > 1:
        # Gamma jumps at the exercise boundary, and some point of a sweep is always too near it.
        gaps |= {name: gaps[name] * (1 - at.undecided) for name in gaps if "gamma" in name}
    for name, gap in gaps.items():
        by_point = partial(jnp.expand_dims, axis=range(1, gap.ndim))
        size = jnp.maximum(abs(greeks[name]), by_point(sizes[name]))
        unseen = lattice.coarseness() ** 0.5 * size
        error = (SHARE_OF_GAP + by_point(at.roughness)) * abs(gap) + LEAST_ERROR * unseen
        results[f"{name}_error"] = error + BESIDE_BOUNDARY * by_point(at.noisy_greeks) * unseen
        shares.append((error / size).reshape(len(gap), -1).max(1))
    worst = jnp.where(deviation > NO_VOL, reduce(jnp.maximum, shares), 0)
    return results | {"greeks_error": worst, "noisy_greeks": at.noisy_greeks}


def _deviation(trade: Trade) -> Array:
    market, years = trade.market, trade.contract.expiry
    if isinstance(market, CorrelatedMarket):
        return jnp.sqrt(jnp.mean(market.vols**2) * years)
    return market.deviation(market.points()[0], years) / market.vol_unit()


def _at_the_money(trade: Trade, deviation: Array, amount: Array) -> dict[str, Array]:
    """About the Greeks of a call at the money; for vanna and volga, their peaks."""
    years, spot = jnp.maximum(trade.contract.expiry, 1e-6), trade.market.price_scale()
    deviation = jnp.maximum(deviation, LEAST_DEVIATION)
    delta, gamma = 0.5 * amount / spot, 0.4 * amount / (spot**2 * deviation)
    unit = trade.market.vol_unit()
    vega, rho = 0.4 * amount * jnp.sqrt(years) / unit, 0.5 * amount * years
    return {
        "delta": delta,
        "gamma": gamma,
        "vega": vega,
        "rho": rho,
        "div_rho": rho,
        "theta": 0.2 * amount * deviation / years,
        "corr_vega": 0.2 * amount * deviation,
        "vanna": 0.6 * vega / (spot * deviation),
        "volga": 0.7 * vega * jnp.sqrt(years) / (deviation * unit),
        "strike_delta": delta,
        "strike_gamma": gamma,
    }
