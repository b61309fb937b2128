"""The tree of one asset: a band of equally spaced log prices that follows the forward.

Nodes that the spot is all but certain not to reach are left out, so that work grows as
steps^1.5 rather than steps^2 and every slice has the same shape.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.interpolation import LogGrid, interpolate
from jaxtree.core.nodes import Move, Nodes, Offer, TreeExtent, Walls, weighted_sum
from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.base import Tree, TreeSpec
from jaxtree.lattices.local_weights import chance_of_moving, linear_probabilities
from jaxtree.lattices.timeline import Periods, Timeline, row, sum_before, total
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Accrual, Market

# Whole vectors leave no remainder for the CPU to finish one node at a time.
VECTOR = 8


class Branching(NamedTuple):
    """How nodes branch, with one row per period.

    Branches are one spacing apart in log price. The lowest of two moves by `node_drift`, as does
    the middle one of three.
    """

    accrual: Accrual  # over one step
    node_drift: Array
    probabilities: tuple[Array, ...]  # lowest branch first
    grid: Array  # which of the tree's spacings is in force
    local_vol: LocalVol | None = None  # if given, it replaces the probabilities


class Step(NamedTuple):
    period: Array
    time: Array
    centre: Array  # the price at the middle node
    shift: Array  # where the lowest branch of a node lands, in nodes
    moving: Array | None  # under a local vol, each node's chance of an up or down move
    kind: Array
    entry: Array
    centre_before: Array | None  # just before its event, if events may lay the nodes out anew


class Band(Tree):
    """A slice has ghost nodes at each end, where the values continue linearly in the spot."""

    steps: Step
    final: Step
    valid: Array
    moves: Move  # one row per period
    tilts: tuple[Array, ...] | None  # what the weights gain per unit of `Step.moving`
    lengths: Array  # of each period
    grids: Array  # one per period
    spacings: Array  # one per grid
    ratios: Array  # (grids, nodes): each node's price over the centre's
    slopes: Array  # (grids, 2, places): distances in price from an edge node, in edge cells

    @classmethod
    def lay(
        cls,
        timeline: Timeline,
        branching: Branching,
        spacings: Array,
        half_width: int,
        origin: Array,
        centre_offset: Array,
        moves_grid: Array | None = None,
        valid: Array | bool = True,
        **fields: Any,
    ) -> Self:
        """Put a node on `origin` today, and the middle one about `centre_offset` above its forward.

        `centre_offset` is in log price, one per period, and changes only where the layout does.

        `moves_grid` marks the periods whose event carries the values over to a new layout.
        """
        periods, spread = timeline.periods, timeline.spread
        accrual, node_drift, probabilities, grids, local = branching
        ghosts = len(probabilities) - 1
        below = ghosts // 2
        spacing = spacings if len(spacings) == 1 else spacings[grids]

        # The middle node follows the forward by whole nodes, at most one branch each step.
        limits = -0.999 * below * spacing, 0.999 * spacing
        pull = lax.stop_gradient(jnp.clip(accrual.rate - accrual.div_yield - node_drift, *limits))
        target = spread(centre_offset) + timeline.accumulate(pull)
        drifted = timeline.accumulate(node_drift)

        def nearest(target: Array) -> Array:
            # The odd offset keeps symmetric trees away from ties, which rounding could flip.
            return jnp.floor(lax.stop_gradient(target / spread(spacing)) + 0.4863)

        middle = nearest(target)
        arrival = jnp.concatenate([middle[:1], middle[:-1]])
        before = None
        if moves_grid is not None:
            moved = jnp.roll(timeline.at_period_start(moves_grid), 1)
            arrival = jnp.where(moved, nearest(target + spread(pull)), arrival)
            reached = origin * jnp.exp(drifted + spread(node_drift) + arrival * spread(spacing))
            before = jnp.roll(reached, -1)
        width = -(-(2 * half_width + 1) // VECTOR) * VECTOR
        discount, moving, tilts = jnp.exp(-accrual.rate), None, None
        if local is not None:
            probabilities, gains, least = linear_probabilities(accrual, spacing)
            tilts = tuple(discount * gain for gain in gains)
            first = lax.stop_gradient(
                (centre_offset + sum_before(pull * timeline.counts)) / spacing
            )
            moving, fits = chance_of_moving(
                local, timeline, origin, spacing, least, first, middle, width
            )
        else:
            fits = total(reduce(jnp.add, [1 - (p > -1e-12) for p in probabilities])) == 0
        steps = Step(
            moving=moving,
            period=timeline.period,
            time=timeline.times,
            centre=origin * jnp.exp(drifted + middle * spread(spacing)),
            shift=(middle - arrival - below).astype(int),
            kind=timeline.at_period_start(periods.kind),
            entry=timeline.at_period_start(periods.entry),
            centre_before=before,
        )
        moves = Move(
            interest=-jnp.expm1(-accrual.rate),
            payout=-jnp.expm1(-accrual.div_yield),
            factors=tuple(jnp.exp(node_drift + spacing * (k - below)) for k in range(ghosts + 1)),
            weights=tuple(discount * probability for probability in probabilities),
        )
        # A ghost's branches reach from 2 ghosts below to 2 ghosts above an edge node.
        reach = spacings[:, None, None] * np.arange(-2 * ghosts, 2 * ghosts + 1)
        inward = spacings[:, None, None] * np.array([[1], [-1]])
        return cls(
            steps=jax.tree.map(lambda rows: rows[1:], steps),
            final=jax.tree.map(lambda rows: rows[0], steps),
            valid=jnp.logical_and(fits, valid),
            tilts=tilts,
            moves=moves,
            lengths=periods.length,
            grids=grids,
            spacings=spacings,
            ratios=jnp.exp(spacings[:, None] * (np.arange(width) - width // 2)),
            slopes=jnp.expm1(reach) / jnp.expm1(inward),
            **fields,
        )

    @property
    def width(self) -> int:
        return self.ratios.shape[-1]

    @property
    def ghosts(self) -> int:
        return len(self.moves.weights) - 1

    def grid(self, step: Step) -> Array:
        return row(self.grids, step.period)

    def log_grid(self, step: Step) -> LogGrid:
        return LogGrid(step.centre, row(self.spacings, self.grid(step)), self.width)

    def move(self, step: Step) -> Move:
        move = jax.tree.map(lambda rows: row(rows, step.period), self.moves)
        if self.tilts is None or step.moving is None:
            return move
        pairs = zip(move.weights, self.tilts, strict=True)
        return move._replace(
            weights=tuple(w + row(tilt, step.period) * step.moving for w, tilt in pairs)
        )

    def nodes(self, step: Step, passed: dict[str, Array]) -> Nodes:
        spots = row(self.ratios, self.grid(step)) * step.centre
        return Nodes(step.time, spots, self.move(step), passed)

    def points(self, nodes: Nodes, spots: Array) -> Nodes:
        weights = tuple(w[self.width // 2] if w.ndim else w for w in nodes.move.weights)
        return Nodes(nodes.time, spots, nodes.move._replace(weights=weights), nodes.passed)

    def before(self, step: Step) -> Step:
        if step.centre_before is None:
            return step
        return step._replace(centre=step.centre_before, period=step.period - 1)

    def takes_time(self, step: Step) -> Array:
        return row(self.lengths, step.period) > SAME_DATE

    def reread(self, values: Array, step: Step, spots: Array, walls: Walls | None) -> Array:
        return interpolate(self.log_grid(step), values, spots, walls, extend=True)

    def highest_spot(self, spec: TreeSpec) -> Array:
        return spec.root

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:
        def envelope(times: Array, deviations: float) -> tuple[Array, Array]:
            spread = jnp.exp(deviations * jnp.sqrt(market.accrual(jnp.zeros(()), times).variance))
            # Cash dividends take more of a low spot, and less of a high one.
            ends = (spec.root, 1 / spread), (self.highest_spot(spec), spread)
            low, high = (
                spot
                * move
                * market.growth(times)
                * market.left_by_dividends(spot * jnp.sqrt(move.min() * move.max()), times)
                for spot, move in ends
            )
            return lax.stop_gradient((low, high))

        # A binomial tree's nodes fall between those of the step before.
        interleave = 3 - self.ghosts
        spacing = lax.stop_gradient(self.spacings[0]) / interleave
        return TreeExtent(envelope, self.width * interleave, spacing, 1.0, spec.sweep, smooth=False)

    def successors(self, later: Array, step: Step) -> Sequence[Array] | None:
        start = self.ghosts + step.shift
        return [_window(later, start + k, self.width) for k in range(self.ghosts + 1)]

    def store_flat(self, values: Array, spare: Array | None = None) -> Array:
        if spare is None:
            return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(self.ghosts,) * 2], "edge")
        return lax.dynamic_update_slice_in_dim(spare, values, self.ghosts, -1)

    def expectation(self, later: Array, step: Step) -> Array:
        return _weigh(self.move(step).weights, later, self.ghosts + step.shift, self.width)

    def _edges(self, stored: Array) -> list[tuple[Array, Array]]:
        """At each end, the value on the edge node and its change to the next node inward."""
        low, high = self.ghosts, self.ghosts + self.width - 1
        pairs = [
            (stored[..., a : a + 1], stored[..., b : b + 1])
            for a, b in ((low, low + 1), (high, high - 1))
        ]
        return [(edge, inner - edge) for edge, inner in pairs]

    def store(self, values: Array, step: Step) -> Array:
        ghosts = self.ghosts
        (low, rise), (high, fall) = self._edges(
            jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(ghosts, ghosts)])
        )
        under, over = row(self.slopes, self.grid(step))
        parts = (
            low + rise * under[ghosts : 2 * ghosts],
            values,
            high + fall * over[2 * ghosts + 1 : 3 * ghosts + 1],
        )
        return jnp.concatenate(parts, -1)

    def overwrite(self, spare: Array, values: Array, later: Array, step: Step) -> Array:
        # Ghosts are rolled back from the later slice: reading the new one would make XLA copy it.
        ghosts = self.ghosts
        stored = self.store_flat(values, spare)
        ends = zip(self._edges(later), row(self.slopes, self.grid(step)), (0, -1), strict=True)
        for (edge, change), slopes, end in ends:
            weights = [w[end] if w.ndim else w for w in self.move(step).weights]
            start, place = (2 * ghosts + 1, ghosts + self.width) if end else (ghosts, 0)
            ghost = sum(weights) * edge + change * _weigh(
                weights, slopes, start + step.shift, ghosts
            )
            stored = lax.dynamic_update_slice_in_dim(stored, ghost.astype(stored.dtype), place, -1)
        return stored

    def values(self, stored: Array) -> Array:
        return stored[..., self.ghosts : -self.ghosts]

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        """The middle node's value, with the slope and curvature of a parabola through it.

        The other two points are what the tree would give from neighbouring spots. A trinomial
        tree skips a node, since with little weight in the middle it is two interleaved trees.
        """
        middle, skip = self.width // 2, self.ghosts
        low, centre, high = (values[..., middle + k, None] for k in (-skip, 0, skip))
        down, up = jnp.expm1(-skip * self.spacings[0]), jnp.expm1(skip * self.spacings[0])
        under, over = (low - centre) / down, (high - centre) / up
        move = spots / self.first.centre - 1
        return centre + move * (over + (move - up) * (over - under) / (up - down))


def _window(values: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, size, -1, allow_negative_indices=False)


def _weigh(weights: Sequence[Array], values: Array, start: Array, size: int) -> Array:
    return weighted_sum(weights, [_window(values, start + k, size) for k in range(len(weights))])


def follow_dividends(
    spec: TreeSpec, market: Market, periods: Periods
) -> tuple[Array, Array | None]:
    """Each period's `centre_offset` and `moves_grid`, for a band that drops with each dividend."""
    moving = [periods.kind == kind for kind, dates in enumerate(spec.dates, 1) if dates.moves]
    if not moving:
        return jnp.zeros(len(periods.kind)), None
    centre_offset = jnp.log(market.left_by_dividends(spec.root, periods.start))
    return lax.stop_gradient(centre_offset), reduce(jnp.logical_or, moving)
