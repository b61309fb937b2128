"""What the rollback asks of a lattice, and what a lattice is told of a contract."""

import abc
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtree.core.checks import InputError
from jaxtree.core.nodes import Move, Nodes, Offer, TreeExtent, Walls
from jaxtree.core.terms import Module, with_fields

MAX_STEPS = 1_000_000

DEFAULT_MEMORY_LIMIT = 4e9

# With steps given and no tolerance, an estimated error of this share of the spot earns a warning.
LOOSE_TOLERANCE = 2e-4


class Dates(NamedTuple):
    name: str
    times: Array
    smooth: bool = False  # the event leaves no kink or jump
    moves: bool = False  # it moves the spot, so the tree may lay its nodes out anew


class TreeSpec(NamedTuple):
    """What one trade needs from its lattice."""

    today: Array  # zero; theta is the derivative in it
    expiry: Array
    root: Array  # today's spot, or the lowest of a sweep; it carries no derivative
    sweep: bool  # whether to make room for spots above the root
    dates: tuple[Dates, ...]  # one list per kind of event, in the order of a shared date
    anchor: Array | None
    walls: Walls | None
    exercisable: Array
    stepwise: bool  # whether any trade of the batch decides something at every step
    linear_tails: bool
    spots: Array | None = None  # at which the trees are being read; they carry no derivative
    exercise_side: Array | None = None  # see `Contract.exercise_side`
    paying_side: Array | None = None  # see `Contract.paying_side`
    deviations: float | None = None  # how far the nodes must reach, if not the usual distance


class Tree(Module):
    """A lattice laid out for one trade.

    A slice is whatever the tree stores between steps; values are what contracts see of it. Each
    row of `steps` has the `kind` of event on its date (0 for none, else counted from 1 through
    `TreeSpec.dates`) and the `entry` of the date in that list.
    """

    steps: eqx.AbstractVar[Any]  # latest first
    final: eqx.AbstractVar[Any]  # a step of no length at expiry
    valid: eqx.AbstractVar[Array]  # false makes the price NaN

    @property
    def taken(self) -> Array | None:
        """Which blocks of `steps` to take, if not all: see `rollback`."""
        return None

    @property
    def counted(self) -> bool:
        """Whether it is rolled back period by period, which has no reverse mode."""
        return False

    @property
    def splits_at(self) -> int:
        """How many dates cut it into periods, if its steps are quicker `during` one of those."""
        return 0

    def during(self, index: Array) -> Self:
        """This tree for one period, so that its steps need look nothing up."""
        return self

    @property
    def roughness(self) -> ArrayLike:
        """How many times its gap to a coarser tree to add to the error of a Greek, or up to once to
        that of the price. It is 0 if the tree resolves the trade."""
        return 0.0

    @property
    def first(self) -> Any:
        return jax.tree.map(lambda rows: rows[-1], self.steps)

    @abc.abstractmethod
    def nodes(self, step: Any, passed: dict[str, Array]) -> Nodes:
        """The nodes at the start of a step."""

    @abc.abstractmethod
    def expectation(self, later: Array, step: Any) -> Array:
        """The values at the start of a step of holding on until the slice at its end."""

    def exercise(
        self, nodes: Nodes, held: Array, offer: Offer, side: Array | None, later: Array, step: Any
    ) -> Array:
        """`nodes.exercise`, which a tree may better if it knows the `Contract.exercise_side`."""
        return nodes.exercise(held, offer)

    @abc.abstractmethod
    def store(self, values: Array, step: Any) -> Array:
        """The slice that holds these values."""

    def overwrite(self, spare: Array, values: Array, later: Array, step: Any) -> Array:
        """`store` for values rolled back from the slice `later`. It may reuse the slice `spare`."""
        return self.store(values, step)

    @abc.abstractmethod
    def values(self, stored: Array) -> Array:
        """The inverse of `store`."""

    @abc.abstractmethod
    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        """Today's values at `spots`, given any offer on today's nodes and at those spots."""

    @abc.abstractmethod
    def extent(self, spec: TreeSpec, market: Any) -> TreeExtent: ...

    def reread(self, values: Array, step: Any, spots: Array, walls: Walls | None) -> Array:
        """A step's values at other spots. Those inside any `walls` are continued past them."""
        raise InputError(f"{type(self).__name__} takes no dividends on dates: give a yield")

    def at_zero(self, values: Array, step: Any) -> Array:
        return self.reread(values, step, jnp.zeros(1), None)

    def move(self, step: Any) -> Move:
        return self.nodes(step, {}).move

    def successors(self, later: Array, step: Any) -> Sequence[Array] | None:
        """The later values that each branch of `move` leads to, if a step is such a stencil."""
        return None

    def store_flat(self, values: Array, spare: Array | None = None) -> Array:
        """`store` without arithmetic: any ghosts copy the edge, or stay as they are in `spare`."""
        return values

    def points(self, nodes: Nodes, spots: Array) -> Nodes:
        """Like today's `nodes`, but at the given spots, where nothing needs smoothing."""
        return Nodes(nodes.time, spots, nodes.move, nodes.passed)

    def before(self, step: Any) -> Any:
        """The step with the nodes as they lie just before its event."""
        return step

    def takes_time(self, step: Any) -> Array:
        """False for a step that is only there to carry an event."""
        return jnp.array(True)

    def years(self, step: Any) -> Array | None:
        """The length of a step, if the tree has `successors` and can take a contract's flow."""
        return None

    def covers(self, spots: Array) -> Array:
        """Which spots of a sweep can be read from this tree."""
        return jnp.ones(spots.shape[-1], bool)

    def regrids(self, step: Any) -> Array | None:
        """Whether values move to other nodes just before a step; None if they never do.

        An event that moves the spot carries them over by itself.
        """
        return None


class Lattice(Module):
    """A recipe for trees. It holds settings, and no market data."""

    # The bytes that the trades being rolled back may take at one time.
    memory_limit: float = eqx.field(
        static=True, default=DEFAULT_MEMORY_LIMIT, kw_only=True, repr=False
    )

    # Whether trades are rolled back side by side, as on a GPU.
    side_by_side: bool = eqx.field(static=True, default=False, init=False, repr=False)

    # Whether a tree can be read at many spots, so that a sweep shares one rollback.
    shares: ClassVar[bool] = False
    in_fixed_point: ClassVar[bool] = False
    # Whether its trees are a fine and a coarse one, rather than equals.
    extrapolates: ClassVar[bool] = False

    def in_forward_mode(self) -> "Lattice":
        """This lattice for one trade at a time and no reverse mode, which may make it faster."""
        return self

    def in_gpu_layout(self) -> "Lattice":
        """This lattice for many trades at once, with no loop or choice that differs among them."""
        return with_fields(self, side_by_side=True)

    def for_market(self, market: Any) -> "Lattice":
        """The lattice to use for this kind of market."""
        return self

    def tolerated(self) -> float:
        """The error that needs neither finer trees nor a warning, as a share of the spot."""
        return LOOSE_TOLERANCE

    def without_tolerance(self) -> "Lattice":
        """The same trees, so that a new tolerance compiles nothing."""
        return self

    def finer(self, heavy: bool) -> Sequence["Lattice"]:
        """What to try in turn for a trade in doubt, starting with simply more steps.

        The trade is `heavy` if it has a grid of states.
        """
        return ()

    def variants(self, spec: TreeSpec) -> Sequence[Any] | np.ndarray:
        """What sets apart each tree to be rolled back, the most accurate first.

        The rows of an array are traced, so that all the trees share one compiled rollback.
        """
        return (None,)

    @abc.abstractmethod
    def tree(self, spec: TreeSpec, market: Any, variant: Any) -> Tree: ...

    def trees(self, spec: TreeSpec, market: Any) -> Callable[[Any], Tree]:
        """`tree` for each variant. What they share may be worked out once."""
        return partial(self.tree, spec, market)

    def combine(self, spec: TreeSpec, market: Any, prices: Array) -> Array:
        """One price from those of the trees, at each of `spec.spots`."""
        return prices.mean(0)

    def error_estimate(self, spec: TreeSpec, market: Any, prices: Array, spots: Array) -> Array:
        """An estimate that is several times the usual error; zero if the lattice has none."""
        return jnp.zeros_like(prices[0])

    def coarseness(self) -> Array | float:
        """400 over its steps, if it has an estimate of its error, and otherwise 0."""
        return 0.0

    def least_error(self, spec: TreeSpec, market: Any, roughness: Array) -> ArrayLike:
        """The share of the spot to add to `error_estimate`, in case trees agree by chance."""
        return 0.0

    def explain(self, spec: TreeSpec, market: Any) -> str | None:
        """Why the trees of a known trade are not valid, and what would make them so."""
        return None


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
    whole = hasattr(steps, "__index__") and not isinstance(steps, bool)
    if not whole or not least <= steps <= MAX_STEPS:
        raise InputError(f"steps is {steps!r}: give a whole number from {least} to {MAX_STEPS:,}")
    return int(steps)
