"""Settle every term of a quote, from its row, the user's options and its exchange's rules."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.clock import Clock
from jaxtree.io.column import Column, Where, combined, joined
from jaxtree.io.dates import Month, Tenor, When
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.chains.quotes import Quotes
from jaxtree.reading.conventions import NEEDS_FORWARD, Conventions, Expiry, Lives
from jaxtree.reading.timing import years_until
from jaxtree.reading.venues import US, is_adjusted
from jaxtree.reading.words import ON_FUTURES
from jaxtree.tables.chains.survey import Survey

INVALID, NOT_AN_OPTION, NO_SPOT = "invalid", "not_an_option", "no_spot"
SIGNS = {"call": 1.0, "put": -1.0}


class Listing(NamedTuple):
    """Each field has an entry for each contract. In an array of floats, NaN is a blank."""

    place: np.ndarray  # in its page
    row: np.ndarray
    symbol: Column
    underlying: Column
    venue: Column
    expiry: Column  # as it is shown
    status: Column  # empty if it can be priced
    message: Column
    stamp: Column  # of its clock
    day: Column
    expires: Column  # tells the expiries of an underlying apart
    sign: np.ndarray
    strike: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    years: np.ndarray
    interest_years: np.ndarray  # which differ from `years` on business days
    american: np.ndarray
    spot: np.ndarray
    rate: np.ndarray  # blank under a curve
    div_yield: np.ndarray  # blank if the spot is a forward, and so the yield is the rate
    spot_is_forward: np.ndarray
    in_coin: np.ndarray

    @classmethod
    def blank(cls, count: int) -> "Listing":
        kinds = cls.__annotations__.values()
        return cls._make(
            Column.repeated("", count) if kind is Column else np.zeros(count) for kind in kinds
        )

    @classmethod
    def joined(cls, parts: Sequence["Listing"]) -> "Listing":
        return cls._make(map(joined, zip(*parts, strict=True)))

    def take(self, rows: Where) -> "Listing":
        return Listing._make(column[rows] for column in self)

    def options(self) -> Vanilla:
        styles = np.where(self.american, "american", "european")
        is_alike = len(styles) and self.american.min() == self.american.max()
        return Vanilla(self.sign, self.strike, self.years, str(styles[0]) if is_alike else styles)

    @property
    def is_sound(self) -> np.ndarray:
        return self.status.among("")

    @property
    def mid(self) -> np.ndarray:
        """NaN without a bid and an ask, or if they are crossed. A zero bid still gives a mid."""
        return np.where((self.ask > 0) & (self.bid <= self.ask), (self.bid + self.ask) / 2, np.nan)


def _with_remarks(*texts: Column) -> Column:
    return combined(lambda *each: "; ".join(filter(None, each)), *texts)


class _Spots(NamedTuple):
    spot: np.ndarray
    is_forward: np.ndarray
    message: Column  # why it has none, or else a doubt


class Lister:
    """Its methods add to the `faults`, and pass over rows that have one or are no options."""

    def __init__(self, survey: Survey, assumed: Assumptions, fits_yield: bool) -> None:
        """`fits_yield` says that the caller will find the yield itself."""
        self.survey, self.terms, self.assumed = survey, survey.terms, assumed
        self.conventions = Conventions(self.terms.timing, assumed)
        self.finds_yield = fits_yield or self.terms.implies_yield

    def listing(self, places: np.ndarray, quotes: Quotes) -> Listing:
        clocks, faults = self.survey.clocks(quotes), quotes.fault
        lives = self._lives(quotes, clocks, faults)
        spots = self._spots(quotes, faults)
        rates = self._rates(quotes, faults)
        is_live = _is_live(quotes, faults)
        yields, styles = self._yields(quotes, is_live), self._styles(quotes, is_live)

        status = Column.repeated("", len(places))
        status.put(NOT_AN_OPTION, ~quotes.is_option)
        status.put(NO_SPOT, is_live & np.isnan(spots.spot))
        status.put(INVALID, faults.is_filled)
        message = _with_remarks(quotes.doubt, lives.doubt, spots.message)
        message.put("", ~is_live)
        message.put(faults, faults.is_filled)
        shown = quotes.expiry.relabelled(_as_written)
        days = combined(_day_of, lives.expires, clocks, where=is_live & lives.expires.is_label)
        shown.put(days, days.is_filled)

        def if_live(numbers: np.ndarray) -> np.ndarray:
            return np.where(is_live, numbers, np.nan)

        return Listing(
            place=places,
            row=quotes.row,
            symbol=quotes.symbol,
            underlying=quotes.underlying,
            venue=quotes.venue,
            expiry=shown,
            status=status,
            message=message,
            stamp=clocks.attribute("stamp"),
            day=combined(lambda clock: clock.now.date().isoformat() if clock else "", clocks),
            expires=lives.expires.relabelled(str),
            sign=quotes.right.mapped(SIGNS.get).numbers,
            strike=quotes.strike,
            bid=quotes.bid,
            ask=quotes.ask,
            years=if_live(np.maximum(lives.years.numbers, 0)),
            interest_years=if_live(np.maximum(lives.interest_years.numbers, 0)),
            american=if_live(styles.among("american")),
            spot=if_live(spots.spot),
            rate=if_live(rates),
            div_yield=if_live(yields),
            spot_is_forward=1.0 * (is_live & spots.is_forward),
            in_coin=1.0 * (is_live & quotes.in_coin & ~np.isnan(spots.spot)),
        )

    def _lives(self, quotes: Quotes, clocks: Column, faults: Column) -> Lives:
        needs_clock = quotes.needs_clock | bool(self.survey.days)
        lacks_date = _is_live(quotes, faults) & needs_clock & ~clocks.is_filled
        faults.fill(quotes.date_fault, lacks_date)
        faults.fill("date is missing: fill it in", lacks_date)
        lives = self.conventions.lives(quotes.expiry, clocks, _is_live(quotes, faults))
        faults.fill(lives.fault, lives.fault.is_filled)
        return lives

    def _spots(self, quotes: Quotes, faults: Column) -> _Spots:
        is_live, names = _is_live(quotes, faults), quotes.underlying
        if self.terms.implies_spot:  # put-call parity will scale it
            fault = "prices in coin cannot imply a spot: give --spot PRICE"
            faults.fill(fault, is_live & quotes.in_coin)
            return _Spots(np.ones(len(names)), is_live & False, Column.repeated(None, len(names)))
        lacks_forward = is_live & self._lacks_forward(quotes)
        spots = names.mapped(self.survey.given_spot, is_live & ~lacks_forward)
        is_open = is_live & ~lacks_forward & ~spots.is_true
        faults.fill(quotes.spot_fault, is_open)
        is_open &= ~faults.is_filled
        spots.put(quotes.spot, is_open)
        spots.fill(self.survey.sole_spots(quotes, is_open & ~spots.is_filled), is_open)
        is_own = is_open & spots.is_filled
        if (is_forward := is_own & quotes.spot_is_forward).any():
            self.assumed.add("the underlying's price is the forward", "--spot")
        message = names.mapped(_of_adjusted, is_own & quotes.venue.among(US))
        message.fill(names.mapped(_of_no_spot, is_open & ~is_own))
        remedy = f"{NEEDS_FORWARD}, or give --div-yield implied"
        message.fill(names.mapped(remedy.format, lacks_forward))
        return _Spots(spots.numbers, is_forward, message)

    def _lacks_forward(self, quotes: Quotes) -> np.ndarray:
        terms = self.terms
        is_given = self.finds_yield or terms.div_yield is not None
        has_yield = is_given | ~np.isnan(quotes.div_yield)
        has_forward = quotes.spot_is_forward | (terms.underlying_type == "futures")
        return quotes.series.attribute("needs_forward").is_true & ~(has_yield | has_forward)

    def _rates(self, quotes: Quotes, faults: Column) -> np.ndarray:
        if (given := self.terms.rate) is not None:
            return np.full(len(faults), given if isinstance(given, float) else np.nan)
        is_missing = _is_live(quotes, faults) & np.isnan(quotes.rate)
        faults.fill("rate is missing: fill it in, or give --rate", is_missing)
        return quotes.rate

    def _yields(self, quotes: Quotes, is_live: np.ndarray) -> np.ndarray:
        terms = self.terms
        if terms.underlying_type == "futures":
            return np.full(len(is_live), np.nan)
        if terms.div_yield is not None:
            return np.full(len(is_live), terms.div_yield)
        is_forward = quotes.kind.among(ON_FUTURES) | (quotes.spot_is_forward & (not terms.spots))
        is_unsaid = is_live & np.isnan(quotes.div_yield) & ~is_forward
        if is_unsaid.any() and not self.finds_yield:
            self.assumed.add("the yield is 0", "--div-yield")
        return np.where(is_unsaid, 0.0, quotes.div_yield)

    def _styles(self, quotes: Quotes, is_live: np.ndarray) -> Column:
        styles = quotes.exercise
        styles.fill(self.terms.exercise)
        is_unsaid = is_live & ~styles.is_filled
        usual = combined(self.conventions.exercise, quotes.venue, quotes.series, where=is_unsaid)
        styles.put(usual, is_unsaid)
        return styles


def _is_live(quotes: Quotes, faults: Column) -> np.ndarray:
    return quotes.is_option & ~faults.is_filled


def _of_adjusted(name: str) -> str | None:
    doubt = f"{name} is adjusted, and may not deliver the share: give --spot {name}=PRICE"
    return doubt if is_adjusted(name) else None


def _of_no_spot(name: str) -> str:
    return f"there is no spot: give --spot {f'{name}=PRICE' if name else 'PRICE'}"


def _day_of(expires: When, clock: Clock | None) -> str | None:
    return clock.local(expires).date().isoformat() if clock and isinstance(expires, date) else None


def _as_written(expiry: Expiry) -> str | float | None:
    if isinstance(when := expiry.written, timedelta | Tenor):
        return years_until(when, None)
    return str(when)[:10] if isinstance(when, date | Month) else when
