"""The default lattice under a local vol. Each period has its own nodes, spaced by its vol."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.interpolation import PriceGrid, interpolate, take
from jaxtree.core.nodes import Move, Offer, TreeExtent, Walls
from jaxtree.core.slicing import computed_once
from jaxtree.core.terms import SAME_DATE, with_fields
from jaxtree.lattices.band import Step
from jaxtree.lattices.band_layout import Period, edge_slopes, whole_vectors
from jaxtree.lattices.default.grading import moves_spot
from jaxtree.lattices.default.placement import MOST_CARRIED
from jaxtree.lattices.default.plan import LEAST_SPACING, Plan
from jaxtree.lattices.default.shared_nodes import FULLEST, VolsMet
from jaxtree.lattices.default.tree import (
    Reach,
    SmoothBand,
    branch_probabilities,
    common_fields,
    root_moments,
)
from jaxtree.lattices.default.vol_spacing import VolSpacing
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import Periods, next_marked, running_sum
from jaxtree.markets.market import Accrual, Market

# Where earlier vols were higher, the band keeps at least this share of its usual reach.
LEAST_REACH = 0.75


class StretchedBand(SmoothBand):
    """Its `ratios` are the prices themselves, and its weights differ from node to node."""

    widths: Array  # (periods, nodes): of each node's cell, in log price
    knots: Array  # of the local vol, in log price
    kinks: Array  # at each, by how much the slope of log gamma jumps today
    ladder: tuple[VolSpacing, Array] | None  # if all periods share their nodes: with their spacing

    def during(self, period: Array | int) -> Self:
        return with_fields(super().during(period), widths=self.row(self.widths, period))

    def log_grid(self, step: Step) -> PriceGrid:
        return PriceGrid(self.row(self.ratios, self.grid(step)))

    def spacing(self, step: Step) -> Array:
        return self.row(self.widths, step.period)

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        """σ² times gamma is smooth, so gamma has a kink at each knot, which no polynomial has.

        A cubic spline with those kinks shows what the polynomial misses, and that is put back.
        """
        grid = self.log_grid(self.first)
        read = super().read(values, spots, offers, walls)

        def spline(prices: Array) -> Array:
            def add(total: Array, knot: tuple[Array, Array]) -> tuple[Array, None]:
                return total + knot[1] / 6 * jnp.maximum(at - knot[0], 0) ** 3, None

            at = jnp.log(prices)
            return lax.scan(add, 0 * at, (self.knots, self.kinks))[0]

        missed = spline(spots) - interpolate(grid, spline(grid.prices), spots, walls)
        slopes = jnp.diff(lax.stop_gradient(values)) / jnp.diff(grid.prices)
        bends = 2 * jnp.diff(slopes) / (grid.prices[2:] - grid.prices[:-2]) * grid.prices[1:-1] ** 2
        place = jnp.clip(grid.locate(spots) - 1, 0, grid.width - 4)
        low, high = (take(bends, place.astype(int) + k) for k in (0, 1))
        # Beside a wall or an exercise boundary the bend is not gamma's, so take the lesser.
        convexity = jnp.where(abs(low) < abs(high), low, high)
        held = True if offers is None else read > offers[1].value
        return read + jnp.where(held, convexity * missed, 0)

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:  # type: ignore[override]
        surface, plain = market.local_vol(), super().extent(spec, market)
        assert surface is not None

        def envelope(times: Array, deviations: float) -> tuple[Array, Array]:
            """Walk out from the forward, at the vol of each price on the way."""
            today, parts = jnp.zeros_like(times), 8

            def walk(ends: Array, _: None) -> tuple[Array, None]:
                spread = jnp.sqrt(surface.local_variance(today, times, ends))
                return ends + deviations / parts * np.array([-1, 1]) * spread, None

            forwards = jnp.log(jnp.stack(plain.envelope(times, 0.0), 1))
            low, high = jnp.exp(lax.scan(walk, forwards, length=parts)[0]).T
            return lax.stop_gradient((low, high))

        if self.ladder is None:
            return plain._replace(envelope=envelope)
        scale, spacing = self.ladder
        return plain._replace(envelope=envelope, spacing=spacing, scale=scale)


def builder(
    plan: Plan, spec: TreeSpec, market: Market, fineness: float
) -> Callable[[Array | int], StretchedBand]:
    """From how many steps to take for each of the plan's, to the tree."""
    surface, periods = market.local_vol(), plan.periods
    assert surface is not None
    index = jnp.arange(len(plan.counts))
    # A period of no length keeps the nodes of the one before it.
    takes_time = (periods.length > SAME_DATE) | (index == 0)
    grid = next_marked(takes_time[::-1], index[::-1])[::-1]
    shared = None
    if spec.has_ladder:
        shared = _shared_spacing(plan, spec, lax.stop_gradient(market))
        spacing = jax.vmap(shared.zoomed)(jnp.broadcast_to(plan.zoom, index.shape)[grid])
    else:
        spacing = jax.tree.map(lambda x: x[grid], _vol_spacing(plan, lax.stop_gradient(market)))
    place_of, log_price_of = jax.vmap(VolSpacing.place), jax.vmap(VolSpacing.log_price)

    def places(prices: Array) -> Array:
        return place_of(spacing, jnp.broadcast_to(jnp.log(prices), index.shape))

    origin, unit = _origin_and_unit(spec, plan.anchor, places)
    # Nodes that are widened to fit a corridor take longer steps, so that the kurtosis still fits.
    plan = plan._replace(
        counts=jnp.maximum(jnp.round(plan.counts / lax.stop_gradient(unit) ** 2), 1)
    )
    frozen, (start, end) = lax.stop_gradient((market, (periods.start[grid], periods.end[grid])))
    forward = spec.root * frozen.growth(end) * frozen.left_by_dividends(spec.root, start)
    whole, middle = plan.whole, places(forward)
    regrids = takes_time & (index > 0) & ~moves_spot(spec, periods)
    kinks = -2 * lax.stop_gradient(surface.kinks())

    def build(split: Array | int) -> StretchedBand:
        reach = Reach.of(plan, spec, market, split)
        width, counts = whole_vectors(reach.half_width), (plan.counts * split).astype(int)
        cell, window = unit / jnp.sqrt(1.0 * split), reach.spare / math.sqrt(reach.room)
        centre = jnp.round(lax.stop_gradient((middle + window - origin) / cell))
        nodes = centre[:, None] + np.arange(-1, width + 1) - width // 2
        log_prices = computed_once(log_price_of(spacing, origin[:, None] + cell[:, None] * nodes))
        under, over = _gaps(log_prices)
        widths, log_prices = (under + over) / 2, log_prices[:, 1:-1]
        step = Accrual(*(each[:, None] / counts[:, None] for each in whole))
        halfway = log_prices + (step.rate - step.div_yield) / 2
        variance = (
            surface.local_variance(periods.start, periods.end, halfway, widths) / counts[:, None]
        )
        step = step._replace(variance=_along_step(variance, widths))
        if shared is not None:
            step = step._replace(variance=jnp.minimum(step.variance, FULLEST * under * over))
        probabilities, raised = _probabilities(step, under, over)
        move = Move(
            years=periods.length / counts,
            interest=-jnp.expm1(-step.rate[:, 0]),
            payout=-jnp.expm1(-step.div_yield[:, 0]),
            factors=(jnp.exp(-under), jnp.ones(len(index)), jnp.exp(over)),
            weights=tuple(computed_once(jnp.exp(-step.rate) * p) for p in probabilities),
        )
        table = _period_table(periods, counts, widths[:, width // 2], move)
        highest = log_price_of(spacing, middle + 2 * window) - jnp.log(forward)
        return StretchedBand(
            valid=(running_sum(1 - (probabilities[1] >= 0))[-1] == 0).all(),
            periods=table,
            spacings=table.spacing[::-1],
            ratios=computed_once(jnp.exp(log_prices)),
            slopes=edge_slopes(jnp.stack([under[:, 0], over[:, -1]], 1), 2),
            chances=None,
            most=reach.most,
            widths=lax.stop_gradient(widths),
            knots=surface.knots(),
            kinks=jnp.clip(kinks, -1 / spacing.spacings[0, 1:], 1 / spacing.spacings[0, 1:]),
            ladder=None if shared is None else (shared, cell[0]),
            regridding=regrids,
            rough=jnp.maximum(plan.roughness, raised[:, width // 2].any()),
            served=spec.root * jnp.exp(lax.stop_gradient(highest).min()),
            fineness=fineness,
            **common_fields(plan, spec, split),
        )

    return build


def _gaps(log_prices: Array) -> tuple[Array, Array]:
    """From each node but the outermost to the one under it, and to the one over it."""
    gaps = computed_once(jnp.diff(log_prices))
    under, over = gaps[:, :-1], gaps[:, 1:]
    # A ghost lies as far out as the next node lies in.
    return under.at[:, 0].set(over[:, 0]), over.at[:, -1].set(under[:, -1])


def _period_table(periods: Periods, counts: Array, spacing: Array, move: Move) -> Period:
    """Each period is its own grid, whose nodes stand still."""
    ones = jnp.ones(len(counts))
    return Period(
        start=periods.start,
        steps=counts,
        takes_time=periods.length > SAME_DATE,
        kind=periods.kind,
        entry=periods.entry,
        grid=jnp.arange(len(counts)),
        spacing=spacing,
        base=ones,
        node_drift=0 * ones,
        target=0 * ones,
        pull=None,
        centre_before=ones,
        move=move,
        tilts=None,
        first_chance=None,
    )


def _vol_spacing(plan: Plan, market: Market) -> VolSpacing:
    """σ √(3 dt), or more if the band would otherwise not reach as far as the spot may have gone."""
    surface, (start, end) = market.local_vol(), lax.stop_gradient(plan.periods[:2])
    assert surface is not None
    knots = surface.knots()
    variance = surface.local_variance(start, end, knots[None])
    accrual = lax.stop_gradient(plan.whole)
    drift = abs(accrual.rate - accrual.div_yield)
    steps = jnp.where(plan.due > 1, plan.counts, plan.due + 1e-300)
    natural = jnp.sqrt(3 * variance / steps[:, None])
    spread = jnp.maximum(jnp.sqrt(running_sum(variance)), drift[:, None] / MOST_CARRIED)
    least = jnp.maximum(1.5 * drift / plan.counts, LEAST_SPACING)[:, None]
    spacings = jnp.maximum(
        jnp.maximum(natural, LEAST_REACH * spread * math.sqrt(3 / plan.steps)), least
    )
    return jax.vmap(VolSpacing.at_least, (None, 0))(knots, spacings)


def _shared_spacing(plan: Plan, spec: TreeSpec, market: Market) -> VolSpacing:
    """That of the main grid."""
    surface, zoom = market.local_vol(), plan.zoom
    assert surface is not None
    drift = lax.stop_gradient(abs(plan.whole.rate - plan.whole.div_yield)) * zoom / plan.counts
    least = jnp.maximum(1.5 * drift.max(), LEAST_SPACING)
    met = VolsMet.of(surface, plan.periods, spec)
    return met.spacing(plan.due / zoom**2, plan.counts / zoom**2, least)


def _origin_and_unit(
    spec: TreeSpec, anchor: Array | None, places: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """For each period, the place of one node, and how many places apart the coarse tree's lie."""
    if (walls := spec.walls) is None:
        anchor = spec.root if anchor is None else anchor
        origin = places(jnp.where(anchor > 0, anchor, spec.root))
        return origin, jnp.ones_like(origin)
    origin = places(walls.level)
    if walls.upper is None or walls.corridor is None:
        return origin, jnp.ones_like(origin)
    corridor = places(walls.upper) - origin
    return origin, jnp.where(corridor < 1, 1, corridor / jnp.floor(jnp.maximum(corridor, 1)))


def _along_step(variance: Array, widths: Array) -> Array:
    """A step meets the vols on both sides of its node, which adds dt² σ² σ'² / 2."""
    # Between two dates that differ only by rounding, the variance may be just below zero.
    spread = jnp.sqrt(jnp.maximum(variance, 1e-300))
    slope = jnp.pad(spread[:, 2:] - spread[:, :-2], [(0, 0), (1, 1)]) / (2 * widths)
    return variance * (1 + slope**2 / 2)


def _probabilities(step: Accrual, under: Array, over: Array) -> tuple[tuple[Array, ...], Array]:
    """Those of each branch, and where the variance was raised to keep them positive."""
    rise, fall = jnp.expm1(over / 2), jnp.expm1(-under / 2)
    growth, square = jnp.expm1(step.rate - step.div_yield), root_moments(step, 0.0)[1]
    least = jnp.maximum(growth * rise / (2 + rise), growth * fall / (2 + fall))
    raised = square < least
    square = computed_once(jnp.where(raised, least, square))
    return branch_probabilities((growth - square) / 2, square, rise, fall), raised
