"""What a lattice is told of a contract. It never sees the contract itself."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtree.core.nodes import Walls
from jaxtree.markets.exposure import Exposure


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

    # These three are the contract's `Hints`.
    linear_tails: bool
    exercise_side: Array | None
    paying_side: Array | None

    # Where the hints are silent, the lattice may look for itself. Both sum over any states.
    payoff_at: Callable[[Array], Array] | None  # from the spots of one asset
    offer_at: Callable[[Array, Array], Array] | None  # from a time and those spots

    jumps: bool = False  # see `Contract.jumps`
    at_stake: Array | float = 0.0  # the most that a wall changes the payoff, over `Trade.amount`
    exposure: Exposure | None = None
    ridges: Array | None = None  # see `Contract.ridges`
    deviations: float | None = None  # how far the nodes must reach, if not the usual distance

    @property
    def has_ladder(self) -> bool:
        return self.walls is not None and self.walls.ladder
