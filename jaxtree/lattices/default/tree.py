"""One tree of the default lattice."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.interpolation import interpolate, interpolate_exercisable
from jaxtree.core.nodes import Offer, TreeExtent, Walls
from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.band import VECTOR, Band, Branching, Step, follow_dividends
from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.default.boundary_search import BoundarySearch, exercise_at_boundary
from jaxtree.lattices.default.grading import moves_spot
from jaxtree.lattices.default.plan import Plan, is_stretched
from jaxtree.lattices.default.smoothing import SmoothNodes
from jaxtree.lattices.timeline import row, total
from jaxtree.markets.market import Accrual, Market

# The fine tree has this many steps for each of the coarse one, so exactly half its spacing.
REFINEMENT = 4

# How many standard deviations of spots one rollback of a sweep serves.
SWEEP_DEVIATIONS = 6.0

# How many standard deviations the band reaches each way: if far values are linear in the spot; for
# such a trade with cash dividends, or under a local vol; and otherwise.
DEVIATIONS, WITH_DIVIDENDS, STRETCHED, ANY_PAYOFF = 4.3, 5.2, 5.5, 6.0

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
    forward_only: bool = eqx.field(static=True)
    fineness: float = eqx.field(static=True)

    @property
    def taken(self) -> Array | None:
        return self.blocks

    @property
    def roughness(self) -> Array:
        return self.rough

    def regrids(self, step: Step) -> Array | None:
        if self.regridding is None:
            return None
        return row(self.regridding, step.period) & (step.place == 0)

    @property
    def counted(self) -> bool:
        # Without dates, a band that moves is quicker with its steps laid out beforehand.
        return self.forward_only and (self.periods.pull is None or len(self.kinds) > 2)

    @property
    def margin(self) -> int:
        return VECTOR  # so that the nodes start on a whole vector

    @property
    def kinds(self) -> Array:
        return self.periods.kind

    @property
    def counts(self) -> Array:
        """The steps to take in each period. One with no time and no event needs none."""
        periods = self.periods
        needed = periods.takes_time | (periods.kind > 0)
        needed = needed if self.regridding is None else needed | self.regridding
        return jnp.where(needed, periods.steps, 0)

    @property
    def splits_at(self) -> int:
        return len(self.kinds) - 1

    def during(self, index: Array) -> Self:
        grid = row(self.periods.grid, index)
        by_period = self.periods, self.gain_scale, self.exercising
        periods, gain_scale, exercising = jax.tree.map(lambda x: row(x, index)[None], by_period)
        ratios, slopes = (row(x, grid)[None] for x in (self.ratios, self.slopes))
        return dataclasses.replace(
            self,
            periods=periods,
            gain_scale=gain_scale,
            exercising=exercising,
            ratios=ratios,
            slopes=slopes,
        )

    def earlier(self, step: Step) -> Step:
        found = self.step_at(step.period, step.place - 1)
        if step.shift is not None:
            return found
        # A product is cheaper than the exponential, and as exact to 1e-13.
        return found._replace(centre=step.centre * (1 / self.move(step).factors[1]))

    def exercises_at(self, step: Step) -> Array:
        return step.place < row(self.exercising, step.period)

    def exercise(
        self, nodes: Any, held: Array, offer: Offer, side: Array | None, later: Array, step: Step
    ) -> Array:
        if side is None:
            return nodes.exercise(held, offer)
        return exercise_at_boundary(
            nodes, held, offer, side, self._branches(later, self.margin, step, self.width)
        )

    def boundary_search(self, contract: Any, step: Step) -> BoundarySearch | None:
        """For a call or put in the period that ends with this step, if its nodes allow."""
        if contract.exercise_side() is None or step.shift is not None:
            return None
        return BoundarySearch.of(self, contract, step)

    def spacing(self, step: Step) -> Array:
        return row(self.periods.spacing, step.period)

    def nodes(self, step: Step, passed: dict[str, Array]) -> SmoothNodes:
        plain, spacing = super().nodes(step, passed), self.spacing(step)
        gain_scale = jnp.where(self.exercises_at(step), row(self.gain_scale, step.period), 0)
        return SmoothNodes(
            plain.time, plain.spots, plain.move, passed, spacing, self.kernel_scale, gain_scale
        )

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        log_grid = self.log_grid(self.first)
        if offers is None:
            return interpolate(log_grid, values, spots, walls)
        return interpolate_exercisable(
            log_grid, self.nodes(self.first, {}).spots, values, spots, offers, walls
        )

    def covers(self, spots: Array) -> Array:
        return ~(spots > self.served)

    def highest_spot(self, spec: TreeSpec) -> Array:
        return self.served

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:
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
        usual = ANY_PAYOFF if market.is_local() else DEVIATIONS
        usual = STRETCHED if is_stretched(spec, market) else usual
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


def common_fields(plan: Plan, spec: TreeSpec, whole: Accrual, split: Array | int) -> dict[str, Any]:
    """Those of a `SmoothBand` that do not depend on where its nodes lie."""
    periods = plan.periods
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
    plan: Plan, spec: TreeSpec, market: Market, **fields: Any
) -> Callable[[Array | int], SmoothBand]:
    """From how many steps to take for each of the plan's, to the tree."""
    periods, placement = plan.periods, plan.placement
    whole = market.accrual(periods.start, periods.end)
    origin = spec.root
    if spec.walls is not None:
        origin = spec.walls.level
    elif spec.anchor is not None:
        anchor = lax.stop_gradient(spec.anchor)
        origin = jnp.where(anchor > 0, anchor * jnp.exp(-total(placement.node_drift)), origin)
    dropped, moves_grid = follow_dividends(spec, market, periods)
    centre_offset = placement.centre_offset + dropped + jnp.log(spec.root / origin)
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
        return SmoothBand.lay(
            periods,
            counts,
            reach.most,
            Branching(accrual, node_drift, probabilities, plan.grid, market.local_vol()),
            spacings,
            reach.half_width,
            origin,
            centre_offset + half_window,
            moves_grid or plan.regrids,
            follows=placement.follows,
            regridding=regridding,
            rough=plan.roughness,
            served=spec.root * jnp.exp(2 * half_window - placement.lowered * finest / spacings[0]),
            **common_fields(plan, spec, whole, split),
            **fields,
        )

    return build
