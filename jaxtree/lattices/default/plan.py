"""Where the default lattice puts its steps and nodes. Only barrier levels carry a derivative."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.band_layout import left_by_dividends
from jaxtree.lattices.default import grading
from jaxtree.lattices.default.budget import Budget, Steps
from jaxtree.lattices.default.grading import Grading
from jaxtree.lattices.default.placement import Placement, place_band
from jaxtree.lattices.default.roughness import roughness
from jaxtree.lattices.default.shared_nodes import VolsMet
from jaxtree.lattices.default.survey import Peak, reach_of_payoff
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import Periods, cut, total
from jaxtree.markets.market import Accrual, Market

# The spacing when there is no vol. Any smaller, and rounding would show in gamma.
LEAST_SPACING = 4e-6

# The time before a first barrier or exercise date, or a change of local vol, gets this share.
FIRST_STEPS = 1 / 4


class Plan(NamedTuple):
    """What the two trees share. Counts and spacings are those of the coarse one."""

    periods: Periods
    whole: Accrual  # over each period, with its derivatives
    life: Accrual
    deviation: Array
    left: Array | None  # see `left_by_dividends`
    peak: Peak | None
    anchor: Array | None  # the price to put a node on
    counts: Array
    due: Array  # the counts before they were rounded up
    usual_steps: int  # what `steps` would be for lists that are a quarter full
    steps: int  # a bound on how many steps of the main grid fill the life
    most: int  # a bound on the sum of the counts
    spacings: Array  # one for each grid; the main one comes first
    zoom: Array  # see `Grading.zoom`
    grid: Array
    regrids: bool  # whether the grid may change other than at a dividend
    placement: Placement
    kernel_scale: Array
    gain_scale: Array
    roughness: Array  # see `Tree.roughness`


def make_plan(spec: TreeSpec, market: Market, steps: Steps) -> Plan:
    """With an `effort`, the main grid takes only that share of the steps, and the nodes that this
    leaves to spare go to finer grids before each date."""
    fixed, expiry, effort = *lax.stop_gradient((market, spec.expiry)), steps.effort
    deviation = fixed.deviation(spec.root, expiry)
    reach = spec.payoff_at and reach_of_payoff(spec, spec.root * fixed.growth(expiry), deviation)
    budget = Budget.of(spec, fixed, steps, reach)
    room = jnp.ones(()) if effort is None else jnp.floor(effort**-0.5 + 1e-9)
    approach = expiry / budget.wanted

    corridor = None if spec.walls is None else spec.walls.corridor
    breaks = fixed.pillars() + ([] if effort is None else [grading.breaks(spec, approach)])
    dates = [each.times for each in spec.dates]
    periods = cut(spec.today, spec.expiry, dates, breaks, spare=corridor is not None)
    whole = market.accrual(periods.start, periods.end)
    accrual, share = _accrual_and_share(spec, fixed, periods, lax.stop_gradient(whole))

    gradual = effort is not None or _needs_gradual_zoom(spec, fixed)
    first_steps = steps.count * FIRST_STEPS if gradual else budget.per_date
    first_share = first_steps * (1 if effort is None else effort) / budget.wanted
    graded = _graded_early(spec, fixed, periods, share, first_share, gradual)
    if effort is not None:
        graded = grading.zoom_before_dates(graded, spec, periods, approach, room)

    corridor = None if fixed.is_local() else corridor
    mesh = _mesh(accrual, share, budget.wanted, graded.zoom, corridor)
    own_spacing = lax.stop_gradient(mesh.spacing) / graded.zoom
    left, peak = left_by_dividends(spec, fixed, periods), Peak.of(spec, deviation)
    placement = place_band(spec, fixed, accrual, left, mesh.counts, own_spacing, graded, room)

    rounding = max(len(mesh.counts) - 2, 0)
    finer = 4 * budget.most_per_date
    if gradual:
        finer = math.ceil(budget.most * grading.EARLY_STEPS) + steps.room
    return Plan(
        periods=periods,
        whole=whole,
        life=jax.tree.map(total, lax.stop_gradient(whole)),
        deviation=deviation,
        left=left,
        peak=peak,
        anchor=_anchor(spec, peak),
        counts=mesh.counts,
        due=mesh.due,
        usual_steps=budget.usual,
        steps=budget.most + rounding,
        most=budget.most + rounding + finer + (len(mesh.counts) > 2),
        spacings=mesh.spacing / graded.zooms,
        zoom=graded.zoom,
        grid=graded.grid,
        regrids=gradual and bool(breaks or not all(each.moves for each in spec.dates)),
        placement=placement,
        kernel_scale=jnp.maximum(mesh.diffusing, 1e-3),
        gain_scale=jnp.maximum((mesh.diffusing * placement.keeping_up) ** 2, 1e-30),
        roughness=roughness(spec, periods, mesh.due, accrual, own_spacing, placement.node_drift),
    )


def _anchor(spec: TreeSpec, peak: Peak | None) -> Array | None:
    """Smoothing sees to a payoff's kinks wherever they lie, so a peak of the offer comes first."""
    anchor = lax.stop_gradient(spec.anchor)
    if peak is None:
        return anchor
    return jnp.where(peak.found, peak.level, 0 if anchor is None else anchor)


def _needs_gradual_zoom(spec: TreeSpec, market: Market) -> bool:
    """Dividends alone leave mild kinks, and carry the values over to new nodes by themselves."""
    sharp = (each for each in spec.dates if not each.smooth)
    return market.is_local() or any(not each.moves or spec.walls is not None for each in sharp)


def _graded_early(
    spec: TreeSpec, market: Market, periods: Periods, share: Array, least: Array, gradual: bool
) -> Grading:
    if not gradual and all(each.smooth for each in spec.dates):
        return Grading.even(periods)
    dated = grading.starts_sharply(spec, periods)
    for times in market.dynamics.pillars() if market.is_local() else ():
        dated |= periods.start > jnp.asarray(times)[0] - SAME_DATE
    return grading.zoom_early(periods, share, dated, least, gradual)


class _Mesh(NamedTuple):
    due: Array
    counts: Array
    spacing: Array  # of the main grid
    diffusing: Array  # below 1 where there is too little vol for even the least spacing


def _mesh(
    accrual: Accrual, share: Array, steps: Array, zoom: Array, corridor: Array | None
) -> _Mesh:
    """Each period's steps, and the spacing σ√(3 dt) that goes with them."""
    widening = jnp.ones(())
    if corridor is not None:
        # Both walls lie on nodes only if the spacing divides the corridor, so use fewer steps.
        usual = jnp.maximum(jnp.sqrt(3 * total(accrual.variance) / steps), LEAST_SPACING)
        fitted = jnp.where(
            corridor < usual, usual, corridor / jnp.floor(jnp.maximum(corridor / usual, 1))
        )
        widening = lax.stop_gradient(fitted / usual)
    due = share * steps * (zoom / widening) ** 2
    counts = jnp.maximum(jnp.ceil(due - 1e-6), 1)
    if corridor is not None:
        counts = _rounded_both_ways(due, share / zoom**2, counts)
    # With uneven steps, matching the kurtosis on average cancels the same error.
    natural = jnp.sqrt(3 * total(share * (accrual.variance / counts) * zoom**2))
    spacing = jnp.maximum(natural, LEAST_SPACING) if corridor is None else fitted
    return _Mesh(due, counts, spacing, jnp.minimum(natural / LEAST_SPACING, 1))


def _rounded_both_ways(due: Array, share: Array, most: Array) -> Array:
    """Counts whose steps have, on average, the variance that is due for a fixed spacing.

    Each period makes up what it can of the earlier ones' shortfall. Its `share` of the error is
    less on closer nodes.
    """

    def rounded(short: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        due, share, most = period
        wanted = due * share / jnp.maximum(share + short, 1e-300)
        count = jnp.clip(jnp.round(wanted), jnp.maximum(jnp.ceil(0.7 * due), 1), most)
        return short + share * (1 - due / count), count

    return lax.scan(rounded, jnp.zeros(()), lax.stop_gradient((due, share, most)))[1]


def _accrual_and_share(
    spec: TreeSpec, market: Market, periods: Periods, accrual: Accrual
) -> tuple[Accrual, Array]:
    """What accrues in each period, and its share of the steps: by variance, or by time if none."""
    start, end = lax.stop_gradient((periods.start, periods.end))
    least = 1e-14 * (end - start)
    if (surface := market.local_vol()) is not None:
        variance = surface.local_variance(start, end, jnp.log(spec.root)[None, None])[:, 0]
        # A period may have no vol at the money, and yet some elsewhere.
        least += 0.1 * total(variance) * (end - start) / jnp.maximum(end[-1], SAME_DATE)
        accrual = accrual._replace(variance=variance)
    clock = jnp.maximum(accrual.variance + least, 0)
    if surface is not None and spec.has_ladder:
        clock = VolsMet.of(surface, periods, spec).quickened(clock)
    return accrual, clock / jnp.maximum(total(clock), 1e-300)
