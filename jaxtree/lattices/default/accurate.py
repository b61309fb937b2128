"""The default lattice."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.interpolation import interpolate, interpolate_exercisable
from jaxtree.core.nodes import Offer, TreeExtent, Walls
from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.band import Band, Branching, Step, follow_dividends
from jaxtree.lattices.base import DEFAULT_MEMORY_LIMIT, Lattice, TreeSpec, step_count
from jaxtree.lattices.default.plan import Plan, make_plan
from jaxtree.lattices.default.smoothing import SmoothNodes
from jaxtree.lattices.several_assets.product import Product
from jaxtree.lattices.timeline import fill, is_ahead, row, total
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.market import Accrual, Market

DEFAULT_STEPS = 400

# The fine tree has this many steps for each of the coarse one, so exactly half its spacing.
REFINEMENT = 4

# Errors fall as steps^-2, or with continuous exercise as log(steps) steps^-1.5, fitted by this.
EXERCISE_ORDER = 1.43

# How many standard deviations of spots one rollback of a sweep serves.
SWEEP_DEVIATIONS = 6.0


class Accurate(Lattice):
    """A trinomial lattice that needs no tuning. More `steps` buy accuracy, at a cost of steps^1.5.

    Nodes are σ√(3 dt) apart, which matches the kurtosis, and the weights make both S and √S
    grow exactly as they should. Kinks, jumps and the exercise boundary are placed between nodes
    (see `smoothing`), so the error falls smoothly: as steps^-2, or about steps^-1.4 with American
    exercise. Trees of `steps` and `steps`/4 are then extrapolated, after which an American's error
    falls as about steps^-1.7. Dates add steps of their own.

    The nodes carry no derivative. The market enters only through the weights, and the spot only
    through a polynomial read of today's slice, so autodiff of any order gives the right Greeks.

    Accuracy falls for an American option that runs for decades or whose drift swamps its vol,
    since its premium then sits within a few nodes of the boundary. `estimate` shows it.

    Unless `steps` is given it is 400, and known trades that need more get up to 64 times that.
    For several assets see `Product`. A trade that needs over `memory_limit` bytes is refused.
    """

    steps: int | None = eqx.field(static=True)

    shares: ClassVar = True
    extrapolates: ClassVar = True

    def __init__(
        self, steps: int | None = None, memory_limit: float = DEFAULT_MEMORY_LIMIT
    ) -> None:
        self.memory_limit = memory_limit
        self.steps = None if steps is None else step_count(steps, least=8)

    @property
    def count(self) -> int:
        """The steps of one asset's fine tree, before dates add any."""
        return self.steps or DEFAULT_STEPS

    def for_market(self, market: object) -> Lattice:
        if isinstance(market, CorrelatedMarket):
            return Product(self.steps, market.assets, memory_limit=self.memory_limit)
        return self

    def variants(self, spec: TreeSpec) -> np.ndarray:
        return np.array([REFINEMENT, 1])

    def tree(self, spec: TreeSpec, market: Market, variant: Array | int) -> "SmoothBand":
        plan = make_plan(spec, market, 2 * math.ceil(self.count / REFINEMENT / 2))
        return _grow(plan, spec, market, variant, math.sqrt(self.count / DEFAULT_STEPS))

    def halved(self) -> "Accurate":
        """For an error estimate. With too few steps to halve, it has twice as many instead."""
        return Accurate(self.count // 2 if self.count >= 16 else 2 * self.count, self.memory_limit)

    def combine(self, spec: TreeSpec, market: Market, prices: Array) -> Array:
        fine, coarse = prices
        ratio = jnp.where(spec.exercisable, REFINEMENT**EXERCISE_ORDER, REFINEMENT**2)
        if market.is_local():  # the kurtosis is matched at one vol only
            ratio = jnp.array(REFINEMENT)
        if spec.walls is not None and spec.walls.ladder:
            # A dividend leaves a jump at every wall, and only the first wall's is corrected.
            for dates in (dates for dates in spec.dates if dates.moves):
                ratio = jnp.where(is_ahead(dates.times, spec.expiry).any(), REFINEMENT, ratio)
        return fine + (fine - coarse) / (ratio - 1)

    def error_estimate(self, spec: TreeSpec, market: Market, prices: Array, spots: Array) -> Array:
        # Over many years the exercise boundary stands still between two nodes, and the trees can
        # agree by chance. The factor is fitted to the errors of such options.
        life = market.accrual(spec.today, spec.expiry)
        carry = jnp.maximum(abs(life.rate), abs(life.div_yield))
        deviation, drift = jnp.sqrt(life.variance), abs(life.rate - life.div_yield)
        travel = deviation + 1.5 * drift * deviation / (life.variance + drift**2 / 100 + 1e-30)
        unseen = 0.12 * carry * travel * spots / self.count**1.5
        unseen = jnp.where(spec.exercisable, jnp.minimum(unseen, abs(prices[0]) / 100), 0)
        return jnp.maximum(abs(self.combine(spec, market, prices) - prices[0]), unseen)

    def explain(self, spec: TreeSpec, market: Market) -> str | None:
        if self.tree(spec, market, 1).valid:
            return None
        if market.is_local():
            return "the drift is too great beside the local vol: check that both are fractions"
        variance = float(market.accrual(spec.today, spec.expiry).variance)
        return (
            f"vol² × expiry is {variance:g}, too much for {self.count} steps: "
            "check that vol is a fraction (0.25 for 25%) and expiry is in years, or use more steps"
        )


class SmoothBand(Band):
    served: Array  # the highest spot that can be read
    blur: Array
    softness: Array  # one per period
    exercise_until: Array  # a time in each period
    is_rough: Array
    blocks: Array | None
    coarseness: Array
    fineness: float = eqx.field(static=True)

    @property
    def taken(self) -> Array | None:
        return self.blocks

    @property
    def rough(self) -> Array:
        return self.is_rough

    @property
    def regrids(self) -> bool:
        return len(self.spacings) > 1

    def nodes(self, step: Step, passed: dict[str, Array]) -> SmoothNodes:
        plain, spacing = super().nodes(step, passed), self.log_grid(step).spacing
        exercising = step.time < row(self.exercise_until, step.period)
        softness = jnp.where(exercising, row(self.softness, step.period), 0)
        return SmoothNodes(
            plain.time, plain.spots, plain.move, passed, spacing, self.blur, softness
        )

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        log_grid = self.log_grid(self.first)
        if offers is None:
            return interpolate(log_grid, values, spots, walls)
        return interpolate_exercisable(log_grid, values, spots, offers, walls)

    def covers(self, spots: Array) -> Array:
        return ~(spots > self.served)

    def highest_spot(self, spec: TreeSpec) -> Array:
        return self.served

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:
        plain = super().extent(spec, market)
        return plain._replace(fineness=self.fineness, smooth=True, coarseness=self.coarseness)


def _probabilities(accrual: Accrual, node_drift: Array, spacing: Array) -> tuple[Array, ...]:
    """Match the mean and the mean square of √(S'/S) on three branches."""
    drift = accrual.rate - accrual.div_yield - node_drift
    mean = jnp.expm1(drift / 2 - accrual.variance / 8)
    square = mean**2 - jnp.exp(drift) * jnp.expm1(-accrual.variance / 4)
    rise, fall = jnp.expm1(spacing / 2), jnp.expm1(-spacing / 2)
    up = (square - mean * fall) / (rise * (rise - fall))
    down = (square - mean * rise) / (fall * (fall - rise))
    return down, 1 - up - down, up


def _grow(
    plan: Plan, spec: TreeSpec, market: Market, split: Array | int, fineness: float
) -> SmoothBand:
    periods = plan.periods
    room = split if isinstance(split, int) else REFINEMENT
    timeline = fill(periods, plan.counts * split, (plan.most + plan.most % 2) * room)
    spacings = plan.spacings / jnp.sqrt(1.0 * split)
    spacing = spacings if len(spacings) == 1 else spacings[plan.grid]
    whole = market.accrual(periods.start, periods.end)
    accrual = jax.tree.map(lambda amount: amount / timeline.counts, whole)
    node_drift = plan.node_drift / timeline.counts
    probabilities = _probabilities(accrual, node_drift, spacing)

    # Cash dividends spread the log price out, as they take more of a low spot.
    narrow = spec.linear_tails and market.is_scale_free()
    # The band widens slowly with the steps, so that leaving nodes out never limits accuracy.
    deviations = (spec.deviations or (4.3 if narrow else 6.0)) + 0.3 * math.log1p(plan.steps / 100)
    per_deviation = math.sqrt(plan.steps * room / 3)
    spare = SWEEP_DEVIATIONS / 2 * per_deviation if spec.sweep else 0.0
    half_width = math.ceil(deviations * per_deviation + spare) + 2
    half_window = lax.stop_gradient(spare * spacing[0] * jnp.sqrt(split / room))

    origin = spec.root
    if spec.walls is not None:
        origin = spec.walls.level
    elif spec.anchor is not None:
        anchor = lax.stop_gradient(spec.anchor)
        origin = jnp.where(anchor > 0, anchor * jnp.exp(-total(plan.node_drift)), origin)
    centre_offset, moves_grid = follow_dividends(spec, market, periods)
    if len(spacings) > 1:
        zooming = periods.kind == len(spec.dates) + 1
        moves_grid = zooming if moves_grid is None else zooming | moves_grid
    # A smoothed payoff dips below the true one beside a kink. Exercising in the dip, before the
    # last step has filled it, would add an error that falls only as 1/steps.
    resting = jnp.where(periods.end > spec.expiry - SAME_DATE, 1.5, 0.5)
    return SmoothBand.lay(
        timeline,
        Branching(accrual, node_drift, probabilities, plan.grid, market.local_vol()),
        spacings,
        half_width,
        origin,
        centre_offset=centre_offset + jnp.log(spec.root / origin) + half_window,
        moves_grid=moves_grid,
        fineness=fineness,
        coarseness=jnp.sqrt(REFINEMENT / split),
        blur=plan.blur,
        softness=plan.softness,
        exercise_until=lax.stop_gradient(periods.end - resting * periods.length / timeline.counts),
        is_rough=plan.rough,
        blocks=None if isinstance(split, int) else np.arange(room, 0, -1) <= split,
        served=spec.root * jnp.exp(2 * half_window),
    )
