"""What a contract sees of a lattice: the nodes of one time slice, and decisions made on them."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtree.core.terms import SAME_DATE, Module, with_fields

# A price this close to a wall, in relative terms, is on it.
ON_WALL = 1e-12

# Stands for a payment that may not be taken. It is finite so that its derivatives are too.
NOT_ON_OFFER = -1e30

# A price that no node reaches.
FAR = 1e100


class Offer(NamedTuple):
    """What early exercise pays at each node. `Nodes.offer` makes one from a function of the spot.

    Args:
        value: Money, in the shape of the values or one that broadcasts to it.
        gain: `value` less the present value of being paid it a step later instead. Where it is not
            positive, waiting is never worse. It is worked out anew from how `value` changes with
            the spot and the time, unless the contract's hints say that it is `regular_offer`.

    Example:
        >>> def offer(self, nodes):
        ...     return nodes.offer(lambda spots: self.strike - spots)
    """

    value: Array
    gain: Array


class Walls(NamedTuple):
    """Price levels that are watched continuously. `Contract.hit` says what reaching one pays.

    Args:
        lower: A level under the spot, or None.
        upper: A level over the spot, or None.
        window: [start, end] in years, if they are not watched over the whole life.
        ladder: For lookbacks: only one of the two is real, and each further state has a wall of its
            own beyond it.

    Example:
        >>> def walls(self):
        ...     return jt.Walls(upper=self.cap, window=jnp.stack([self.vesting, self.expiry]))
    """

    lower: Array | None = None
    upper: Array | None = None
    window: Array | None = None
    ladder: bool = False

    @classmethod
    def ladder_from(cls, level: Array, upward: Array) -> "Walls":
        """The direction may differ from trade to trade."""
        return cls(jnp.where(upward, 1 / FAR, level), jnp.where(upward, level, FAR), ladder=True)

    @property
    def corridor(self) -> Array | None:
        """The width in log price, if there are two walls."""
        if self.lower is None or self.upper is None or self.ladder:
            return None
        return jnp.log(self.upper / self.lower)

    @property
    def level(self) -> Array:
        """A real wall."""
        if self.lower is None or self.upper is None:
            return self.upper if self.lower is None else self.lower  # type: ignore[return-value]
        return jnp.where(self.lower > 1 / FAR, self.lower, self.upper)

    def stand_after(self, time: Array) -> Array:
        """Whether they are watched just after `time`."""
        if self.window is None:
            return jnp.array(True)
        start, end = self.window
        return (time >= start - SAME_DATE) & (time < end - SAME_DATE)

    def stand_before(self, time: Array) -> Array:
        return self.stand_after(time - 2 * SAME_DATE)

    def only_if(self, standing: Array) -> "Walls":
        """These walls if they are `standing`, and otherwise ones that nothing reaches."""
        lower = None if self.lower is None else jnp.where(standing, self.lower, 1 / FAR)
        upper = None if self.upper is None else jnp.where(standing, self.upper, FAR)
        return Walls(lower, upper, None, self.ladder)

    def depth(self, spots: Array) -> Array:
        """How far inside the nearer wall each spot is, in log price. It is negative beyond it."""
        above = jnp.inf if self.lower is None else jnp.log(spots / self.lower)
        below = jnp.inf if self.upper is None else jnp.log(self.upper / spots)
        return jnp.minimum(above, below)

    def reached(self, spots: Array, slack: ArrayLike) -> Array:
        """Whether a spot is beyond a wall, or short of it by less than the factor `slack`."""
        low = self.lower is not None and spots <= self.lower * slack
        high = self.upper is not None and spots >= self.upper / slack
        return jnp.logical_or(low, high)


class Move(NamedTuple):
    """The step from a slice to the next one in time.

    A tree whose steps have no branches gives one, to the forward.
    """

    years: Array
    interest: Array  # 1 - exp(-rate dt)
    payout: Array  # 1 - exp(-div_yield dt)
    factors: tuple[Array, ...]  # what each branch multiplies the spot by
    weights: tuple[Array, ...]  # the discounted probability of each branch

    @classmethod
    def standstill(cls) -> "Move":
        """One that takes no time."""
        zero, one = jnp.zeros(()), jnp.ones(())
        return cls(zero, zero, zero, (one,), (one,))


class Scale(Protocol):
    """A pytree: a rising function of the log price, in which a tree's nodes are evenly spaced."""

    def place(self, log_price: Array) -> Array: ...

    def log_price(self, place: Array) -> Array: ...


class LogScale(NamedTuple):
    def place(self, log_price: Array) -> Array:
        return log_price

    def log_price(self, place: Array) -> Array:
        return place


class TreeExtent(NamedTuple):
    """What a contract needs to know of a tree to size a state grid. None of it has a derivative."""

    # From times and a number of standard deviations: the lowest and highest likely spots then.
    envelope: Callable[[Array, float], tuple[Array, Array]]
    levels: int  # about how many distinct prices the nodes take
    spacing: Array  # between those, on the `scale`
    fineness: float  # 1 at the default steps, and rising as the spacing falls
    sweep: bool
    smooth: bool  # whether decisions are smoothed, so that a coarse grid will do
    coarseness: Array | float = 1.0  # its spacing over that of its lattice's finest tree
    scale: Scale = LogScale()  # it is other than the log price only for a ladder of walls


def weighted_sum(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return reduce(jnp.add, map(jnp.multiply, weights, values))


class Nodes(Module):
    """The nodes of one time slice, as a contract's hooks are given them.

    A kink or jump that falls between nodes makes a price oscillate with the step count. So a
    contract makes its decisions through these methods rather than `jnp.maximum` and `jnp.where`.
    On a textbook tree they are plain comparisons. The default lattice allows for where between two
    nodes the decision flips, so their arguments should be smooth near that point.

    Attributes:
        time: Years from today.
        spots: The price at each node, of shape (nodes,). With several assets, the first axis is
            theirs.
        passed: For each event's name, how many of its dates have come.

    Example:
        >>> def payoff(self, nodes):
        ...     return nodes.above(self.strike, nodes.spots - self.strike, 0.0)
    """

    time: Array
    spots: Array
    move: Move
    passed: dict[str, Array]
    # The shape of one state's values, if it is not that of the spots.
    space: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values of one state."""
        return self.space or self.spots.shape

    def sharp(self, time: Array, spots: Array) -> "Nodes":
        """Nodes of this shape at another time and other spots, whose decisions are not smoothed."""
        return Nodes(time, spots, Move.standstill(), self.passed, space=self.space)

    def state(self, levels: ArrayLike | Sequence[float]) -> Array:
        """Shape one number per state so that it broadcasts against the spots."""
        return jnp.expand_dims(jnp.asarray(levels), range(-len(self.shape), 0))

    def before(self, event: str) -> Self:
        """These nodes just before a date of the event named, which has then not yet come."""
        return self.counting(self.passed | {event: self.passed[event] - 1})

    def counting(self, passed: dict[str, Array]) -> Self:
        """These nodes with other counts of the dates that have come."""
        return with_fields(self, passed=passed)

    def a_moment_earlier(self) -> Self:
        """These nodes just before now, by too little to change a value that is continuous."""
        return with_fields(self, time=jnp.maximum(self.time - 2 * SAME_DATE, 0))

    def choose(self, margin: Array, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        """`positive` where margin > 0, else `otherwise`. All three must be smooth in the spot."""
        return jnp.where(margin > 0, positive, otherwise)

    def above(self, level: ArrayLike, above: ArrayLike, otherwise: ArrayLike) -> Array:
        """`above` where the spot exceeds `level`, else `otherwise`."""
        return self.choose(self.spots - jnp.multiply(level, 1 + ON_WALL), above, otherwise)

    def below(self, level: ArrayLike, below: ArrayLike, otherwise: ArrayLike) -> Array:
        """`below` where the spot is under `level`, else `otherwise`."""
        return self.choose(jnp.multiply(level, 1 - ON_WALL) - self.spots, below, otherwise)

    def clear_of(
        self, level: Array, wall: Array | None, side: int, clear: Array, otherwise: Array
    ) -> Array:
        """`above` for a side of +1 and `below` for -1, where the level may be close to a wall."""
        return (self.above if side > 0 else self.below)(level, clear, otherwise)

    def hinge(self, level: Array, sign: Array) -> Array:
        """max(sign (spot - level), 0): a call for +1 and a put for -1."""
        return self.maximum(0.0, sign * (self.spots - level))

    def less(self, cash: Array) -> Array:
        """max(spot - cash, 0), for an amount that is seldom near any spot, as a dividend."""
        return self.hinge(cash, jnp.ones(()))

    def hinge_offer(self, level: Array, sign: Array) -> Offer:
        """The offer of being paid sign (spot - level)."""
        # The signs multiply scalars, so that each line is one multiply-add per node.
        value = sign * self.spots - sign * level
        gain = (sign * self.move.payout) * self.spots - sign * level * self.move.interest
        return Offer(value, gain)

    def maximum(self, first: ArrayLike, second: ArrayLike, grids: int = 0) -> Array:
        """The greater of two values. The last `grids` state axes may have a kink across them."""
        # jnp.maximum also propagates NaN, which takes twice as long.
        return jnp.where(jnp.less(first, second), second, first)

    def or_paid(self, held: Array, paid: Array) -> Array:
        """The values with the choice, now only, of being `paid` instead."""
        return self.maximum(held, jnp.where(paid > NOT_ON_OFFER / 2, paid, held))

    def weigh(self, weights: Sequence[Array], values: Sequence[Array]) -> Array:
        """A weighted sum of values, in the format of these nodes."""
        return weighted_sum(weights, values)

    def sample(self, function: Callable[[Array], Array]) -> Array:
        """A function of the spot whose kinks and jumps are not known."""
        return function(self.spots)

    def exercise(self, held: Array, offer: Offer) -> Array:
        """The value with the right to take `offer` at any moment, given the value if `held`."""
        return self.maximum(held, offer.value)

    def keeping_ripples(self, held: Array, exercised: Array, gain: Array) -> Array:
        """The `exercised` values, but with any dips that smoothing a jump has left in `held`."""
        return exercised

    def offer(self, function: Callable[[Array], Array]) -> Offer:
        """The offer of being paid any function of the spot."""
        return self.offer_against(function(self.spots), function)

    def offer_against(self, value: Array, later: Callable[[Array], Array]) -> Offer:
        """The offer of `value` now, when waiting a step would pay the function `later`."""
        waited = [later(self.spots * factor) for factor in self.move.factors]
        return Offer(value, value - weighted_sum(self.move.weights, waited))

    def overshoot(self) -> ArrayLike:
        """The factor by which a path that reaches a node has, on average, gone past it."""
        return 1 + ON_WALL

    def absorb(
        self, walls: Walls, inside: Array, outside: Array, passable: ArrayLike = False
    ) -> Array:
        """`inside` between the walls and `outside` beyond them, where the two may differ.

        If the walls are `passable` at earlier steps, the values beyond them matter too.
        """
        return jnp.where(walls.reached(self.spots, self.overshoot()), outside, inside)
