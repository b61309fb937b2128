"""The hooks through which every contract, built in or not, plugs into the rollback."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtree.core.checks import Check, not_negative
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer, TreeExtent, Walls
from jaxtree.core.terms import Numbers, Terms


class Event(NamedTuple):
    """Something that happens to a contract on given dates, each of which falls exactly on a step.

    Args:
        name: The field to blame in an error, and the key of `Nodes.passed`.
        times: Years from today, of shape (dates,). A time of infinity never comes.
        action: `action(nodes, index, after)` turns the values just after `times[index]` into those
            just before it, in the same shape.
        smooth: True if it leaves no kink or jump, and so needs no steps of its own.

    Example:
        >>> coupons = jt.Event("coupons", [0.5, 1], lambda nodes, index, after: after + 2, True)
    """

    name: str
    times: Numbers
    action: Callable[[Nodes, Array, Array], Array]
    smooth: bool = False


class Contract(Terms):
    """The base of every product. A subclass lists its fields, and gives `expiry` and `payoff`.

    The other hooks are optional. They are called for one trade at a time, so there every field is
    a JAX array with only its own axes. The exceptions are `checks`, `fits` and `in_market`, which
    see the whole batch. Values are money, with state axes first and then the axes of `nodes.spots`.

    Attributes:
        expiry: Years from today.
        own_axes: For each field that holds one trade's list, such as its dates, how many of its
            last axes are that list's. Other axes broadcast into a book.
        first_state_decides: Set it if exercise is decided on state 0 alone, and the other states,
            such as parts of the value, only follow. The `offer` then has a row for each state.
        linear_tails: Set it if the value is linear in the spot far from today's, so that a narrower
            band of nodes will do.

    Example:
        >>> class Annuity(jt.Contract):
        ...     expiry: float
        ...     income: float
        ...
        ...     def payoff(self, nodes):
        ...         return 0 * nodes.spots
        ...
        ...     def flow(self, nodes, values):
        ...         return self.income
        >>> print(jt.price(Annuity(10, 5), jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        39.347
    """

    expiry: eqx.AbstractVar[Numbers]

    first_state_decides: ClassVar[bool] = False
    linear_tails: ClassVar[bool] = False
    # Whether it needs a market of several assets or of one; None if it takes either.
    several_assets: ClassVar[bool | None] = None
    # It touches values only through the nodes, so they may be fixed-point words.
    in_fixed_point: ClassVar[bool] = False
    # The value jumps at some price. That spoils a textbook lattice's vega, rho and theta.
    jumps: ClassVar[bool] = False
    # Its payoff, events and hits already let the holder take the offer just before them.
    allows_for_exercise: ClassVar[bool] = False

    @abc.abstractmethod
    def payoff(self, nodes: Nodes) -> Array:
        """The values at expiry: state axes first, then the axes of `nodes.spots`."""

    def events(self) -> tuple[Event, ...]:
        """Dated events, in the order in which they happen when they share a date."""
        return ()

    def initial_state(self, values: Array) -> Array:
        """Pick today's state from the state axes."""
        return values

    def offer(self, nodes: Nodes) -> Offer | None:
        """What exercise pays, if it is allowed at any moment: most simply `nodes.offer(function)`.

        It also stands just before every event, every wall and the expiry.
        """
        return None

    def flow(self, nodes: Nodes, values: Array) -> Array:
        """What holding the contract gains per year, besides interest, when it is worth `values`.

        It is the term f of ∂V/∂t + (Black and Scholes' terms) + f = 0: a continuous coupon, say,
        less a hazard rate times the values. If it changes on a date, list that date in an event or
        a window.
        """
        return jnp.zeros_like(values)

    def has_flow(self) -> bool:
        return type(self).flow is not Contract.flow

    def decided(self, rule: Callable[[Array, Array], Array], held: Array, paid: Array) -> Array:
        """The values after `rule`, which is some form of the greater of `held` and `paid`.

        If the `first_state_decides`, the others are kept by the share in which it is. That share is
        the rule's own derivative, and so allows for where between two nodes the boundary lies.
        """
        if not self.first_state_decides:
            return rule(held, paid)
        held, paid = jnp.broadcast_arrays(held, paid)
        whole = held[0].astype(float)
        first, kept = jax.jvp(lambda x: rule(x, paid[0]), (whole,), (jnp.ones_like(whole),))
        taken = jnp.where(paid[1:] > NOT_ON_OFFER / 2, paid[1:], held[1:])
        return jnp.concatenate([first[None], taken + kept * (held[1:] - taken)])

    def or_exercised(self, nodes: Nodes, held: Array, allowed: ArrayLike = True) -> Array:
        """The values with a last chance to take the `offer`, just before a date changes them.

        Steps exercise only where waiting costs something, so a sudden loss needs its own chance.
        """
        if (offer := self.offer(nodes)) is None:
            return held
        return self.decided(nodes.or_paid, held, jnp.where(allowed, offer.value, NOT_ON_OFFER))

    def exercisable(self) -> Numbers:
        """Whether this trade has an `offer`, in a batch where only some may."""
        return type(self).offer is not Contract.offer

    def exercise_side(self) -> Numbers | None:
        """s (+1 or -1) if the offer is s (spot - level) and exercise has a single boundary."""
        return None

    def paying_side(self) -> Numbers | None:
        """+1 if it pays only above its `anchor`, and -1 if only below, whatever the path."""
        return None

    def walls(self) -> Walls | None:
        """Barriers that are watched continuously. The default lattice puts nodes on them."""
        return None

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        """The values once a wall is reached: by `touching` it, or else by jumping past it."""
        return jnp.zeros_like(values)

    def anchor(self) -> Numbers | None:
        """A price on which a node should fall at expiry."""
        return None

    def fixed_amount(self) -> Numbers | None:
        """The cash that it pays, if that is not tied to the spot. Errors are judged by it."""
        return None

    def floor(self) -> Numbers | None:
        """A value that the contract cannot fall below."""
        return None

    def strike_degree(self) -> int | None:
        """d (0 or 1) if V(S, K) = K^d V(S/K, 1), so that one rollback prices every strike."""
        return None

    def in_market(self, market: Any) -> Self:
        """This contract with any terms that default to today's spot filled in."""
        return self

    def sized(self, extent: TreeExtent) -> Self:
        """This contract with any state grid laid out for a tree."""
        return self

    def checks(self) -> Iterator[Check]:
        yield not_negative("expiry", self.expiry)

    def fits(self, market: Any) -> Iterator[Check]:
        """Conditions on the terms and the market together."""
        yield from ()
