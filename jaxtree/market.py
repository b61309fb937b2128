"""The market of one asset."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import equinox as eqx
from jax import Array

from jaxtree.checks import Check, finite, not_negative, positive
from jaxtree.terms import Numbers, Terms, numbers


class Accrual(NamedTuple):
    """The integrals of the rate, the yield and the squared vol over a period."""

    rate: Array
    div_yield: Array
    variance: Array


class Market(Terms):
    """A lognormal asset: dS/S = (rate - div_yield) dt + vol dW.

    Rates and vols are annual fractions, continuously compounded. Every field may be an array.
    """

    spot: Numbers
    rate: Numbers
    vol: Numbers
    div_yield: Numbers

    def __init__(
        self, spot: Numbers, rate: Numbers, vol: Numbers, div_yield: Numbers = 0.0
    ) -> None:
        self.spot = numbers("spot", spot)
        self.rate = numbers("rate", rate)
        self.vol = numbers("vol", vol)
        self.div_yield = numbers("div_yield", div_yield)

    @classmethod
    def fx(cls, spot: Numbers, domestic_rate: Numbers, foreign_rate: Numbers, vol: Numbers) -> Self:
        """An exchange rate, in domestic money per foreign unit. The foreign rate is its yield."""
        return cls(spot, domestic_rate, vol, foreign_rate)

    @classmethod
    def futures(cls, price: Numbers, rate: Numbers, vol: Numbers) -> Self:
        """A futures price, which does not drift: its yield is the rate.

        The sensitivity to the rate at a fixed futures price is therefore `rho + div_rho`.
        """
        return cls(price, rate, vol, rate)

    def checks(self) -> Iterator[Check]:
        yield positive("spot", self.spot)
        yield finite("rate", self.rate)
        yield not_negative("vol", self.vol)
        yield finite("div_yield", self.div_yield)

    def accrual(self, start: Array, end: Array) -> Accrual:
        years = end - start
        return Accrual(self.rate * years, self.div_yield * years, self.vol**2 * years)

    def bumped(
        self, spot: Array, vol: Array | None, rate: Array | None, div_yield: Array | None
    ) -> Self:
        """This market with the given amounts added to its fields."""
        bumps = {"spot": spot, "vol": vol, "rate": rate, "div_yield": div_yield}
        names = [name for name, bump in bumps.items() if bump is not None]
        return eqx.tree_at(
            lambda market: [getattr(market, name) for name in names],
            self,
            [getattr(self, name) + bumps[name] for name in names],
        )
