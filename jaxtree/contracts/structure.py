"""Contracts of any kinds, held together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtree.core.arguments import numbers
from jaxtree.core.checks import InputError, enforce, finite
from jaxtree.core.terms import Module, Numbers, on_host

if TYPE_CHECKING:
    from jaxtree.contracts.base import Contract

# What `price`, `greeks` and `estimate` take.
Holding: TypeAlias = "Contract | Structure | Sequence[Holding]"


class Tradable:
    """Sums and multiples of contracts, which make a `Structure`."""

    __array_ufunc__ = None  # so that NumPy leaves `array * contract` to us

    def __add__(self, other: "Tradable") -> "Structure":
        if not isinstance(other, Tradable):
            return NotImplemented
        return Structure([self, other])

    def __radd__(self, other: int) -> "Structure":
        """`sum` starts from 0."""
        return Structure([self]) if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "Tradable") -> "Structure":
        return self + -other if isinstance(other, Tradable) else NotImplemented

    def __neg__(self) -> "Structure":
        return self * -1

    def __mul__(self, quantity: Numbers) -> "Structure":
        return Structure([self], [quantity])

    def __rmul__(self, quantity: Numbers) -> "Structure":
        return self * quantity

    def __truediv__(self, parts: Numbers) -> "Structure":
        return self * (1 / numbers("quantities", parts))


class Structure(Module, Tradable):
    """So many of each of several contracts, of any kinds. `+`, `-` and `*` make one too.

    Each leg is exercised and knocked out on its own, so its price is the sum of theirs. An American
    spread that is exercised as a whole is another contract: see `Payoff`.

    Args:
        legs: Contracts, or other structures. Their books broadcast against each other.
        quantities: A number or an array for each, negative if it is sold. They are 1 if not given.

    Example:
        >>> call = jt.Vanilla("call", 100, 1)
        >>> capped = jt.Barrier("call", 100, 1, "up-out", upper=130)
        >>> print(jt.price(call - 2 * capped, jt.Market(100, 0.05, 0.25)).round(3))
        7.889
    """

    legs: tuple["Contract", ...]
    quantities: tuple[Numbers, ...]

    def __init__(self, legs: Sequence[Any], quantities: Sequence[Numbers] | None = None) -> None:
        quantities = [1.0] * len(legs) if quantities is None else quantities
        if not legs or len(legs) != len(quantities):
            raise InputError(
                f"legs has {len(legs)} entries and quantities {len(quantities)}: "
                "give at least one leg, and a quantity for each"
            )
        contracts: list[Any] = []
        amounts = []
        for leg, given in zip(legs, quantities, strict=True):
            if not isinstance(leg, Tradable):
                raise InputError(f"legs has {leg!r}: give jaxtree contracts")
            quantity = numbers("quantities", given)
            enforce([finite("quantities", on_host(quantity))])
            if isinstance(leg, Structure):
                contracts += leg.legs
                amounts += [quantity * each for each in leg.quantities]
            else:
                contracts.append(leg)
                amounts.append(quantity)
        self.legs, self.quantities = tuple(contracts), tuple(amounts)
