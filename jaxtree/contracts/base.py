"""The hooks through which every contract, built in or not, plugs into the rollback."""

import abc
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtree.contracts.structure import Tradable
from jaxtree.core.checks import Check, InputError, not_negative
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer, TreeExtent, Walls
from jaxtree.core.terms import Numbers, Terms, is_built_in, with_fields
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.exposure import Exposure
from jaxtree.markets.market import Accrual, Market


class Event(NamedTuple):
    """Something that happens to a contract on given dates, each of which falls exactly on a step.

    Args:
        name: The field to blame in an error, and the key of `Nodes.passed`. Events that share a
            name are counted together there.
        times: Years from today, of shape (dates,). A time of infinity never comes.
        action: `action(nodes, index, after)` turns the values just after `times[index]` into those
            just before it, in the same shape.
        smooth: True if it leaves no kink or jump, and so needs no steps of its own.
        exercises: True if the holder may exercise on these dates, and so end the contract. Any
            other way in which an event ends it counts as a knock-out.

    Example:
        >>> coupons = jt.Event("coupons", [0.5, 1], lambda nodes, index, after: after + 2, True)
    """

    name: str
    times: Numbers
    action: Callable[[Nodes, Array, Array], Array]
    smooth: bool = False
    exercises: bool = False


class Hints(NamedTuple):
    """Shortcuts that a contract allows. They change its price only within the error estimate.

    They hold for the class that declares them. A subclass that overrides any hook has none until
    it restates them, and so takes the slow and general way.

    Args:
        strike_degree: d, 0 or 1, if V(S, K) = K^d V(S/K, 1) for the field `strike`. One rollback
            then prices every strike.
        exercise_side: s, +1 or -1, if the offer is s (spot - level) at all times, and is all that
            happens between dates. Exercise is then decided only beside its boundary.
        paying_side: +1 if it pays only above its `anchor`, and -1 if only below, whatever the
            path. The nodes then move towards a far strike.
        linear_tails: The value is linear in the spot far from today's, so fewer nodes will do.
        regular_offer: The offer's `gain` is right as given, and its value has no peak or jump.
        covers_exercise: The payoff, events and hits already let the holder exercise just before.
        distinct_dates: No event lists a date twice.
        timeless: The expiry is its only date, so theta follows from the other Greeks.
        plain_option: It is its `call_or_put` and nothing more, so Black's formula bounds its price.

    Example:
        >>> def hints(self):
        ...     return jt.Hints(linear_tails=True, strike_degree=1)
    """

    strike_degree: int | None = None
    exercise_side: Numbers | None = None
    paying_side: Numbers | None = None
    linear_tails: bool = False
    regular_offer: bool = False
    covers_exercise: bool = False
    distinct_dates: bool = False
    timeless: bool = False
    plain_option: bool = False


class CallOrPut(NamedTuple):
    """The terms of an option on the spot itself."""

    right: Numbers  # +1 or -1
    strike: Numbers
    american: Numbers | None  # 1 or 0 for each trade; None if no trade is American
    exercise_times: Numbers | None
    first_exercise: Numbers | None


class Contract(Terms, Tradable):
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
        linear_tails: A short way to give that one of the `Hints`.
        several_assets: True if it needs a `CorrelatedMarket`, and False if a `Market`. If it is not
            set, that is told from the shape of the payoff.
        in_fixed_point: Set it if values are touched only through the methods of `nodes`, so that
            they may be fixed-point words.
        jumps: Set it if the value jumps at some price. Greeks on a textbook lattice then warn.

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
    several_assets: ClassVar[bool | None] = None
    in_fixed_point: ClassVar[bool] = False
    jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def payoff(self, nodes: Nodes) -> Array:
        """The values at expiry: state axes first, then the axes of `nodes.spots`."""

    def events(self) -> tuple[Event, ...]:
        """Dated events, in the order in which they happen when they share a date."""
        return ()

    def initial_state(self, values: Array) -> Array:
        """Pick today's state from the state axes."""
        return values

    def state_labels(self, nodes: Nodes) -> Sequence[str] | Array | None:
        """What each state stands for, for `tree` to show: names, or numbers such as averages."""
        return None

    def offer(self, nodes: Nodes) -> Offer | None:
        """What exercise pays, if it is allowed at any moment: most simply `nodes.offer(function)`.

        It also stands just before every event, every wall and the expiry. It may depend on
        `nodes.time`; if it changes suddenly on a date, list that date in an event.
        """
        return None

    def flow(self, nodes: Nodes, values: Array) -> Array:
        """What holding the contract gains per year, besides interest, when it is worth `values`.

        It is the term f of ∂V/∂t + (Black and Scholes' terms) + f = 0: a continuous coupon, say,
        less a hazard rate times the values. If it changes on a date, list that date in an event or
        a window.
        """
        return jnp.zeros_like(values)

    def walls(self) -> Walls | None:
        """Barriers that are watched continuously. The default lattice puts nodes on them."""
        return None

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        """The values once a wall is reached: by `touching` it, or else by jumping past it."""
        return jnp.zeros_like(values)

    def anchor(self) -> Numbers | None:
        """A price on which a node should fall at expiry."""
        return None

    def ridges(self, assets: int) -> Array | None:
        """Where the `offer` of several assets has a peak: a row n for each plane n · log S = 0.

        A holder exercises just there, so the default lattice puts nodes on one such plane. A row of
        zeros stands for none.
        """
        return None

    def exposure(self) -> Exposure | None:
        """When the spot's moves matter, if not over its whole life. Nodes are spaced for that time.

        A subclass that overrides another hook must restate it.
        """
        return None

    def fixed_amount(self) -> Numbers | None:
        """The cash that it pays, if that is not tied to the spot. Errors are judged by it."""
        return None

    def floor(self) -> Numbers | None:
        """A value that the contract cannot fall below, and to which a price is raised.

        A subclass that overrides another hook must restate it, as it may well pay less.
        """
        return None

    def hints(self) -> Hints:
        """The shortcuts that it allows. It sees the whole batch."""
        return Hints()

    def exercisable(self) -> Numbers:
        """Whether each trade of a batch has an `offer`; False if none can.

        All are taken to have one if `offer` is overridden and this is not.
        """
        return False

    def sized(self, extent: TreeExtent) -> Self:
        """This contract with any state grid laid out for a tree."""
        return self

    def call_or_put(self) -> CallOrPut | None:
        """Its terms, if it is an option on the spot, whatever else it pays."""
        return None

    def checks(self) -> Iterator[Check]:
        yield not_negative("expiry", self.expiry)

    def fits(self, market: AnyMarket) -> Iterator[Check]:
        """Conditions on the terms and the market together."""
        yield from ()

    def in_market(self, market: AnyMarket) -> Self:
        """This contract with any terms that default to today's spot filled in."""
        return self

    def having_reached(self, spots: np.ndarray) -> Self:
        """A known book once the spot has moved at once to these."""
        return self

    def price_model(self) -> str | None:
        """The `model` that its market must have, if its terms make sense in no other."""
        return None

    # How it is restated under a market's conventions. A subclass that overrides a hook above
    # cannot inherit these from a product, and is refused unless it has its own.

    def delivered_later(self, wait: Accrual) -> tuple[Self, Array]:
        """A contract and a factor of its price, for payments that all come after a `wait`."""
        return self, jnp.exp(-wait.rate)

    def may_pay_early(self) -> bool:
        """Whether it may pay before expiry, so that a wait for delivery has no one date."""
        return False

    def escrowed(self, market: Market) -> "Contract":
        """The contract on the part of the share that is left once its dividends are set aside."""
        raise NotImplementedError

    def shifted(self, amount: Array) -> Self:
        """The contract on the spot plus an amount, which turns the normal model lognormal."""
        raise NotImplementedError

    def aged(self, years: float) -> Self:
        """A known book so many years from now, if the spot stays where it is until then."""
        raise NotImplementedError

    def replace(self, **terms: Any) -> Self:
        """This contract with other values for the terms named, checked as a new one would be.

        They are the arguments of a built-in product, and the fields of your own.
        """
        is_ours = is_built_in(next(x for x in type(self).__mro__ if "__init__" in vars(x)))
        known = self._arguments() if is_ours else vars(self)
        names = inspect.signature(type(self)).parameters if is_ours else known
        if unknown := terms.keys() - names:
            raise InputError(
                f"{min(unknown)} is no term of a {type(self).__name__}: "
                f"choose among {', '.join(names)}"
            )
        if is_ours:
            return type(self)(**{name: known[name] for name in names if name in known} | terms)
        changed = with_fields(self, **terms)
        for kind in type(self).__mro__:
            vars(kind).get("__check_init__", lambda _: None)(changed)
        return changed

    def _arguments(self) -> dict[str, Any]:
        """From which a built-in product would be made again."""
        return self._shown()

    def _overrides(self, hook: str) -> bool:
        """A contract that wraps another answers for that one."""
        return getattr(type(self), hook) is not getattr(Contract, hook)

    # For the hooks to call.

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
