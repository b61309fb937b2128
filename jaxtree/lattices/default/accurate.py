"""The default lattice."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.features import Feature, Features
from jaxtree.core.terms import Numbers, with_fields
from jaxtree.lattices.base import (
    DEFAULT_MEMORY_LIMIT,
    LEAST_STEPS,
    LOOSE_TOLERANCE,
    Lattice,
    Size,
    Trees,
    known_count,
    room_for,
    share_of_spot,
    step_counts,
)
from jaxtree.lattices.default import stretched, tree
from jaxtree.lattices.default.budget import Steps, rounded_up
from jaxtree.lattices.default.extrapolation import Extrapolation
from jaxtree.lattices.default.plan import make_plan
from jaxtree.lattices.default.tree import REFINEMENT
from jaxtree.lattices.spec import TreeSpec
from jaxtree.markets.base import AnyMarket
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
            these leave in doubt is redone on finer trees. If given, it only gets a warning. An
            array of counts broadcasts with the trades.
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
    # If `steps` is only the room that there is, how many to take.
    taken: Numbers | None = eqx.field(default=None, kw_only=True, repr=False)

    shares: ClassVar = True
    extrapolates: ClassVar = True
    prefers_counted: ClassVar = True
    broadcasting: ClassVar = ("taken",)

    def __init__(
        self,
        steps: Numbers | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        *,
        tolerance: float | None = None,
    ) -> None:
        self.memory_limit = memory_limit
        self.steps, self.taken = (None, None) if steps is None else step_counts(steps, LEAST_STEPS)
        self.tolerance = None if tolerance is None else share_of_spot(tolerance)

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | ({} if self.taken is None else {"steps": self.taken})

    def singled_out(self) -> Self:
        return with_fields(self, steps=known_count(self.taken), taken=None)

    @property
    def count(self) -> int:
        """The steps of one asset's fine tree, before dates add any."""
        return self.steps or DEFAULT_STEPS

    def honours(self) -> Features:
        of_market = Feature.CURVES, Feature.BUSINESS_DAYS, Feature.DIVIDENDS, Feature.LOCAL_VOL
        of_contract = Feature.FLOW, Feature.WALLS, Feature.STATE_GRID
        return frozenset({Feature.ONE_ASSET, *of_market, *of_contract})

    def for_market(self, market: AnyMarket) -> Lattice:
        if CorrelatedMarket in type(market).__mro__:  # `isinstance` is slow for abstract classes
            from jaxtree.lattices.several_assets.product import Product  # it is slow to import

            assert isinstance(market, CorrelatedMarket)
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

    def with_room(self) -> Lattice:
        return _with_room(self.count, self.memory_limit) if type(self) is Accurate else self

    def size(self) -> Size:
        return Size(self.count * (1 + 1 / REFINEMENT), 5.6 * math.sqrt(self.count))

    def trees(self, spec: TreeSpec, market: Market) -> Trees[Array | int]:
        count, effort = self.count if self.taken is None else self.taken, self._effort()
        plan = make_plan(spec, market, Steps(_coarse(self.count), _coarse(count), effort))
        builder = stretched.builder if market.is_local() else tree.builder
        build = builder(plan, spec, market, math.sqrt(self.count / DEFAULT_STEPS))
        main = count if effort is None else count * effort
        extrapolation = Extrapolation(spec, market, plan, main, count)
        return Trees(np.array([REFINEMENT, 1]), build, extrapolation, unequal=True)

    def _effort(self) -> Array | None:
        return None

    def explain(self, spec: TreeSpec, market: Market) -> str | None:
        if self.trees(spec, market).build(1).valid:
            return None
        if market.is_local():
            return "the drift is too great beside the local vol: check that both are fractions"
        variance = float(market.accrual(spec.today, spec.expiry).variance)
        return (
            f"vol² × expiry is {variance:g}, too much for {self.count} steps: "
            "check that vol is a fraction (0.25 for 25%) and expiry is in years, or use more steps"
        )


def _coarse(steps: Numbers) -> Numbers:
    """The coarse tree's steps, which are even."""
    return 2 * rounded_up(steps / REFINEMENT / 2)


@lru_cache(64)
def _with_room(steps: int, memory_limit: float) -> Accurate:
    return with_fields(Accurate(room_for(steps), memory_limit), taken=np.float64(steps))


class Graded(Accurate):
    """For trades that the default steps leave in doubt: see `make_plan` for the `effort`.

    It is traced, so that one compiled program serves several numbers of steps.
    """

    effort: Array

    def __init__(self, steps: int, effort: float, memory_limit: float) -> None:
        super().__init__(steps, memory_limit)
        self.effort = np.float64(effort)  # type: ignore[assignment]

    def size(self) -> Size:
        steps, nodes = super().size()
        return Size(2 * steps * float(self.effort), nodes)

    def _effort(self) -> Array:
        return jnp.asarray(self.effort)
