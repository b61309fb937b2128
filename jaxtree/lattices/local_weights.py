"""Trinomial weights under a local vol. They are linear in each node's chance of moving."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.lattices.timeline import Timeline
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Accrual


def linear_probabilities(
    step: Accrual, spacing: Array
) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
    """The probabilities at no chance of moving, their gain per unit of it, and its least value.

    Whatever that chance, the spot grows as it should.
    """
    rise, fall = jnp.expm1(spacing), -jnp.expm1(-spacing)
    growth, both = jnp.expm1(step.rate - step.div_yield), rise + fall
    least = jnp.maximum(growth / rise, -growth / fall)
    return (
        (-growth / both, jnp.ones(1), growth / both),
        (rise / both, -jnp.ones(1), fall / both),
        least,
    )


def chance_of_moving(
    surface: LocalVol,
    timeline: Timeline,
    origin: Array,
    spacing: Array,
    least: Array,
    first: Array,
    middle: Array,
    width: int,
) -> tuple[Array, Array]:
    """For each step and node, and whether it is sound. `least` keeps the weights positive.

    Each period has a table twice as wide as the band, around its `first` middle node. The band
    slides along it outside the loop, where reverse mode need not touch the whole table each step.
    """
    periods, first, spacing = timeline.periods, jnp.floor(first), spacing[:, None]
    log_spots = jnp.log(origin) + (first[:, None] + np.arange(-width, width)) * spacing
    variance = surface.variance(periods.start, periods.end, log_spots)
    # Dividing last makes XLA store the table, rather than compute it anew for every step.
    scale = timeline.counts[:, None] * spacing**2
    tables = jnp.where(variance < least[:, None] * scale, least[:, None] * scale, variance) / scale
    window = (middle - timeline.spread(first)).astype(int) + width // 2
    fits = ((window >= 0) & (window <= width)).all() & (tables <= 1 + 1e-12).all()
    starts = timeline.period * 2 * width + window
    moving = jax.vmap(lambda start: lax.dynamic_slice_in_dim(tables.ravel(), start, width))(starts)
    return moving, fits
