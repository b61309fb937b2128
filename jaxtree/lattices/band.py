"""The tree of one asset: a band of equally spaced log prices that keeps near the forward.

Nodes that the spot is all but certain not to reach are left out, so that work grows as
steps^1.5 rather than steps^2 and every slice has the same shape.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.interpolation import Grid, LogGrid, interpolate
from jaxtree.core.nodes import Move, Nodes, Offer, TreeExtent, Walls, weighted_sum
from jaxtree.core.slicing import computed_once, read_run, write
from jaxtree.core.terms import with_fields
from jaxtree.lattices.band_layout import Layout, Period, nearest_node
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import places, row
from jaxtree.lattices.tree import BranchingTree, Passed, PeriodicTree, Place, StepRules
from jaxtree.markets.market import Market


class Step(NamedTuple):
    period: Array
    place: Array  # how many steps of its period come before it
    time: Array
    centre: Array  # the price at the middle node
    shift: Array | None  # where the lowest branch of a node lands, in nodes; None for one below
    moving: Array | None  # under a local vol, each node's chance of an up or down move
    kind: Array
    entry: Array
    centre_before: Array | None  # just before its event, if events may lay the nodes out anew


class Position(NamedTuple):
    """Where the band lies at the start of a step."""

    middle: Array  # which node is in the middle, counted from the period's base
    centre: Array
    shift: Array | None


class Band(BranchingTree[Step], PeriodicTree[Step]):
    """A slice has ghost nodes at each end, where the values continue linearly in the spot."""

    valid: Array
    periods: Period  # one row each
    spacings: Array  # one per grid
    ratios: Array  # (grids, nodes): each node's price over the centre's
    slopes: Array  # (grids, 2, places): distances in price from an edge node, in edge cells
    chances: Array | None  # under a local vol, a table of `Step.moving` for each period
    most: int = eqx.field(static=True)  # a bound on the steps, but for those of a spare period
    # Whether it is `during` a period. Its tables then have no axis of periods or of grids.
    one_period: bool = eqx.field(static=True, default=False, kw_only=True)
    # Whether its periods are single steps, which are quicker as a list than as counted runs.
    listed: bool = eqx.field(static=True, default=False, kw_only=True)
    path: Position | None = eqx.field(default=None, kw_only=True)  # for each step of one period

    @classmethod
    def on(cls, layout: Layout, valid: Array | bool = True, **fields: Any) -> Self:
        tables = layout._replace(valid=jnp.logical_and(layout.valid, valid))
        return cls(**tables._asdict(), **fields)

    def row(self, table: Array, index: Array | int) -> Array:
        """Of a table that has one for each period, or for each grid."""
        return table if self.one_period else row(table, index)

    def during(self, period: Array | int) -> Self:
        if self.one_period:
            return self
        own = self._period(period)
        ratios, slopes = (row(table, own.grid) for table in (self.ratios, self.slopes))
        return with_fields(self, periods=own, ratios=ratios, slopes=slopes, one_period=True)

    def _period(self, period: Array | int) -> Period:
        return jax.tree.map(lambda rows: self.row(rows, period), self.periods)

    def in_turn(self, period: Array | int, rules: StepRules) -> Self:
        band = self.during(period)
        if self.periods.pull is None or len(self.kinds) > 2:
            return band
        # A band that moves is quicker with its path laid out, unless each period must do that anew.
        return with_fields(band, path=band._position(band.periods, jnp.arange(self.most)))

    def _position(self, period: Period, place: Array | int) -> Position:
        if self.path is not None:
            return jax.tree.map(lambda rows: row(rows, jnp.asarray(place)), self.path)
        if period.pull is None:
            middle, shift = nearest_node(period.target), None
        else:
            middle, arrival = (
                nearest_node(period.target + (place + k) * period.pull) for k in (0, 1)
            )
            shift = (middle - arrival - self.ghosts // 2).astype(int)
        centre = period.base * jnp.exp(place * period.node_drift + middle * period.spacing)
        return Position(middle, centre, shift)

    def step_at(self, period: Array | int, place: Array | int) -> Step:
        own = self._period(period)
        middle, centre, shift = self._position(own, place)
        moving = None
        if self.chances is not None and own.first_chance is not None:
            moving = read_run(self.chances, (own.first_chance + middle).astype(int), self.width)
        return Step(
            period=jnp.asarray(period),
            place=jnp.asarray(place),
            time=own.start + place * own.move.years,
            centre=centre,
            shift=shift,
            moving=moving,
            kind=own.kind * (place == 0),
            entry=own.entry,
            centre_before=own.centre_before,
        )

    def earlier(self, step: Step) -> Step:
        if step.shift is not None:
            return self.step_at(step.period, step.place - 1)
        own, place = self._period(step.period), step.place - 1
        # A product is cheaper than the exponential, and as exact to 1e-13.
        centre = step.centre * (1 / own.move.factors[self.ghosts // 2])
        return step._replace(place=place, time=own.start + place * own.move.years, centre=centre)

    @property
    def kinds(self) -> Array:
        return self.periods.kind

    @property
    def counts(self) -> Array | None:
        """A period with no time and no event needs no step."""
        needed = self.periods.takes_time | (self.kinds > 0)
        return None if self.listed else needed * self.periods.steps

    @property  # type: ignore[misc]
    def steps(self) -> Step:  # type: ignore[override]
        index, place = places(self.periods.steps, self.most)
        return jax.vmap(self.step_at)(index[1:], place[1:])

    @property
    def first(self) -> Step:
        return self.step_at(0, 0)

    @property  # type: ignore[misc]
    def final(self) -> Step:  # type: ignore[override]
        return self.step_at(len(self.kinds) - 1, self.periods.steps[-1])

    @property
    def width(self) -> int:
        return self.ratios.shape[-1]

    @property
    def ghosts(self) -> int:
        return len(self.periods.move.weights) - 1

    @property
    def margin(self) -> int:
        """How many entries of a slice lie beyond its nodes at each end: at least its ghosts."""
        return self.ghosts

    def grid(self, step: Step) -> Array:
        return self.row(self.periods.grid, step.period)

    def log_grid(self, step: Step) -> Grid:
        return LogGrid(step.centre, self.row(self.periods.spacing, step.period), self.width)

    def move(self, step: Step) -> Move:
        move, tilts = jax.tree.map(
            lambda rows: self.row(rows, step.period), (self.periods.move, self.periods.tilts)
        )
        if tilts is None or step.moving is None:
            return move
        pairs = zip(move.weights, tilts, strict=True)
        return move._replace(weights=tuple(w + tilt * step.moving for w, tilt in pairs))

    def spots(self, step: Step) -> Array:
        return self.row(self.ratios, self.grid(step)) * step.centre

    def nodes(self, step: Step, passed: Passed) -> Nodes:
        return Nodes(step.time, self.spots(step), self.move(step), passed)

    def points(self, nodes: Nodes, spots: Array) -> Nodes:
        move = jax.tree.map(lambda x: x[self.width // 2] if x.ndim else x, nodes.move)
        return Nodes(nodes.time, spots, move, nodes.passed)

    def before(self, step: Step) -> Place[Step] | None:
        if step.centre_before is None:
            return None
        period = step.period - 1
        moved = step._replace(centre=step.centre_before, period=period, centre_before=None)
        return Place(self.during(period), moved)

    def takes_time(self, step: Step) -> Array:
        return self.row(self.periods.takes_time, step.period)

    def reread(self, values: Array, step: Step, spots: Array, walls: Walls | None) -> Array:
        return interpolate(self.log_grid(step), values, spots, walls, extend=True)

    def at_zero(self, values: Array, step: Step) -> Array:
        """The values at a spot of zero, on the line through the two lowest nodes."""
        lowest, grid = values[..., :1], self.log_grid(step)
        spacing = grid.spacing_at(grid.price(0))
        return lowest - (values[..., 1:2] - lowest) / jnp.expm1(spacing)

    def highest_spot(self, spec: TreeSpec) -> Array:
        return spec.root

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:  # type: ignore[override]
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

    def successors(self, later: Array, step: Step) -> Sequence[Array]:
        return self._branches(later, self.margin, step, self.width)

    def _branches(self, values: Array, start: int, step: Step, size: int) -> list[Array]:
        """Where each branch leads from `size` entries in a row."""
        lowest = start - 1 if step.shift is None else start + step.shift
        return [read_run(values, lowest + k, size) for k in range(self.ghosts + 1)]

    def with_ghosts(self, values: Array, spare: Array | None = None) -> Array:
        if spare is None:
            return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(self.margin,) * 2], "edge")
        return write(spare, values, self.margin)

    def _ends(self, values: Array, step: Step) -> Iterator[tuple[Array, Array, Array, int, int]]:
        """For each end: the value on the edge node and its change to the next node inward, the
        `slopes` and where the ghosts begin in them, and where the ghosts begin in a slice."""
        count, middle = 1 if step.shift is None else self.ghosts, 2 * self.ghosts
        under, over = jnp.unstack(self.row(self.slopes, self.grid(step)))
        for edge, inner, slopes, start, place in (
            (0, 1, under, middle - count, self.margin - count),
            (self.width - 1, self.width - 2, over, middle + 1, self.margin + self.width),
        ):
            value = read_run(values, edge, 1)
            yield value, read_run(values, inner, 1) - value, slopes, start, place

    def store(self, values: Array, step: Step, arithmetic: Arithmetic) -> Array:
        if not arithmetic.extrapolates_edges:
            return super().store(values, step, arithmetic)
        values = arithmetic.encode(values)
        count = 1 if step.shift is None else self.ghosts
        blank = jnp.zeros((*values.shape[:-1], self.width + 2 * self.margin), values.dtype)
        values = computed_once(values)
        stored = write(blank, values, self.margin)
        for edge, change, slopes, start, place in self._ends(values, step):
            ghosts = edge + change * read_run(slopes, start, count)
            stored = write(stored, ghosts.astype(stored.dtype), place)
        return stored

    def overwrite(self, spare: Array, values: Array, later: Array, step: Step) -> Array:
        # Ghosts are rolled back from the later slice: reading the new one would make XLA copy it.
        count = 1 if step.shift is None else self.ghosts
        stored = self.with_ghosts(values, spare)
        for edge, change, slopes, start, place in self._ends(self.values(later), step):
            end = 0 if place < self.margin else -1
            weights = [w[end] if w.ndim else w for w in self.move(step).weights]
            slope = weighted_sum(weights, self._branches(slopes, start, step, count))
            stored = write(
                stored, (sum(weights) * edge + change * slope).astype(stored.dtype), place
            )
        return stored

    def values(self, entries: Array) -> Array:
        return read_run(entries, self.margin, self.width)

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
