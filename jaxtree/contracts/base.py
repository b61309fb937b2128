"""The hooks through which every contract, built in or not, plugs into the rollback."""

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from jaxtree.checks import Check, not_negative
from jaxtree.nodes import Nodes, Offer
from jaxtree.terms import Numbers, Terms


class Event(NamedTuple):
    """Something that happens on given dates, each of which falls exactly on a step.

    `action(nodes, index, after)` turns the values just after `times[index]` into those just
    before it. A time of infinity never comes. `name` is the field to blame in an error.
    """

    name: str
    times: Numbers
    action: Callable[[Nodes, Array, Array], Array]


class Contract(Terms):
    """A product. Subclasses give `expiry` and `payoff`; the other hooks are optional.

    Hooks are called for one trade at a time, so there every field has only its own axes.
    """

    expiry: eqx.AbstractVar[Numbers]

    # Far from today's spot the value is linear in it, so that a narrow band of nodes will do.
    linear_tails: ClassVar[bool] = False

    @abc.abstractmethod
    def payoff(self, nodes: Nodes) -> Array:
        """The values at expiry: state axes first, then the axes of `nodes.spots`."""

    def events(self) -> tuple[Event, ...]:
        """Dated events, in the order in which they happen when they share a date."""
        return ()

    def offer(self, nodes: Nodes) -> Offer | None:
        """What exercise pays, if it is allowed at any moment."""
        return None

    def exercisable(self) -> Numbers:
        """Whether this trade has an `offer`, in a batch where only some do."""
        return False

    def initial_state(self, values: Array) -> Array:
        """Pick today's state from the state axes."""
        return values

    def anchor(self) -> Numbers | None:
        """A price on which a node should fall at expiry."""
        return None

    def floor(self) -> Numbers | None:
        """A value that the contract cannot fall below."""
        return None

    def scales_with_strike(self) -> bool:
        """Whether V(S, K) = K V(S/K, 1), so that one rollback prices every strike."""
        return False

    def checks(self) -> Iterator[Check]:
        yield not_negative("expiry", self.expiry)
