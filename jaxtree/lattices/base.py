"""What the engine and the runtime ask of a lattice."""

import abc
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np

from jaxtree.core.checks import Check, InputError, enforce
from jaxtree.core.features import OF_THE_ROLLBACK, Features, Needs
from jaxtree.core.terms import Module, is_traced
from jaxtree.lattices.combination import Combination
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.tree import Tree
from jaxtree.markets.base import AnyMarket

MAX_STEPS = 1_000_000

# Of a lattice that extrapolates, whose coarse tree must have some too.
LEAST_STEPS = 8

DEFAULT_MEMORY_LIMIT = 4e9

# With steps given and no tolerance, an estimated error of this share of the spot earns a warning.
LOOSE_TOLERANCE = 2e-4

# The steps that programs have room for. Each makes slices at most a quarter wider than the last.
ROOMS = sorted([*(128 << k for k in range(13)), *(400 << k for k in range(12)), MAX_STEPS])

VariantT = TypeVar("VariantT")


class Size(NamedTuple):
    steps: float
    nodes: float


class Trees(NamedTuple, Generic[VariantT]):
    """The trees of one trade, which are built only when they are rolled back."""

    # What sets each apart, the most accurate first. An array's rows are traced, so that all the
    # trees share one compiled rollback.
    variants: Sequence[VariantT] | np.ndarray
    build: Callable[[VariantT], Tree]
    combination: Combination = Combination()
    unequal: bool = False  # whether some take only part of their steps: see `Tree.taken`


class Lattice(Module):
    """A recipe for trees. It holds settings, and no market data.

    `honours` and `trees` are all that a new lattice must have.
    """

    # The bytes that the trades being rolled back may take at one time.
    memory_limit: float = eqx.field(
        static=True, default=DEFAULT_MEMORY_LIMIT, kw_only=True, repr=False
    )

    # Whether a tree can be read at many spots, so that a sweep shares one rollback.
    shares: ClassVar[bool] = False
    # Whether its prices are smooth in their inputs, and come with an estimate of their error.
    extrapolates: ClassVar[bool] = False
    # Whether counted runs are so much the quicker that gradients should go without reverse mode.
    prefers_counted: ClassVar[bool] = False
    # Its fields that may be arrays, which broadcast with the trades.
    broadcasting: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def honours(self) -> Features:
        """What it can do, besides what the rollback does for every lattice."""

    @abc.abstractmethod
    def trees(self, spec: TreeSpec, market: Any) -> Trees:
        """For one trade, in a market whose features it honours."""

    def accept(self, needs: Needs) -> None:
        """Raise unless it honours all that a trade needs."""
        needs.refuse_unless(self.honours() | OF_THE_ROLLBACK, self.title())

    def title(self) -> str:
        """What messages call it."""
        return f"the {type(self).__name__} lattice"

    def explain(self, spec: TreeSpec, market: Any) -> str | None:
        """Why the trees of a known trade are not valid, and what would make them so."""
        return None

    def for_market(self, market: AnyMarket) -> "Lattice":
        """The lattice to use for this kind of market."""
        return self

    def with_room(self) -> "Lattice":
        """The same trees, with their steps as data, so that other counts share the program.

        It serves counted runs only, and contracts that have no grid of states.
        """
        return self

    def is_batch(self) -> bool:
        """Whether it stands for many lattices, one for each entry of its arrays."""
        return any(getattr(getattr(self, name), "ndim", 0) for name in self.broadcasting)

    def as_data(self) -> "Lattice | None":
        """A batch in a form that one program can take row by row; None if it has none.

        It need not serve a grid of states or fixed point, where more nodes would change the price.
        """
        return None

    def singled_out(self) -> Self:
        """One entry of a batch, whose arrays are now numbers, as it would have been made alone."""
        return self

    def size(self) -> Size:
        """Roughly, of all its trees for one trade of one asset with no dates."""
        return Size(math.inf, math.inf)

    def tolerated(self) -> float:
        """The error that needs neither finer trees nor a warning, as a share of the spot."""
        return LOOSE_TOLERANCE

    def without_tolerance(self) -> "Lattice":
        """The same trees, so that a new tolerance compiles nothing."""
        return self

    def finer(self, heavy: bool) -> Sequence["Lattice"]:
        """What to try in turn for a trade in doubt, starting with simply more steps.

        The trade is `heavy` if it has a grid of states, or of a model's.
        """
        return ()


def room_for(steps: int) -> int:
    return ROOMS[bisect_left(ROOMS, steps)]


def fewest_steps(enough: Callable[[int], bool], most: int) -> int:
    """The least count that is `enough`, as every larger one is; `most` if none below it is."""
    return bisect_left(range(most), True, 1, key=enough)


def share_of_spot(tolerance: Any) -> float:
    real = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
    if not real or not 1e-12 <= tolerance <= 1:
        raise InputError(
            f"tolerance is {tolerance!r}: give a share of the spot from 1e-12 to 1, as in 1e-6"
        )
    return float(tolerance)


def step_count(steps: Any, least: int = 1) -> int:
    whole = not is_traced(steps) and np.ndim(steps) == 0 and np.asarray(steps).dtype.kind in "iu"
    if not whole or not least <= steps <= MAX_STEPS:
        raise InputError(f"steps is {steps!r}: give a whole number from {least} to {MAX_STEPS:,}")
    return int(steps)


def step_counts(steps: Any, least: int = 1) -> tuple[int, np.ndarray | None]:
    """The most steps, and each count if there is an array of them."""
    if is_traced(steps) or np.ndim(steps) == 0:
        return step_count(steps, least), None
    counts = np.asarray(steps)
    if counts.dtype.kind not in "iu" or not counts.size:
        raise InputError(f"steps is {steps!r}: give whole numbers, as `astype(int)` makes them")
    message = f"steps is {{}}: give a whole number from {least} to {MAX_STEPS:,}"
    enforce([Check((counts >= least) & (counts <= MAX_STEPS), message, (counts,))])
    return int(counts.max()), counts.astype(float)


def known_count(taken: Any) -> int:
    if is_traced(taken):
        raise InputError(
            "steps is traced, but here each count needs a program of its own: make the lattice "
            "outside your jit, and do not pass it as an argument"
        )
    return int(taken)
