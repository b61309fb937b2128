"""One contract in one market, with all that the engine may assume of the two."""

from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.contracts.base import Contract, Hints
from jaxtree.contracts.declared import NO_HINTS, declared_hints, features_of
from jaxtree.core.checks import Check
from jaxtree.core.declarations import still_holds
from jaxtree.core.features import Needs
from jaxtree.core.terms import all_marked
from jaxtree.engine.conventions import convention_checks
from jaxtree.engine.strategy import Runs, Strategy
from jaxtree.lattices.base import Lattice
from jaxtree.markets import base as markets
from jaxtree.markets.dynamics import MarketHints

if TYPE_CHECKING:
    from jaxtree.engine.vol_search import Quote

# A price of more than this many spots is judged by its own size, as if it were of so many.
MOST_SPOTS = 10


class Trade(NamedTuple):
    """The spot and the strike may each be a row of a sweep."""

    contract: Contract
    market: Any
    arithmetic: Arithmetic = FLOAT64
    quote: "Quote | None" = None  # for a measure that works back from a price
    strategy: Strategy = Strategy()
    lattice: Lattice | None = None  # if it differs from trade to trade, and so broadcasts with them

    def hints(self) -> Hints:
        """The one way to a contract's shortcuts."""
        return declared_hints(self.contract) if self.strategy.shortcuts else NO_HINTS

    def market_hints(self) -> MarketHints:
        """The one way to a market's."""
        return markets.declared_hints(self.market) if self.strategy.shortcuts else MarketHints()

    def bearing(self) -> "Trade":
        """For each of one trade's numbers, whether it may bear on the price."""
        marks = all_marked(self)
        if not (self.strategy.shortcuts and still_holds(type(self.market), "bearing_until")):
            return marks
        return marks._replace(market=self.market.bearing_until(self.contract.expiry))

    def running(self, runs: Runs, draft: bool = False) -> "Trade":
        return self._replace(strategy=self.strategy.running(runs, draft))

    def needs(self) -> Needs:
        features = features_of(self.contract) | self.market.features() | self.arithmetic.features()
        return Needs(features, type(self.contract).__name__)

    def amount(self) -> Array:
        """The money that errors are judged against: the spot, or any fixed amount that is paid."""
        spot, fixed = self.market.price_scale(), self.contract.fixed_amount()
        return spot if fixed is None else jnp.where(fixed > 0, fixed, spot)

    def checks(self) -> list[Check]:
        return [
            *self.contract.checks(),
            *self.market.checks(),
            *self.contract.fits(self.market),
            *convention_checks(self.contract, self.market),
        ]

    def nan_unless_valid(self) -> Array:
        """A factor for results. Multiplying, unlike selecting, spoils their derivatives too."""
        sound = jnp.asarray(reduce(jnp.logical_and, [each.holds for each in self.checks()]), float)
        # XLA stores the result of a division, where it would repeat the checks for every result.
        return sound / sound


def judged_by(price: Array, amount: Array) -> Array:
    """The money of which a tolerance is a share."""
    return jnp.maximum(amount, abs(price) / MOST_SPOTS)
