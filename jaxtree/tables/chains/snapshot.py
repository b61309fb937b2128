"""A chain of one underlying at one moment, in memory and in one market, as a fit needs it."""

from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock
from jaxtree.core.terms import with_fields
from jaxtree.engine.trade import Trade
from jaxtree.io.column import rows_by
from jaxtree.io.messages import listed, warn
from jaxtree.markets.closures import Closures
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.measures.price import measure_price
from jaxtree.reading.venues import is_adjusted
from jaxtree.tables.chains.chain import Chain
from jaxtree.tables.chains.listing import Listing
from jaxtree.tables.chains.vols import remarks
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.quoted_vols import QuotedVols


class Snapshot(NamedTuple):
    rows: Listing  # those that can be priced
    market: Market  # with no vol
    clock: Clock | None
    failures: list[str]

    @classmethod
    def of(cls, chain: Chain) -> "Snapshot":
        pages = list(chain.pages())
        rows = Listing.joined([page.rows for page in pages])
        rows = _of_one_underlying(rows.take(rows.is_sound), chain)
        # Quotes that are stamped seconds apart must not each make a pillar of their own.
        for places in rows_by(rows.expires).values():
            rows.years[places] = rows.years[places].min()
        last = np.argsort(list(map(str, rows.stamp)))[-1]
        clock, rate = chain.markets.clock(rows.stamp[last], rows.venue[last]), chain.terms.rate
        market = chain.markets.market(
            _only("spot", rows.spot),
            _only("rate", rows.rate) if rate is None else rate,
            0.0,
            _implied_yields(rows) if chain.terms.implies_yield else np.median(rows.div_yield),
            chain.markets.dividends_until(rows.underlying[last], clock, rows.years.max()),
            Closures(*clock.closures) if clock and clock.closures else None,
        )
        return cls(rows, market, clock, [text for page in pages for text in remarks(page)[0]])

    @classmethod
    def of_vols(cls, quoted: QuotedVols, pricer: Pricer) -> "Snapshot":
        """As the prices of the Europeans that are out of the money."""
        market, years, strikes = quoted.market, quoted.expiries, quoted.strikes
        signs = np.where(strikes < market.spot, -1.0, 1.0)
        book = Trade(
            Vanilla(signs, strikes, years),
            with_fields(market, vol=np.array([quoted.bids, quoted.asks])),
        )
        bids, asks = pricer.measure(measure_price, book).price
        rows = Listing.blank(len(years))._replace(sign=signs, strike=strikes, bid=bids, ask=asks)
        rows = rows._replace(years=years, interest_years=years, spot=rows.spot + market.spot)
        return cls(rows, market, quoted.clock, quoted.failures)

    def book(self, places: Any = slice(None)) -> Trade:
        return Trade(self.rows.take(places).options(), self.market)


def out_of_the_money(sign: Any, strike: Any, money: Any, bid: Any, years: Any) -> np.ndarray:
    """Those with a bid and time left: the quotes that say most about the vol."""
    return (sign * (strike - money) >= 0) & (bid > 0) & (years > 0)


def _of_one_underlying(rows: Listing, chain: Chain) -> Listing:
    names = sorted(set(rows.underlying) - {""})
    plain = [name for name in names if not is_adjusted(name)] or names
    if not len(rows.row):
        raise InputError("no row can be priced: run jaxtree chain to see why")
    if len(plain) > 1:
        raise InputError(
            f"a fit is of one underlying: choose among {listed(plain)} with --underlying"
        )
    if len(set(rows.day)) > 1 or (chain.survey.is_intraday and len(set(rows.stamp)) > 1):
        stamps = listed(sorted(set(rows.stamp)))
        raise InputError(f"a fit is of one moment: choose among {stamps} with --as-of")
    if adjusted := sorted(set(names) - set(plain)):
        warn(f"the adjusted contracts of {listed(adjusted)} are left out")
    return rows.take(~rows.underlying.among(*adjusted))


def _implied_yields(rows: Listing) -> Curve:
    times, firsts = np.unique(rows.years, return_index=True)
    return Curve(times[times > 0], rows.div_yield[firsts][times > 0])


def _only(name: str, values: np.ndarray) -> float:
    if len(found := np.unique(values)) > 1:
        seen = listed([f"{x:g}" for x in found], 3)
        raise InputError(
            f"one {name} is needed, and the files give several ({seen}): give --{name}"
        )
    return found[0]
