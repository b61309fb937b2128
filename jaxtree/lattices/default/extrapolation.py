"""How the default lattice's two trees make one price, and how wrong that may be.

The study `constants` measures those of its numbers that were fitted.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.default.plan import is_stretched
from jaxtree.lattices.default.roughness import CROWDED, UNEVEN
from jaxtree.lattices.default.tree import REFINEMENT
from jaxtree.lattices.timeline import is_ahead
from jaxtree.markets.market import Market

# Errors fall as steps^-2, or with continuous exercise as log(steps) steps^-1.5, fitted by this.
EXERCISE_ORDER = 1.43

# What the two trees may both miss at 400 steps, as shares of the spot: always; where kinks meet
# dates or walls, or a local vol has its own; and where dates crowd, for each unit of σ√T.
ALWAYS, AT_KINKS, IF_CROWDED = 1e-6, 3e-6, 7e-5

# Over many years the exercise boundary stands still between two nodes, and the trees can agree by
# chance. This scales what they may then both miss.
STANDING_BOUNDARY = 0.12


def extrapolated(spec: TreeSpec, market: Market, prices: Array) -> Array:
    fine, coarse = prices
    share = _exercise_matters(spec, lax.stop_gradient(market))
    ratio = REFINEMENT**2 + share * (REFINEMENT**EXERCISE_ORDER - REFINEMENT**2)
    if market.is_local() and not is_stretched(spec, market):  # the kurtosis fits one vol only
        ratio = jnp.array(REFINEMENT)
    if spec.walls is not None and spec.walls.ladder:
        # A dividend leaves a jump at every wall, and only the first wall's is corrected.
        for dates in (dates for dates in spec.dates if dates.moves):
            ratio = jnp.where(is_ahead(dates.times, spec.expiry).any(), REFINEMENT, ratio)
    return fine + (fine - coarse) / (ratio - 1)


def seen_error(
    spec: TreeSpec, market: Market, prices: Array, spots: Array, steps: ArrayLike
) -> Array:
    """What extrapolation added. For an American call or put it leaves under half of that."""
    added = abs(extrapolated(spec, market, prices) - prices[0])
    if spec.exercise_side is not None and not market.is_local():
        added = added / 2
    life = market.accrual(*lax.stop_gradient((spec.today, spec.expiry)))
    carry = jnp.maximum(abs(life.rate), abs(life.div_yield))
    deviation, drift = _deviation(spec, market), abs(life.rate - life.div_yield)
    travel = deviation + 1.5 * drift * deviation / (deviation**2 + drift**2 / 100 + 1e-30)
    standing = STANDING_BOUNDARY * jnp.clip(carry, 1 / 3, 1) * carry * travel * spots / steps**1.5
    standing = jnp.where(spec.exercisable, jnp.minimum(standing, abs(prices[0]) / 100), 0)
    return jnp.maximum(added, standing)


def unseen_error(
    spec: TreeSpec, market: Market, roughness: Array, coarseness: Array | float, at_dates: float
) -> Array:
    """As a share of the spot. The other two are 400 over the steps: overall, and before dates."""
    deviation = _deviation(spec, market)
    kinked = market.is_local() or (spec.walls is not None and spec.exercisable)
    error = (ALWAYS + AT_KINKS * kinked) * coarseness**1.5
    if spec.walls is not None:
        # Drift makes the values steep beside a wall, and the gap changes sign there.
        life = market.accrual(jnp.zeros(()), lax.stop_gradient(spec.expiry))
        steepness = ((life.rate - life.div_yield) / (deviation + 1e-30)) ** 4
        error += ALWAYS * jnp.minimum(steepness, 30) * coarseness**2
    for dates in (dates for dates in spec.dates if not dates.smooth):
        ahead = is_ahead(dates.times, spec.expiry).any()
        error += ahead * AT_KINKS * jnp.maximum(2.5 * deviation, 1) * at_dates**1.5
        # Finer grids before the dates do nothing for the stretches between them.
        error += ahead * AT_KINKS * (1 + (roughness == UNEVEN)) * (coarseness - at_dates)
    return error + (roughness == CROWDED) * IF_CROWDED * deviation * at_dates


def _deviation(spec: TreeSpec, market: Market) -> Array:
    return market.deviation(spec.root, lax.stop_gradient(spec.expiry))


def _exercise_matters(spec: TreeSpec, market: Market) -> Array:
    """1 if exercise between dates sets the order of the error, and 0 if it is out of reach.

    A put gains from it only below strike × rate / yield, and a call only above that. The share
    falls gradually from 2.5 to 3.5 standard deviations away, so that the price has no jump.
    """
    if (side := spec.exercise_side) is None or spec.anchor is None or spec.spots is None:
        return 1.0 * spec.exercisable
    strike, *span = lax.stop_gradient((spec.anchor, spec.today, spec.expiry))
    side, life = lax.stop_gradient(side), market.accrual(*span)
    earned = jnp.where(side < 0, life.rate, life.div_yield)
    forgone = jnp.where(side < 0, life.div_yield, life.rate)
    # How far into the money a gain begins, as a ratio to the strike.
    onset = jnp.maximum(forgone, 1e-30) / jnp.maximum(earned, 1e-60)
    onset = jnp.where(forgone < jnp.minimum(earned, 0), 1, jnp.maximum(onset, 1))
    # The nearest that the forward comes to it.
    beyond = jnp.log(onset) - jnp.maximum(side * (life.rate - life.div_yield), 0)
    deviation = jnp.sqrt(life.variance) + 1e-30
    near, far = (strike * jnp.exp(side * (beyond - z * deviation)) for z in (2.5, 3.5))
    share = jnp.clip(side * (spec.spots - far) / (abs(near - far) + 1e-30), 0, 1)
    return jnp.where(onset > 1, share, 1) * spec.exercisable
