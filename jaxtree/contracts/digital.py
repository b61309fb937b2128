"""All-or-nothing payments: at expiry, or on touching a barrier."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtree.contracts.barrier import check_levels, level_touched
from jaxtree.contracts.base import Contract, Hints
from jaxtree.contracts.exercise import years_nearer
from jaxtree.core.arguments import (
    Names,
    check_right,
    numbers,
    optional,
    right_sign,
    single_choice,
    years,
)
from jaxtree.core.checks import Check, InputError, not_negative
from jaxtree.core.nodes import Nodes, Walls
from jaxtree.core.terms import Numbers, with_fields
from jaxtree.markets.market import Market

PAYMENTS = ("cash", "asset")
TOUCH_TYPES = ("one-touch-at-hit", "one-touch-at-expiry", "no-touch")


class AllOrNothing(Contract):
    """Pays `cash`, or one unit of the asset."""

    pays: eqx.AbstractVar[str]
    cash: eqx.AbstractVar[Numbers | None]

    jumps: ClassVar = True
    several_assets: ClassVar = False

    def payment(self, spots: Array) -> Array:
        return spots if self.cash is None else self.cash

    def fixed_amount(self) -> Numbers | None:
        return self.cash

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.cash is not None:
            yield not_negative("cash", self.cash)


def _amount(pays: str, cash: Numbers | None) -> Numbers | None:
    if pays == "cash":
        return numbers("cash", 1.0 if cash is None else cash)
    if cash is not None:
        raise InputError("cash is given, but pays is 'asset': leave one of them out")
    return None


class Digital(AllOrNothing):
    """Pays cash, or one unit of the asset, if it is in the money at expiry.

    Args:
        right: "call" or "put"; or +1 or -1, which may be traced.
        strike: A price, in the spot's currency.
        expiry: Years from today.
        pays: "cash" or "asset".
        cash: The amount; 1 if not given.

    Example:
        >>> call = jt.Digital("call", 105, 1, cash=10)
        >>> print(jt.price(call, jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        4.301
    """

    right: Numbers
    strike: Numbers
    expiry: Numbers
    pays: str = eqx.field(static=True)
    cash: Numbers | None

    in_fixed_point: ClassVar = True

    def __init__(
        self,
        right: Names | Numbers,
        strike: Numbers,
        expiry: Numbers,
        pays: str = "cash",
        cash: Numbers | None = None,
    ) -> None:
        self.right = right_sign(right)
        self.strike = numbers("strike", strike)
        self.expiry = years("expiry", expiry)
        self.pays = single_choice("pays", pays, PAYMENTS)
        self.cash = _amount(self.pays, cash)

    def payoff(self, nodes: Nodes) -> Array:
        paid = self.payment(nodes.spots)
        call, put = nodes.above(self.strike, paid, 0), nodes.below(self.strike, paid, 0)
        return jnp.where(self.right > 0, call, put)

    def anchor(self) -> Numbers:
        return self.strike

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        degree = int(self.pays == "asset")
        return Hints(strike_degree=degree, paying_side=self.right, linear_tails=True)

    def escrowed(self, market: Market) -> Self:
        """By expiry the escrow is all paid out."""
        return self

    def aged(self, years: float) -> Self:
        return with_fields(self, expiry=years_nearer(self.expiry, years))

    def checks(self) -> Iterator[Check]:
        yield check_right(self.right)
        yield not_negative("strike", self.strike)
        yield from super().checks()


class Touch(AllOrNothing):
    """Pays cash, or one unit of the asset, if the spot ever reaches a level, or if it never does.

    Args:
        expiry: Years from today.
        touch_type: "one-touch-at-hit", "one-touch-at-expiry" or "no-touch".
        lower: A level under the spot, which is watched continuously.
        upper: A level over the spot. Give either or both.
        pays: "cash" or "asset".
        cash: The amount; 1 if not given.

    Example:
        >>> touch = jt.Touch(1, "one-touch-at-hit", upper=120)
        >>> print(jt.price(touch, jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        0.481
    """

    expiry: Numbers
    touch_type: str = eqx.field(static=True)
    lower: Numbers | None
    upper: Numbers | None
    pays: str = eqx.field(static=True)
    cash: Numbers | None

    in_fixed_point: ClassVar = True

    def __init__(
        self,
        expiry: Numbers,
        touch_type: str,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        pays: str = "cash",
        cash: Numbers | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise InputError("lower and upper are both missing: give the level to be touched")
        self.expiry = years("expiry", expiry)
        self.touch_type = single_choice("touch_type", touch_type, TOUCH_TYPES)
        self.lower = optional(numbers, "lower", lower)
        self.upper = optional(numbers, "upper", upper)
        self.pays = single_choice("pays", pays, PAYMENTS)
        self.cash = _amount(self.pays, cash)

    def payoff(self, nodes: Nodes) -> Array:
        # Only a payment that waits for expiry needs two states: not yet hit, and hit.
        paid = {"one-touch-at-hit": 0.0, "one-touch-at-expiry": [0.0, 1.0], "no-touch": 1.0}
        return nodes.state(paid[self.touch_type]) * self.payment(nodes.spots)  # type: ignore[arg-type]

    def initial_state(self, values: Array) -> Array:
        return values[0] if self.touch_type == "one-touch-at-expiry" else values

    def state_labels(self, nodes: Nodes) -> tuple[str, ...] | None:
        return ("not hit", "hit") if self.touch_type == "one-touch-at-expiry" else None

    def walls(self) -> Walls:
        return Walls(self.lower, self.upper)

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        if self.touch_type == "one-touch-at-hit":
            level = level_touched(nodes, self.lower, self.upper)
            return self.payment(jnp.where(touching, level, nodes.spots))
        return values[1] if self.touch_type == "one-touch-at-expiry" else jnp.zeros(())

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        return Hints(linear_tails=True)

    def aged(self, years: float) -> Self:
        return with_fields(self, expiry=years_nearer(self.expiry, years))

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from check_levels(self.lower, self.upper)
