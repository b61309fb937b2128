"""Tell from the numbers themselves whether strikes are scaled, or prices are in coin."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtree.core.arguments import single_choice
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.rows import Values
from jaxtree.reading.venues import COINS

STRIKE_SCALES = {"whole": 1, "hundredths": 100, "thousandths": 1000}

# Most prices are a smaller share of their strike than this only if the strikes are scaled.
LEAST_PRICE = 3e-3


@dataclass(frozen=True)
class UnitOptions:
    """What the user has said. None leaves it to be found out."""

    strikes_in: str | None = None
    prices_in: str | None = None

    def __post_init__(self) -> None:
        single_choice("--strikes-in", self.strikes_in or "whole", tuple(STRIKE_SCALES))
        single_choice("--prices-in", self.prices_in or "money", ("money", "coin"))


class Units(NamedTuple):
    strike_scale: int
    in_coin: bool | None  # None if it is so for the contracts that may be

    @classmethod
    def of(
        cls,
        values: Values,
        prices: np.ndarray,
        spots: np.ndarray,
        given: UnitOptions,
        assumed: Assumptions,
        may_be_in_cents: bool = False,
    ) -> "Units":
        evidence = _Evidence(values, prices, spots)
        if given.strikes_in:
            scale = STRIKE_SCALES[given.strikes_in.lower()]
        elif (scale := evidence.strike_scale(may_be_in_cents)) != 1:
            name = next(name for name, each in STRIKE_SCALES.items() if each == scale)
            assumed.add(f"strikes are in {name}", "--strikes-in")
        if given.prices_in:
            return cls(scale, given.prices_in.lower() == "coin")
        if not evidence.are_in_coin():
            return cls(scale, False)
        assumed.add("prices are in coin", "--prices-in")
        return cls(scale, None)

    def apply(self, values: Values) -> None:
        """Scale the strikes, and mark the rows whose prices are `in_coin`."""
        strikes = values["strike"]
        if self.strike_scale != 1:
            strikes.put(strikes.numbers / self.strike_scale, ~values["strike_is_certain"].is_true)
        if self.in_coin is not False:
            values["in_coin"].put(
                True, strikes.is_filled & (self.in_coin or _may_be_in_coin(values))
            )


def _may_be_in_coin(values: Values) -> np.ndarray:
    of_coins = values["root"].among(*COINS)
    return values["contract"].holds(lambda symbol: symbol.may_be_in_coin, of_coins)


class _Evidence:
    def __init__(self, values: Values, prices: np.ndarray, spots: np.ndarray) -> None:
        self.values, self.prices, self.spots = values, prices, spots
        self.is_priced = abs(prices) > 0
        # A strike that someone typed is in doubt only if a price is at odds with it.
        is_open = (values["strike"].numbers > 0) & ~values["strike_is_certain"].is_true
        self.unsure = np.flatnonzero(is_open & (self.is_priced | values["contract"].is_filled))

    def are_in_coin(self) -> bool:
        """In coin a call is worth under one, and a put under its strike over the spot."""
        prices = self.prices[self.is_priced & _may_be_in_coin(self.values)]
        return bool(len(prices) and np.quantile(prices, 0.95) < 5)

    def strike_scale(self, may_be_in_cents: bool) -> int:
        """The prices must be too small for the strikes, and so must any spot."""
        if not len(self.unsure):
            return 1
        columns = self.values["strike"].numbers, self.prices, self.spots
        strikes, prices, spots = (each[self.unsure] for each in columns)
        shares = (prices / strikes)[prices > 0]
        if len(shares) and np.quantile(shares, 0.9) > LEAST_PRICE:
            return 1
        if (spots > 0).any():
            ratio = np.median(strikes[spots > 0] / spots[spots > 0])
        elif (ratio := self._by_parity()) is None:
            are_tiny = len(shares) and np.median(shares) < LEAST_PRICE / 10
            return 1000 if are_tiny and (strikes % 10 == 0).all() else 1
        if may_be_in_cents and 30 < ratio <= 200:
            return 100
        return 1000 if 200 < ratio < 5000 else 1

    def _by_parity(self) -> float | None:
        """The scale of the strikes, since a call less its put falls as the strike rises."""
        names = "underlying", "date", "expiry", "strike", "right"
        priced = self.unsure[self.is_priced[self.unsure]]
        terms = zip(*(self.values[name][priced] for name in names), strict=True)
        legs = {
            (tuple(series), strike, right): price
            for (*series, strike, right), price in zip(terms, self.prices[priced], strict=True)
        }
        spreads = [
            (series, strike, call - put)
            for (series, strike, right), call in legs.items()
            if right == "call" and (put := legs.get((series, strike, "put")))
        ]
        slopes = [
            (one[2] - other[2]) / (other[1] - one[1])
            for one, other in pairwise(spreads)
            if one[0] == other[0]
        ]
        return 1 / slope if slopes and (slope := float(np.median(slopes))) > 0 else None
