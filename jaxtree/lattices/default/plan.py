"""Where the default lattice puts its steps and nodes. Only barrier levels carry a derivative."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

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

# A band of 4.4 standard deviations around the last forward holds that many around every earlier
# one too, if the forward moves by no more than half as many.
MOST_CARRIED = 2.2

# Under a local vol, nodes are spaced for this share of the highest variance.
LOCAL_SHARE = 0.5


class Plan(NamedTuple):
    """What the two trees share. Counts and spacings are those of the coarse one."""

    periods: Periods
    counts: Array
    usual_steps: int  # what `steps` would be for lists that are a quarter full
    steps: int  # a bound on how many steps of the usual length fill the life
    most: int  # a bound on the sum of the counts
    spacings: Array  # the main grid's, then any finer one before the first date
    grid: Array
    regrids: bool  # whether the change of grid is an event of its own
    node_drift: Array  # how far the nodes move over each period, in log price
    # Whether the band moves from node to node with the forward. If not it stays on the nodes around
    # the forward at expiry, which makes a step half as dear, and the nodes drift by any excess.
    follows: bool
    centre_offset: Array  # in log price, for each period
    blur: Array
    softness: Array
    rough: Array  # see `Tree.rough`


def make_plan(spec: TreeSpec, market: Market, steps: int) -> Plan:
    dates, pillars = [each.times for each in spec.dates], market.pillars()
    market, today, expiry = lax.stop_gradient((market, spec.today, spec.expiry))
    frozen_spec = spec._replace(today=today, expiry=expiry)
    sharp = [each.times for each in spec.dates if not each.smooth]
    per_date = math.ceil(steps * STEPS_PER_DATE) if sharp else 0

    def with_dates(count: Callable[[Array], Any], largest: Any, share: Any = 1) -> Any:
        # Dividends are seldom close together, and leave a kink only where they are exercised for.
        added = (
            steps + count(each.times) * (math.ceil(per_date / 4) if each.moves else per_date)
            for each in spec.dates
            if not each.smooth
        )
        return largest(reduce(largest, added, steps) * share, sum(map(count, dates + pillars)))

    # Only the dates of this trade's own life count, so that padding a list moves no price.
    bound = with_dates(len, max)
    share = _share_for_dividends(spec, market)
    wanted = with_dates(lambda times: is_ahead(times, spec.expiry).sum(), jnp.maximum, share)
    zooms = jnp.ones(1)
    # A dividend carries the values over to new nodes by itself.
    regrids = any(not each.smooth and not each.moves for each in spec.dates)
    if sharp:
        zoom, first_date = _zoom(frozen_spec, market, sharp, per_date / wanted)
        if regrids:
            dates.append(jnp.where(zoom > 1, first_date, jnp.inf)[None])
        zooms = jnp.stack([1, zoom])
    corridor = None if spec.walls is None else spec.walls.corridor

    periods = cut(spec.today, spec.expiry, dates, pillars, spare=corridor is not None)
    accrual = market.accrual(*lax.stop_gradient((periods.start, periods.end)))
    accrual = accrual._replace(
        variance=accrual.variance * (LOCAL_SHARE if market.is_local() else 1)
    )
    share = _clock(accrual.variance, lax.stop_gradient(periods.length))
    share = share / jnp.maximum(total(share), 1e-300)
    grid, narrowing = jnp.zeros(len(share), int), zooms
    if sharp:
        kinds = [k for k, each in enumerate(spec.dates, 1) if each.moves]
        coarsens = reduce(
            jnp.logical_or, [periods.kind == k for k in ([len(dates)] if regrids else kinds)]
        )
        grid = 1 * (jnp.arange(len(share)) < first_index(coarsens))
        narrowing = zooms[grid]

    widening = jnp.ones(())
    if corridor is not None:
        # Both walls lie on nodes only if the spacing divides the corridor, so use fewer steps.
        usual = jnp.maximum(jnp.sqrt(3 * total(accrual.variance) / wanted), LEAST_SPACING)
        fitted = jnp.where(
            corridor < usual, usual, corridor / jnp.floor(jnp.maximum(corridor / usual, 1))
        )
        widening = lax.stop_gradient(fitted / usual)
    counts = jnp.maximum(jnp.ceil(share * wanted * (narrowing / widening) ** 2 - 1e-6), 1)

    # With uneven steps, matching the kurtosis on average cancels the same error.
    variance = accrual.variance / counts
    natural = jnp.sqrt(3 * total(share * variance * narrowing**2))
    spacing = jnp.maximum(natural, LEAST_SPACING) if corridor is None else fitted
    frozen = lax.stop_gradient(spacing)
    drift = (accrual.rate - accrual.div_yield) / counts - variance / 4
    room = _room_for_drift(variance, frozen / narrowing)
    follows = market.is_local() or spec.walls is not None or not spec.linear_tails
    carried, centre_offset = drift, jnp.zeros(len(counts))
    if not follows:
        deviation = jnp.sqrt(total(accrual.variance))
        most = MOST_CARRIED * variance / jnp.maximum(deviation, 1e-150)
        carried = jnp.clip(drift + variance / 4, -most, most) - variance / 4
    carried = jnp.clip(carried, -room, room)
    node_drift = (drift - carried) * (not market.is_local())
    if not follows:
        growth = (carried + variance / 4) * counts
        ends = jnp.where(grid > 0, total(growth * (grid > 0)), total(growth))
        centre_offset = jnp.clip(ends, -3 * deviation, 3 * deviation)

    blur = jnp.minimum(natural / LEAST_SPACING, 1)
    # Where drift sweeps the boundary past the nodes, its premium is no longer a parabola.
    outrun = jnp.where(abs(drift) > 4 * room, 4 * room / abs(drift), 1)
    if len(counts) > 2:
        bound += len(counts) - 2
    return Plan(
        periods=periods,
        counts=counts,
        usual_steps=with_dates(lambda times: len(times) // 4, max),
        steps=bound,
        most=bound + 4 * per_date + (len(counts) > 2),
        spacings=spacing / zooms,
        grid=grid,
        node_drift=node_drift * counts,
        regrids=regrids,
        follows=follows,
        centre_offset=centre_offset,
        blur=jnp.maximum(blur, 1e-3),
        softness=jnp.maximum((blur * outrun) ** 2, 1e-30),
        rough=_crowded(spec, periods, counts) | _slips_off_walls(spec, node_drift, counts),
    )


def _share_for_dividends(spec: TreeSpec, market: Market) -> Array | int:
    """The share of the steps to take, so that the band's nodes reach far enough.

    Cash dividends take more of a low spot, and so stretch the spread of the log price by about
    (the share of the spot that they leave)^-0.7. The band has room for a stretch of 1.15.
    """
    if (paid := market.dividends) is None:
        return 1
    cash = jnp.where(is_ahead(paid[:, 0], spec.expiry), paid[:, 1], 0).sum()
    return lax.stop_gradient(
        jnp.minimum(1.15**2 * jnp.maximum(1 - cash / spec.root, 0.4) ** 1.4, 1)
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
