"""Tell from the quotes themselves whether strikes are in thousandths, or prices in coin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtree.io.chains.quotes import Quote
from jaxtree.io.chains.vendors import VENUES


class Units(NamedTuple):
    thousandths: bool
    coin: bool

    @classmethod
    def of(cls, quotes: list[Quote], spot_of: Callable[[Quote], float | None]) -> "Units":
        priced = [quote for quote in quotes if quote.strike and quote.ask and not quote.fault]
        # In coin a call is worth under one, and a put under its strike over the spot.
        asks = [quote.ask or 0 for quote in priced if _may_be_in_coin(quote)]
        coin = bool(asks) and float(np.quantile(asks, 0.95)) < 5
        unsure = [quote for quote in priced if not quote.strike_is_certain]
        return cls(bool(unsure) and _in_thousandths(unsure, spot_of), coin)

    def apply(self, quotes: list[Quote]) -> None:
        for quote in quotes if any(self) else ():
            if self.thousandths and quote.strike and not quote.strike_is_certain:
                quote.strike /= 1000
            quote.in_coin = self.coin and _may_be_in_coin(quote)


def _may_be_in_coin(quote: Quote) -> bool:
    return quote.root in VENUES[quote.venue].coin_roots


def _in_thousandths(quotes: list[Quote], spot_of: Callable[[Quote], float | None]) -> bool:
    """The prices must be too small for the strikes, and so must any spot."""
    strikes, asks, spots = np.array([(q.strike, q.ask, spot_of(q)) for q in quotes], float).T
    if np.quantile(asks / strikes, 0.9) > 3e-3:
        return False
    if np.isfinite(spots).any():
        return bool(200 < np.nanmedian(strikes / spots) < 5000)
    return bool(np.median(asks / strikes) < 3e-4 and (strikes % 10 == 0).all())
