"""Where the default lattice puts its steps and nodes. Only barrier levels carry a derivative."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.default import grading
from jaxtree.lattices.default.grading import Grading
from jaxtree.lattices.default.roughness import roughness
from jaxtree.lattices.timeline import Periods, cut, is_ahead, next_marked, sum_before, total
from jaxtree.markets.market import Accrual, Market

# The spacing when there is no vol. Any smaller, and rounding would show in gamma.
LEAST_SPACING = 4e-6

# A date that leaves a kink or a jump adds this share of the steps, to smooth it out.
STEPS_PER_DATE = 1 / 25

# The time before a first barrier or exercise date, or a change of local vol, gets this share.
FIRST_STEPS = 1 / 4

# A band of 4.4 standard deviations around the last forward holds that many around every earlier
# one too, if the forward moves by no more than half as many.
MOST_CARRIED = 2.2

# The band's middle moves towards a strike that is more standard deviations out of the money.
FAR_STRIKE = 3.3

# Evenly spaced nodes under a local vol are spaced for this share of the highest variance.
LOCAL_SHARE = 0.5


class Plan(NamedTuple):
    """What the two trees share. Counts and spacings are those of the coarse one."""

    periods: Periods
    counts: Array
    due: Array  # the counts before they were rounded up
    usual_steps: int  # what `steps` would be for lists that are a quarter full
    steps: int  # a bound on how many steps of the main grid fill the life
    most: int  # a bound on the sum of the counts
    spacings: Array  # one for each grid; the main one comes first
    grid: Array
    regrids: bool  # whether the grid may change other than at a dividend
    node_drift: Array  # how far the nodes move over each period, in log price
    # Whether the band moves from node to node with the forward. If not it stays on the nodes around
    # the forward at expiry, which makes a step half as dear, and the nodes drift by any excess.
    follows: bool
    centre_offset: Array  # in log price, for each period
    lowered: Array  # how much of a sweep's reach in log price went towards a far strike
    blur: Array
    softness: Array
    roughness: Array  # see `Tree.roughness`


def is_stretched(spec: TreeSpec, market: Market) -> bool:
    """Whether nodes are spaced by the local vol. A ladder of walls needs them even."""
    return market.is_local() and not (spec.walls is not None and spec.walls.ladder)


def make_plan(spec: TreeSpec, market: Market, steps: int, effort: Array | None = None) -> Plan:
    """With an `effort`, the main grid takes only that share of the steps, and the nodes that this
    leaves to spare go to finer grids before each date."""
    market = lax.stop_gradient(market)
    stretched, sharp = is_stretched(spec, market), any(not each.smooth for each in spec.dates)
    per_date = math.ceil(steps * STEPS_PER_DATE) if sharp else 0
    bound = _with_dates(spec, market, steps, per_date, len, max)
    wanted = _wanted_steps(spec, market, steps, per_date, effort)
    room = jnp.ones(()) if effort is None else jnp.floor(effort**-0.5 + 1e-9)
    approach = lax.stop_gradient(spec.expiry) / wanted

    corridor = None if spec.walls is None else spec.walls.corridor
    breaks = market.pillars() + ([] if effort is None else [grading.breaks(spec, approach)])
    dates = [each.times for each in spec.dates]
    periods = cut(spec.today, spec.expiry, dates, breaks, spare=corridor is not None)
    accrual, share = _accrual_and_share(spec, market, periods)

    # Dividends alone leave mild kinks, and carry the values over to new nodes by themselves.
    events = any(not each.smooth and not each.moves for each in spec.dates)
    gradual = events or stretched or effort is not None or (sharp and spec.walls is not None)
    regrids = gradual and bool(breaks or not all(each.moves for each in spec.dates))
    first_steps = (steps * FIRST_STEPS if gradual else per_date) * (1 if effort is None else effort)
    graded = Grading.even(periods)
    if sharp or gradual:
        dated = grading.starts_sharply(spec, periods)
        if (surface := market.local_vol()) is not None and stretched:
            dated |= periods.start > jnp.asarray(surface.times)[0] - SAME_DATE
        graded = grading.zoom_early(periods, share, dated, first_steps / wanted, gradual)
    if effort is not None:
        graded = grading.zoom_before_dates(graded, spec, periods, approach, room)
    zoom = graded.zooms if len(graded.zooms) == 1 else graded.zooms[graded.grid]

    widening = jnp.ones(())
    if fits_corridor := corridor is not None and not stretched:
        # Both walls lie on nodes only if the spacing divides the corridor, so use fewer steps.
        usual = jnp.maximum(jnp.sqrt(3 * total(accrual.variance) / wanted), LEAST_SPACING)
        fitted = jnp.where(
            corridor < usual, usual, corridor / jnp.floor(jnp.maximum(corridor / usual, 1))
        )
        widening = lax.stop_gradient(fitted / usual)
    due = share * wanted * (zoom / widening) ** 2
    counts = jnp.maximum(jnp.ceil(due - 1e-6), 1)

    # With uneven steps, matching the kurtosis on average cancels the same error.
    variance = accrual.variance / counts
    natural = jnp.sqrt(3 * total(share * variance * zoom**2))
    spacing = fitted if fits_corridor else jnp.maximum(natural, LEAST_SPACING)
    drift = (accrual.rate - accrual.div_yield) / counts - variance / 4
    most_drift = _room_for_drift(variance, lax.stop_gradient(spacing) / zoom)
    follows = market.is_local() or spec.walls is not None or not spec.linear_tails
    carried, centre_offset, lowered = drift, jnp.zeros(len(counts)), jnp.zeros(())
    if not follows:
        deviation = jnp.sqrt(total(accrual.variance))
        most = MOST_CARRIED * room * graded.early * variance / jnp.maximum(deviation, 1e-150)
        carried = jnp.clip(drift + variance / 4, -most, most) - variance / 4
    carried = jnp.clip(carried, -most_drift, most_drift)
    if not follows:
        ends = _by_end_of_grid((carried + variance / 4) * counts, graded)
        towards = _towards_far_strike(spec, market, accrual, deviation)
        centre_offset = jnp.clip(ends + towards / zoom, -3 * room * deviation, 3 * room * deviation)
        lowered = -jnp.minimum(towards, 0)
    node_drift = (drift - carried) * counts * (not market.is_local())

    blur = jnp.minimum(natural / LEAST_SPACING, 1)
    # Where drift sweeps the boundary past the nodes, its premium is no longer a parabola.
    outrun = jnp.where(abs(drift) > 4 * most_drift, 4 * most_drift / abs(drift), 1)
    rounding = max(len(counts) - 2, 0)
    finer = math.ceil(bound * grading.EARLY_STEPS) + steps if gradual else 4 * per_date
    return Plan(
        periods=periods,
        counts=counts,
        due=due,
        usual_steps=_with_dates(spec, market, steps, per_date, lambda x: len(x) // 4, max),
        steps=bound + rounding,
        most=bound + rounding + finer + (len(counts) > 2),
        spacings=spacing / graded.zooms,
        grid=graded.grid,
        node_drift=node_drift,
        regrids=regrids,
        follows=follows,
        centre_offset=centre_offset,
        lowered=lowered,
        blur=jnp.maximum(blur, 1e-3),
        softness=jnp.maximum((blur * outrun) ** 2, 1e-30),
        roughness=roughness(
            spec, periods, due, accrual, lax.stop_gradient(spacing) / zoom, node_drift
        ),
    )


def _with_dates(
    spec: TreeSpec,
    market: Market,
    steps: int,
    per_date: int,
    count: Callable[[Array], Any],
    largest: Any,
    share: Any = 1,
) -> Any:
    """The steps with those that dates add, and at least one for each date and pillar."""
    # Dividends are seldom close together, and leave a kink only where they are exercised for.
    added = (
        steps + count(each.times) * (math.ceil(per_date / 4) if each.moves else per_date)
        for each in spec.dates
        if not each.smooth
    )
    lists = [each.times for each in spec.dates] + market.pillars()
    return largest(reduce(largest, added, steps) * share, sum(map(count, lists)))


def _wanted_steps(
    spec: TreeSpec, market: Market, steps: int, per_date: int, effort: Array | None
) -> Array:
    """Only the dates of this trade's own life count, so that padding a list moves no price."""

    def ahead(times: Array) -> Array:
        return is_ahead(times, spec.expiry).sum()

    share = _share_for_dividends(spec, market) * (1 if effort is None else effort)
    return _with_dates(spec, market, steps, per_date, ahead, jnp.maximum, share)


def _accrual_and_share(spec: TreeSpec, market: Market, periods: Periods) -> tuple[Accrual, Array]:
    """What accrues in each period, and its share of the steps: by variance, or by time if none."""
    start, end = lax.stop_gradient((periods.start, periods.end))
    accrual, least = market.accrual(start, end), 1e-14 * (end - start)
    if (surface := market.local_vol()) is not None:
        variance = accrual.variance * LOCAL_SHARE
        if is_stretched(spec, market):
            variance = surface.variance(start, end, jnp.log(spec.root)[None, None])[:, 0]
            # A period may have no vol at the money, and yet some elsewhere.
            least += 0.1 * total(variance) * (end - start) / jnp.maximum(end[-1], SAME_DATE)
        accrual = accrual._replace(variance=variance)
    clock = jnp.maximum(accrual.variance + least, 0)
    return accrual, clock / jnp.maximum(total(clock), 1e-300)


def _by_end_of_grid(growth: Array, graded: Grading) -> Array:
    """For each period, the growth from today until its grid next changes."""
    if len(graded.zooms) == 1:
        return jnp.broadcast_to(total(growth), growth.shape)
    changes = jnp.append(graded.grid[1:] != graded.grid[:-1], True)
    return next_marked(changes, sum_before(growth) + growth)


def _towards_far_strike(
    spec: TreeSpec, market: Market, accrual: Accrual, deviation: Array
) -> Array:
    """How far to move the band so that it holds a strike far out of the money, in log price.

    The paths that matter then run from the spot to the strike, and stray little beyond either.
    """
    if spec.paying_side is None or spec.anchor is None:
        return jnp.zeros(())
    side, strike, expiry = lax.stop_gradient((spec.paying_side, spec.anchor, spec.expiry))
    forward = spec.root * market.left_by_dividends(spec.root, expiry[None])[0]
    away = jnp.log(jnp.maximum(strike, 1e-300) / forward) - total(accrual.rate - accrual.div_yield)
    excess = jnp.clip(side * away - FAR_STRIKE * deviation, 0, 3 * deviation)
    # A sweep's band already reaches far above its lowest spot.
    return (jnp.minimum(side, 0) if spec.sweep else side) * excess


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


def _room_for_drift(variance: Array, spacing: Array) -> Array:
    """The drift per step that keeps the weights positive. The nodes drift by any more."""
    spread = jnp.clip(variance / spacing**2, 0, 1)
    limit = jnp.minimum(0.5 - jnp.sqrt(jnp.maximum(0.25 - spread, 0)), jnp.sqrt(1 - spread))
    return 0.9 * limit * spacing * jnp.exp(-spacing)
