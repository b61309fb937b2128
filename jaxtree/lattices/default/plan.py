"""Where the default lattice puts its steps and nodes. Only barrier levels carry a derivative."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.timeline import Periods, cut, first_index, is_ahead, total
from jaxtree.markets.market import Market

# The spacing when there is no vol. Any smaller, and rounding would show in gamma.
LEAST_SPACING = 4e-6

# A date that leaves a kink or a jump adds this share of the steps, to smooth it out.
STEPS_PER_DATE = 1 / 25

# Under a local vol, nodes are spaced for this share of the highest variance.
LOCAL_SHARE = 0.5


class Plan(NamedTuple):
    """What the two trees share. Counts and spacings are those of the coarse one."""

    periods: Periods
    counts: Array
    steps: int  # a bound on how many steps of the usual length fill the life
    most: int  # a bound on the sum of the counts
    spacings: Array  # the main grid's, then any finer one before the first date
    grid: Array
    node_drift: Array  # how far the nodes move over each period, in log price
    blur: Array
    softness: Array
    rough: Array  # see `Tree.rough`


def make_plan(spec: TreeSpec, market: Market, steps: int) -> Plan:
    dates, pillars = [each.times for each in spec.dates], market.pillars()
    sharp = [each.times for each in spec.dates if not each.smooth]
    per_date = math.ceil(steps * STEPS_PER_DATE) if sharp else 0
    # Dividends are seldom close together, and leave a kink only where they are exercised for.
    added = [
        len(d.times) * (math.ceil(per_date / 4) if d.moves else per_date)
        for d in spec.dates
        if not d.smooth
    ]
    steps = max(steps + max(added, default=0), sum(map(len, dates + pillars)))
    zooms = jnp.ones(1)
    if sharp:
        zoom, first_date = _zoom(spec, market, sharp, per_date / steps)
        dates.append(jnp.where(zoom > 1, first_date, jnp.inf)[None])
        zooms = jnp.stack([1, zoom])
    corridor = None if spec.walls is None else spec.walls.corridor

    periods = cut(spec.today, spec.expiry, dates, pillars, spare=corridor is not None)
    accrual = lax.stop_gradient(market.accrual(periods.start, periods.end))
    accrual = accrual._replace(
        variance=accrual.variance * (LOCAL_SHARE if market.is_local() else 1)
    )
    share = _clock(accrual.variance, lax.stop_gradient(periods.length))
    share = share / jnp.maximum(total(share), 1e-300)
    grid, narrowing = jnp.zeros(len(share), int), zooms
    if sharp:
        grid = 1 * (jnp.arange(len(share)) < first_index(periods.kind == len(dates)))
        narrowing = zooms[grid]

    widening = jnp.ones(())
    if corridor is not None:
        # Both walls lie on nodes only if the spacing divides the corridor, so use fewer steps.
        usual = jnp.maximum(jnp.sqrt(3 * total(accrual.variance) / steps), LEAST_SPACING)
        fitted = jnp.where(
            corridor < usual, usual, corridor / jnp.floor(jnp.maximum(corridor / usual, 1))
        )
        widening = lax.stop_gradient(fitted / usual)
    counts = jnp.maximum(jnp.ceil(share * steps * (narrowing / widening) ** 2 - 1e-6), 1)

    # With uneven steps, matching the kurtosis on average cancels the same error.
    variance = accrual.variance / counts
    natural = jnp.sqrt(3 * total(share * variance * narrowing**2))
    spacing = jnp.maximum(natural, LEAST_SPACING) if corridor is None else fitted
    frozen = lax.stop_gradient(spacing)
    drift = (accrual.rate - accrual.div_yield) / counts - variance / 4
    room = _room_for_drift(variance, frozen / narrowing)
    node_drift = (drift - jnp.clip(drift, -room, room)) * (not market.is_local())

    blur = jnp.minimum(natural / LEAST_SPACING, 1)
    # Where drift sweeps the boundary past the nodes, its premium is no longer a parabola.
    outrun = jnp.where(abs(drift) > 4 * room, 4 * room / abs(drift), 1)
    if len(counts) > 2:
        steps += len(counts) - 2
    return Plan(
        periods=periods,
        counts=counts,
        steps=steps,
        most=steps + 4 * per_date + (len(counts) > 2),
        spacings=spacing / zooms,
        grid=grid,
        node_drift=node_drift * counts,
        blur=jnp.maximum(blur, 1e-3),
        softness=jnp.maximum((blur * outrun) ** 2, 1e-30),
        rough=_crowded(spec, periods, counts) | _slips_off_walls(spec, node_drift, counts),
    )


def _crowded(spec: TreeSpec, periods: Periods, counts: Array) -> Array:
    """Whether two dates leave kinks so few steps apart that they interfere."""
    sharp = [kind for kind, dates in enumerate(spec.dates, 1) if not dates.smooth]
    if not sharp:
        return jnp.array(False)
    kinked = jnp.isin(periods.kind, np.array([*sharp, len(spec.dates) + 1]))
    short = (counts < 3) & (periods.length > SAME_DATE)
    return (short & kinked & jnp.roll(kinked, -1)).any()


def _slips_off_walls(spec: TreeSpec, node_drift: Array, counts: Array) -> Array | bool:
    return spec.walls is not None and total(abs(node_drift) * counts) > 0


def _clock(variance: Array, years: Array) -> Array:
    """Steps are shared out by variance, or by time if there is none."""
    return jnp.maximum(variance + 1e-14 * years, 0)


def _zoom(
    spec: TreeSpec, market: Market, dates: list[Array], least_share: float
) -> tuple[Array, Array]:
    """By how much to narrow the spacing before the first date, to give it `least_share` of steps.

    A kink or jump due tomorrow has no time to smooth out, and would fall between wide nodes.
    """
    times = jnp.concatenate(dates)
    first = jnp.where(is_ahead(times, spec.expiry), times, spec.expiry).min()
    ends = jnp.stack([first, spec.expiry])
    until_first, in_all = _clock(market.accrual(spec.today, ends).variance, ends)
    needed = jnp.ceil(jnp.sqrt(least_share * in_all / jnp.maximum(until_first, 1e-300)))
    return lax.stop_gradient(jnp.clip(needed, 1, 100)), first


def _room_for_drift(variance: Array, spacing: Array) -> Array:
    """The drift per step that keeps the weights positive. The nodes drift by any more."""
    spread = jnp.clip(variance / spacing**2, 0, 1)
    limit = jnp.minimum(0.5 - jnp.sqrt(jnp.maximum(0.25 - spread, 0)), jnp.sqrt(1 - spread))
    return 0.9 * limit * spacing * jnp.exp(-spacing)
