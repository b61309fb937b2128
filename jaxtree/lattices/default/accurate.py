"""The default lattice."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.terms import with_fields
from jaxtree.lattices.base import (
    DEFAULT_MEMORY_LIMIT,
    LOOSE_TOLERANCE,
    Lattice,
    TreeSpec,
    share_of_spot,
    step_count,
)
from jaxtree.lattices.default import stretched, tree
from jaxtree.lattices.default.extrapolation import extrapolated, seen_error, unseen_error
from jaxtree.lattices.default.plan import is_stretched, make_plan
from jaxtree.lattices.default.tree import REFINEMENT, SmoothBand
from jaxtree.lattices.several_assets.product import Product
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.market import Market

DEFAULT_STEPS = 400
DEFAULT_TOLERANCE = 1e-5

# For trades in doubt: the steps that a `Graded` lattice has room for, and its effort.
GRADED = ((6400, 1 / 16), (6400, 1 / 4), (6400, 1), (25600, 1))


class Accurate(Lattice):
    """The default lattice: a trinomial one that needs no tuning.

    Nodes are σ√(3 dt) apart, which matches the kurtosis, and the weights make both S and √S
    grow exactly as they should. Kinks, jumps and the exercise boundary are placed between nodes, so
    the error falls smoothly: as steps^-2, or about steps^-1.4 with American exercise. Trees of
    `steps` and `steps`/4 are then extrapolated, after which an American's error falls as about
    steps^-1.7. Time grows as steps^1.5, and dates add steps of their own.

    The nodes carry no derivative. The market enters only through the weights, and the spot only
    through a polynomial read of today's slice, so autodiff of any order gives the right Greeks.

    Args:
        steps: Those of the finer tree. If not given they are 400 for one asset, and a trade that
            these leave in doubt is redone on finer trees. If given, it only gets a warning.
        memory_limit: The bytes that the trades being rolled back may take at one time.
        tolerance: The error allowed, as a share of the spot. For one asset it is 1e-5, or 2e-4 if
            `steps` is given.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> market = jt.Market(spot=100, rate=0.05, vol=0.25)
        >>> print(jt.price(put, market, jt.Accurate(tolerance=1e-6)).round(4))
        7.9745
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
        # A grid of states grows with the nodes, so that a graded tree would take seconds.
        graded = [Graded(steps, effort, self.memory_limit) for steps, effort in GRADED if not heavy]
        return [Accurate(REFINEMENT * DEFAULT_STEPS, self.memory_limit), *graded]

    def variants(self, spec: TreeSpec) -> Sequence[Any] | np.ndarray:
        splits = np.array([REFINEMENT, 1])
        # Sharing one loop needs a choice of which steps to take, and a GPU would wait for it.
        return list(splits) if self.side_by_side else splits

    def tree(self, spec: TreeSpec, market: Market, variant: Array | int) -> SmoothBand:
        return self.trees(spec, market)(variant)

    def trees(self, spec: TreeSpec, market: Market) -> Callable[[Array | int], SmoothBand]:
        plan = make_plan(spec, market, 2 * math.ceil(self.count / REFINEMENT / 2), self._effort())
        builder = stretched.builder if is_stretched(spec, market) else tree.builder
        fineness = math.sqrt(self.count / DEFAULT_STEPS)
        return builder(plan, spec, market, fineness=fineness, forward_only=self.forward_only)

    def _effort(self) -> Array | None:
        return None

    def in_forward_mode(self) -> "Accurate":
        return with_fields(self, forward_only=True)

    def combine(self, spec: TreeSpec, market: Market, prices: Array) -> Array:
        return extrapolated(spec, market, prices)

    def error_estimate(self, spec: TreeSpec, market: Market, prices: Array, spots: Array) -> Array:
        return seen_error(spec, market, prices, spots, self._main_steps())

    def least_error(self, spec: TreeSpec, market: Market, roughness: Array) -> Array:
        return unseen_error(spec, market, roughness, self.coarseness(), DEFAULT_STEPS / self.count)

    def coarseness(self) -> Array | float:
        return DEFAULT_STEPS / self._main_steps()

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

    def __init__(self, steps: int, effort: float, memory_limit: float) -> None:
        super().__init__(steps, memory_limit)
        self.effort = np.float64(effort)  # type: ignore[assignment]

    def _effort(self) -> Array:
        return jnp.asarray(self.effort)
