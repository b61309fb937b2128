"""Listed contracts as trades, each in the market of its own underlying and moment."""

from typing import Any

import numpy as np

from jaxtree.core.alerts import held
from jaxtree.core.arguments import padded_length
from jaxtree.core.checks import InputWarning
from jaxtree.core.clock import Clock
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.trade import Trade
from jaxtree.io.column import alike, rows_by
from jaxtree.markets.closures import Closures
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import NEVER
from jaxtree.markets.market import Market
from jaxtree.reading.timing import coming_dividends
from jaxtree.tables.chains.listing import Listing
from jaxtree.tables.chains.survey import Survey
from jaxtree.tables.completion import zero_rates
from jaxtree.tables.underlyings import ANY


class Markets:
    """Its methods take contracts that can be priced."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.terms = survey, survey.terms

    def completed(self, rows: Listing) -> Listing:
        """With a number for every rate and yield, and prices in the money of the strike."""
        rate = self._zero_rates(rows, rows.years)
        # A premium in coin is paid today, so it is worth the discounted forward for each coin.
        coin = rows.spot * np.exp(-rate * rows.interest_years * rows.spot_is_forward)
        bid, ask = (np.where(rows.in_coin, x * coin, x) for x in (rows.bid, rows.ask))
        div_yield = np.where(np.isnan(rows.div_yield), rate, rows.div_yield)
        return rows._replace(rate=rate, div_yield=div_yield, bid=bid, ask=ask, in_coin=0 * bid)

    def book(self, rows: Listing, vol: Any = 0.0) -> Trade:
        rate = self.terms.rate if isinstance(self.terms.rate, Curve) else rows.rate
        # What a user gives is checked as it is read, and an implied yield may well be large.
        with held(InputWarning):
            paid, closures = self.dividends(rows), self.closures(rows)
            market = self.market(rows.spot, rate, vol, rows.div_yield, paid, closures)
        return Trade(rows.options(), market)

    def market(
        self, spot: Any, rate: Any, vol: Any, div_yield: Any, paid: Any, closures: Any
    ) -> Market:
        kind, model = self.terms.underlying_type, self.terms.dividend_model
        carry = 0.0 if kind == "futures" else div_yield
        return Market(
            spot,
            rate,
            vol,
            carry,
            paid,
            dividend_model=model,
            underlying_type=kind,
            closures=closures,
        )

    def forward(self, rows: Listing) -> np.ndarray:
        return (rows.spot - self.dividends_worth(rows)) * self.growth(rows)

    def discount(self, rows: Listing) -> np.ndarray:
        return np.exp(-rows.rate * rows.interest_years)

    def growth(self, rows: Listing) -> np.ndarray:
        return np.exp((rows.rate - rows.div_yield) * rows.interest_years)

    def dividends_worth(self, rows: Listing) -> np.ndarray:
        """How much lower a spot would give the same forward without them."""
        if (table := self.dividends(rows)) is None:
            return np.zeros(len(rows.spot))
        times, cash = np.minimum(table[..., 0].T, rows.years), table[..., 1].T
        carry = (self._zero_rates(rows, times) - rows.div_yield) * times
        return (
            cash * np.exp(-carry * rows.interest_years / np.maximum(rows.years, SAME_DATE))
        ).sum(0)

    def dividends(self, rows: Listing) -> np.ndarray | None:
        """Those of each contract's life."""
        if not self.terms.dividends:
            return None
        sessions = rows_by(rows.underlying, rows.stamp, rows.venue)
        paid = {
            key: self.dividends_until(key[0], self.clock(*key[1:]), rows.years[places].max())
            for key, places in sessions.items()
        }
        if not (most := max(map(len, paid.values()))):
            return None
        table = np.tile(NEVER, (len(rows.spot), padded_length(most), 1))
        for key, places in sessions.items():
            table[places, : len(paid[key])] = np.reshape(paid[key], (-1, 2))
        table[table[..., 0] > rows.years[:, None] + SAME_DATE] = NEVER
        return table

    def dividends_until(self, underlying: str, clock: Clock | None, years: float) -> list[Any]:
        given = self.terms.dividends
        shared = given.get(ANY, []) if self.survey.is_served(underlying) else []
        found = coming_dividends(given.get(underlying) or shared, clock).cash
        return sorted(pair for pair in found if pair[0] <= years + SAME_DATE)

    def closures(self, rows: Listing) -> Closures | None:
        if not self.terms.timing.counts_business_days:
            return None
        firsts, sets = alike(rows.stamp, rows.venue)
        clocks = map(self.clock, rows.stamp[firsts], rows.venue[firsts])
        fields = zip(*(clock and clock.closures for clock in clocks), strict=True)
        return Closures(*(np.array(each)[sets] for each in fields))

    def clock(self, stamp: str | None, venue: str) -> Clock | None:
        return self.terms.clock(stamp, venue) if stamp else None

    def _zero_rates(self, rows: Listing, times: np.ndarray) -> np.ndarray:
        return zero_rates(
            self.terms.rate if isinstance(self.terms.rate, Curve) else rows.rate, times
        )
