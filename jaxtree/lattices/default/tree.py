"""One tree of the default lattice."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.interpolation import interpolate, interpolate_exercisable
from jaxtree.core.nodes import Nodes, Offer, TreeExtent, Walls
from jaxtree.core.terms import SAME_DATE, with_fields
from jaxtree.lattices.band import Band, Step
from jaxtree.lattices.band_layout import VECTOR, Branching, lay_out
from jaxtree.lattices.default.boundary_search import BoundarySearch
from jaxtree.lattices.default.budget import ANY_PAYOFF
from jaxtree.lattices.default.exercise import TrinomialNodes, exercise_at_boundary
from jaxtree.lattices.default.grading import moves_spot
from jaxtree.lattices.default.plan import Plan
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import total
from jaxtree.lattices.tree import Passed, Slice, StepRules
from jaxtree.markets.market import Accrual, Market

# The fine tree has this many steps for each of the coarse one, so exactly half its spacing.
REFINEMENT = 4

# How many standard deviations of spots one rollback of a sweep serves.
SWEEP_DEVIATIONS = 6.0

# How many standard deviations the band reaches each way if far values are linear in the spot; and
# for such a trade with cash dividends, or under a local vol.
DEVIATIONS, WITH_DIVIDENDS, STRETCHED = 4.3, 5.2, 5.5

# What each factor of e in the steps adds to those, so that the band never limits accuracy.
WIDENING = 0.3


class SmoothBand(Band):
    served: Array  # the highest spot that can be read
    kernel_scale: Array
    gain_scale: Array  # one per period
    exercising: Array  # how many steps of each period allow exercise
    two_sided: Array  # whether exercise may end on both sides, as with negative rates and yields
    rough: Array
    regridding: Array | None  # for each period, whether it starts with a change of nodes
    blocks: Array | None
    coarseness: Array
    fineness: float = eqx.field(static=True)
    search: BoundarySearch | None = eqx.field(default=None, kw_only=True)

    @property
    def taken(self) -> Array | None:
        return self.blocks

    @property
    def roughness(self) -> Array:
        return self.rough

    def regrids(self, step: Step) -> Array | None:
        if self.regridding is None:
            return None
        return self.row(self.regridding, step.period) & (step.place == 0)

    @property
    def margin(self) -> int:
        return VECTOR  # so that the nodes start on a whole vector

    @property
    def counts(self) -> Array | None:
        counts = super().counts
        if counts is None or self.regridding is None:
            return counts
        return jnp.where(self.regridding, self.periods.steps, counts)

    @property
    def splits_at(self) -> int:
        return len(self.kinds) - 1

    @property
    def cursor(self) -> Array:
        return jnp.asarray(self.width // 2)

    def during(self, period: Array | int) -> Self:
        tables = {name: getattr(self, name) for name in ("gain_scale", "exercising", "regridding")}
        own = jax.tree.map(lambda rows: self.row(rows, period), tables)
        return with_fields(super().during(period), **own)

    def in_turn(self, period: Array | int, rules: StepRules) -> Self:
        band = super().in_turn(period, rules)
        in_float64 = type(rules.arithmetic) is Arithmetic
        if rules.exercise_side is None or self.periods.pull is not None or not in_float64:
            return band
        first, last = (band.step_at(period, place) for place in (0, band.periods.steps - 1))
        nodes = with_fields(band.nodes(last, {}), gain_scale=band.gain_scale)
        centres = lax.stop_gradient(jnp.stack([first.centre, last.centre]))
        search = BoundarySearch.of(nodes, band.ratios, centres, rules, 1 + self.two_sided)
        return with_fields(band, search=search)

    def step(
        self, later: Slice, spare: Slice, step: Step, passed: Passed, rules: StepRules
    ) -> Slice:
        if self.search is None or later.entries.ndim > 1:
            return super().step(later, spare, step, passed, rules)
        exercising = self.exercises_at(step)
        values = self.search.plain(later.entries, step.centre, exercising)
        entries = self.overwrite(spare.entries, values, later.entries, step)
        return self.search.refine(entries, later, step.centre, exercising)

    def exercises_at(self, step: Step) -> Array:
        return step.place < self.row(self.exercising, step.period)

    def exercise(
        self, nodes: Nodes, branches: Sequence[Array], side: Array | None, held: Array, offer: Offer
    ) -> Array:
        assert isinstance(nodes, TrinomialNodes)
        if side is None:
            return nodes.exercise(held, offer)
        offer = nodes.scaled(offer)
        return exercise_at_boundary(nodes.spots, nodes.move, branches, side, held, offer)

    def spacing(self, step: Step) -> Array:
        return self.row(self.periods.spacing, step.period)

    def nodes(self, step: Step, passed: Passed) -> TrinomialNodes:
        return TrinomialNodes(
            time=step.time,
            spots=self.spots(step),
            move=self.move(step),
            passed=passed,
            spacing=self.spacing(step),
            kernel_scale=self.kernel_scale,
            gain_scale=self.exercises_at(step) * self.row(self.gain_scale, step.period),
        )

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        first = self.first
        log_grid = self.log_grid(first)
        if offers is None:
            return interpolate(log_grid, values, spots, walls)
        return interpolate_exercisable(log_grid, self.spots(first), values, spots, offers, walls)

    def covers(self, spots: Array) -> Array:
        return ~(spots > self.served)

    def highest_spot(self, spec: TreeSpec) -> Array:
        return self.served

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:  # type: ignore[override]
        plain = super().extent(spec, market)
        return plain._replace(fineness=self.fineness, smooth=True, coarseness=self.coarseness)


def root_moments(step: Accrual, node_drift: Array | float) -> tuple[Array, Array]:
    """The mean and the mean square of √(S'/S) - 1."""
    drift = step.rate - step.div_yield - node_drift
    mean = jnp.expm1(drift / 2 - step.variance / 8)
    return mean, mean**2 - jnp.exp(drift) * jnp.expm1(-step.variance / 4)


def branch_probabilities(mean: Array, square: Array, rise: Array, fall: Array) -> tuple[Array, ...]:
    """Match `root_moments` on three branches, on which √(S'/S) - 1 is `fall`, 0 and `rise`."""
    up = (square - mean * fall) / (rise * (rise - fall))
    down = (square - mean * rise) / (fall * (fall - rise))
    return down, 1 - up - down, up


class Reach(NamedTuple):
    """The static sizes of a tree. If its split is traced, they are those of the fine one."""

    room: int  # the most steps for each of the plan's
    most: int
    half_width: int
    spare: float  # how many of those nodes make room for a sweep

    @classmethod
    def of(cls, plan: Plan, spec: TreeSpec, market: Market, split: Array | int) -> "Reach":
        usual = STRETCHED if market.is_local() else DEVIATIONS
        deviations = spec.deviations or (usual if spec.linear_tails else ANY_PAYOFF)
        if market.dividends is not None:
            # Cash dividends spread the log price out, as they take more of a low spot. Lists are
            # seldom full, so a band sized for the most steps usually has that room already.
            deviations = max(deviations, WITH_DIVIDENDS * math.sqrt(plan.usual_steps / plan.steps))
        deviations += WIDENING * math.log1p(plan.steps / 100)
        room = split if isinstance(split, int) else REFINEMENT
        per_deviation = math.sqrt(plan.steps * room / 3)
        spare = SWEEP_DEVIATIONS / 2 * per_deviation if spec.sweep else 0.0
        half_width = math.ceil(deviations * per_deviation + spare) + 2
        return cls(room, (plan.most + plan.most % 2) * room, half_width, spare)


def common_fields(plan: Plan, spec: TreeSpec, split: Array | int) -> dict[str, Any]:
    """Those of a `SmoothBand` that do not depend on where its nodes lie."""
    periods, whole = plan.periods, plan.whole
    # A smoothed payoff dips below the true one beside a kink. Exercising in the dip, before
    # the last step has filled it, would add an error that falls only as 1/steps.
    exercising = plan.counts * split - (periods.end > spec.expiry - SAME_DATE)
    return {
        "coarseness": jnp.sqrt(REFINEMENT / split),
        "kernel_scale": plan.kernel_scale,
        "gain_scale": plan.gain_scale,
        "exercising": jnp.where(periods.length > 0, exercising, 0).astype(int),
        "two_sided": (total(1 * (whole.rate < 0)) > 0) & (total(1 * (whole.div_yield < 0)) > 0),
        "blocks": None if isinstance(split, int) else np.arange(REFINEMENT, 0, -1) <= split,
    }


def builder(
    plan: Plan, spec: TreeSpec, market: Market, fineness: float
) -> Callable[[Array | int], SmoothBand]:
    """From how many steps to take for each of the plan's, to the tree."""
    periods, placement, whole = plan.periods, plan.placement, plan.whole
    origin = spec.root
    if spec.walls is not None:
        origin = spec.walls.level
    elif (anchor := plan.anchor) is not None:
        origin = jnp.where(anchor > 0, anchor * jnp.exp(-total(placement.node_drift)), origin)
    centre_offset = placement.centre_offset + jnp.log(spec.root / origin)
    if plan.left is not None:
        centre_offset += jnp.log(plan.left)
    regridding = None
    if plan.regrids:
        regridding = jnp.pad(plan.grid[1:] != plan.grid[:-1], (1, 0)) & ~moves_spot(spec, periods)

    def build(split: Array | int) -> SmoothBand:
        reach, counts = Reach.of(plan, spec, market, split), plan.counts * split
        spacings = plan.spacings / jnp.sqrt(1.0 * split)
        spacing = spacings if len(spacings) == 1 else spacings[plan.grid]
        accrual = jax.tree.map(lambda amount: amount / counts, whole)
        node_drift = placement.node_drift / counts
        moves = jnp.expm1(spacing / 2), jnp.expm1(-spacing / 2)
        probabilities = branch_probabilities(*root_moments(accrual, node_drift), *moves)
        finest = spacing[0] if len(spacings) == 1 else spacing.min()
        half_window = lax.stop_gradient(reach.spare * finest * jnp.sqrt(split / reach.room))
        layout = lay_out(
            periods,
            counts,
            Branching(accrual, node_drift, probabilities, plan.grid),
            spacings,
            reach.half_width,
            origin,
            centre_offset + half_window,
            plan.left is not None or plan.regrids,
            follows=placement.follows,
        )
        return SmoothBand.on(
            layout,
            most=reach.most,
            regridding=regridding,
            rough=plan.roughness,
            served=spec.root * jnp.exp(2 * half_window - placement.lowered * finest / spacings[0]),
            fineness=fineness,
            **common_fields(plan, spec, split),
        )

    return build
