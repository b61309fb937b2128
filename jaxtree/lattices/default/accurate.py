"""The default lattice."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.lattices.base import (
    DEFAULT_MEMORY_LIMIT,
    LOOSE_TOLERANCE,
    Lattice,
    TreeSpec,
    share_of_spot,
    step_count,
)
from jaxtree.lattices.default import stretched, tree
from jaxtree.lattices.default.plan import is_stretched, make_plan
from jaxtree.lattices.default.tree import REFINEMENT, SmoothBand
from jaxtree.lattices.several_assets.product import Product
from jaxtree.lattices.timeline import is_ahead
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.market import Market

DEFAULT_STEPS = 400
DEFAULT_TOLERANCE = 1e-5

# For trades in doubt: the steps that a `Graded` lattice has room for, and its effort.
FINER = ((6400, 1 / 16), (6400, 1 / 4), (6400, 1), (25600, 1))

# As a share of the spot, at the default steps.
LEAST_ERROR = 1e-6

# Errors fall as steps^-2, or with continuous exercise as log(steps) steps^-1.5, fitted by this.
EXERCISE_ORDER = 1.43


class Accurate(Lattice):
    """A trinomial lattice that needs no tuning. More `steps` buy accuracy, at a cost of steps^1.5.

    Nodes are σ√(3 dt) apart, which matches the kurtosis, and the weights make both S and √S
    grow exactly as they should. Kinks, jumps and the exercise boundary are placed between nodes
    (see `smoothing`), so the error falls smoothly: as steps^-2, or about steps^-1.4 with American
    exercise. Trees of `steps` and `steps`/4 are then extrapolated, after which an American's error
    falls as about steps^-1.7. Dates add steps of their own.

    The nodes carry no derivative. The market enters only through the weights, and the spot only
    through a polynomial read of today's slice, so autodiff of any order gives the right Greeks.

    Under a local vol, nodes are spaced by the vol where they lie. Periods that are short and early
    have finer nodes (see `grading`).

    `tolerance` is the error allowed, as a share of the spot. Unless `steps` is given it is 1e-5,
    and a known trade that 400 steps leave in doubt is redone on finer trees. One that is still in
    doubt gets a warning. With `steps` there is only the warning, at 2e-4 unless a tolerance is
    given. For several assets see `Product`. A trade that needs over `memory_limit` bytes is refused.
    """

    steps: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    forward_only: bool = eqx.field(static=True, default=False, init=False, repr=False)

    shares: ClassVar = True
    extrapolates: ClassVar = True

    def __init__(
        self,
        steps: int | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        *,
        tolerance: float | None = None,
    ) -> None:
        self.memory_limit = memory_limit
        self.steps = None if steps is None else step_count(steps, least=8)
        self.tolerance = None if tolerance is None else share_of_spot(tolerance)

    @property
    def count(self) -> int:
        """The steps of one asset's fine tree, before dates add any."""
        return self.steps or DEFAULT_STEPS

    def for_market(self, market: object) -> Lattice:
        if isinstance(market, CorrelatedMarket):
            return Product(
                self.steps, market.assets, self.tolerance, memory_limit=self.memory_limit
            )
        return self

    def tolerated(self) -> float:
        return self.tolerance or (LOOSE_TOLERANCE if self.steps else DEFAULT_TOLERANCE)

    def without_tolerance(self) -> Lattice:
        return self if self.tolerance is None else Accurate(self.steps, self.memory_limit)

    def finer(self, heavy: bool) -> Sequence[Lattice]:
        if self.steps is not None:
            return ()
        if heavy:  # its states grow with its nodes, so that any more would take seconds
            return [Accurate(REFINEMENT * DEFAULT_STEPS, self.memory_limit)]
        return [Graded(steps, effort, self.memory_limit) for steps, effort in FINER]

    def variants(self, spec: TreeSpec) -> np.ndarray:
        return np.array([REFINEMENT, 1])

    def tree(self, spec: TreeSpec, market: Market, variant: Array | int) -> SmoothBand:
        return self.trees(spec, market)(variant)

    def trees(self, spec: TreeSpec, market: Market) -> Callable[[Array | int], SmoothBand]:
        plan = make_plan(spec, market, 2 * math.ceil(self.count / REFINEMENT / 2), self._effort())
        grower = stretched.grower if is_stretched(spec, market) else tree.grower
        fineness = math.sqrt(self.count / DEFAULT_STEPS)
        return grower(plan, spec, market, fineness=fineness, forward_only=self.forward_only)

    def _effort(self) -> Array | None:
        return None

    def in_forward_mode(self) -> "Accurate":
        lattice = copy.copy(self)
        object.__setattr__(lattice, "forward_only", True)
        return lattice

    def halved(self) -> "Accurate":
        """For an error estimate. With too few steps to halve, it has twice as many instead."""
        return Accurate(self.count // 2 if self.count >= 16 else 2 * self.count, self.memory_limit)

    def combine(self, spec: TreeSpec, market: Market, prices: Array) -> Array:
        fine, coarse = prices
        share = _exercise_matters(spec, lax.stop_gradient(market))
        ratio = REFINEMENT**2 + share * (REFINEMENT**EXERCISE_ORDER - REFINEMENT**2)
        if market.is_local() and not is_stretched(spec, market):  # the kurtosis fits one vol only
            ratio = jnp.array(REFINEMENT)
        if spec.walls is not None and spec.walls.ladder:
            # A dividend leaves a jump at every wall, and only the first wall's is corrected.
            for dates in (dates for dates in spec.dates if dates.moves):
                ratio = jnp.where(is_ahead(dates.times, spec.expiry).any(), REFINEMENT, ratio)
        return fine + (fine - coarse) / (ratio - 1)

    def error_estimate(self, spec: TreeSpec, market: Market, prices: Array, spots: Array) -> Array:
        # Over many years the exercise boundary stands still between two nodes, and the trees can
        # agree by chance. The factor is fitted to the errors of such options.
        life = market.accrual(*lax.stop_gradient((spec.today, spec.expiry)))
        carry = jnp.maximum(abs(life.rate), abs(life.div_yield))
        deviation, drift = jnp.sqrt(life.variance), abs(life.rate - life.div_yield)
        travel = deviation + 1.5 * drift * deviation / (life.variance + drift**2 / 100 + 1e-30)
        unseen = 0.12 * carry * travel * spots / self._main_steps() ** 1.5
        unseen = jnp.where(spec.exercisable, jnp.minimum(unseen, abs(prices[0]) / 100), 0)
        return jnp.maximum(abs(self.combine(spec, market, prices) - prices[0]), unseen)

    def least_error(self) -> Array | float:
        return LEAST_ERROR * (DEFAULT_STEPS / self._main_steps()) ** 1.5

    def _main_steps(self) -> Array | int:
        return self.count if (effort := self._effort()) is None else self.count * effort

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


class Graded(Accurate):
    """For trades that the default steps leave in doubt: see `make_plan` for the `effort`.

    It is traced, so that one compiled program serves several numbers of steps.
    """

    effort: Array

    def __init__(self, steps: int, effort: ArrayLike, memory_limit: float) -> None:
        super().__init__(steps, memory_limit)
        self.effort = np.float64(effort)  # type: ignore[assignment]

    def _effort(self) -> Array:
        return jnp.asarray(self.effort)

    def halved(self) -> "Graded":
        return Graded(self.count, self.effort / 2, self.memory_limit)


def _exercise_matters(spec: TreeSpec, market: Market) -> Array:
    """1 if exercise between dates sets the order of the error, and 0 if it is out of reach.

    A put gains from it only below strike × rate / yield, and a call only above that. The share
    falls gradually from 2.5 to 3.5 standard deviations away, so that the price has no jump.
    """
    if (side := spec.exercise_side) is None or spec.anchor is None or spec.spots is None:
        return 1.0 * spec.exercisable
    strike, *span = lax.stop_gradient((spec.anchor, spec.today, spec.expiry))
    side, life = lax.stop_gradient(side), market.accrual(*span)
    earned = jnp.where(side < 0, life.rate, life.div_yield)
    forgone = jnp.where(side < 0, life.div_yield, life.rate)
    # How far into the money a gain begins, as a ratio to the strike.
    onset = jnp.maximum(forgone, 1e-30) / jnp.maximum(earned, 1e-60)
    onset = jnp.where(forgone < jnp.minimum(earned, 0), 1, jnp.maximum(onset, 1))
    # The nearest that the forward comes to it.
    beyond = jnp.log(onset) - jnp.maximum(side * (life.rate - life.div_yield), 0)
    deviation = jnp.sqrt(life.variance) + 1e-30
    near, far = (strike * jnp.exp(side * (beyond - z * deviation)) for z in (2.5, 3.5))
    share = jnp.clip(side * (spec.spots - far) / (abs(near - far) + 1e-30), 0, 1)
    return jnp.where(onset > 1, share, 1) * spec.exercisable
