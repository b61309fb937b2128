"""Which underlyings and days the files hold, and whether the user's options suit them."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock, Moment, has_time
from jaxtree.io.column import Column, combined, rows_by
from jaxtree.io.messages import listed, warn
from jaxtree.reading.chains.quotes import Quotes
from jaxtree.reading.venues import US, VENUES, is_adjusted
from jaxtree.reading.words import ON_FUTURES, STOCK
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.underlyings import ANY

# Quotes that are stamped within this of each other are of one moment.
ONE_SNAPSHOT = timedelta(minutes=15)

_OF_THE_FORWARD = ("underlying_type", "div_yield", "dividends")


@dataclass
class Session:
    """The quotes of one underlying on one day."""

    first: Clock | None
    last: Clock | None
    venue: str
    spots: set[float] = field(default_factory=set)  # enough of them to show if they differ

    def add(self, clock: Clock | None, spots: np.ndarray) -> None:
        if clock and self.first and self.last:
            self.first = min(self.first, clock, key=lambda each: each.now)
            self.last = max(self.last, clock, key=lambda each: each.now)
        if len(self.spots) < 2 and len(spots := spots[spots > 0]):
            self.spots |= {float(spots.min()), float(spots.max())}


def _day_of(clock: Clock) -> date:
    return clock.now.date()


class Survey:
    """`add` every quote, `settle`, and then ask for each quote's clock and spot."""

    def __init__(self, terms: ChainTerms) -> None:
        self.terms, self.as_of = terms, terms.timing.as_of
        self.sessions: dict[tuple[str, date | None], Session] = {}
        self.needs_date = bool(terms.timing.conventions)
        self.lacks_rates = self.all_on_futures = True
        self.share_prices: dict[tuple[str, date | None], set[float]] = defaultdict(set)

    def add(self, quotes: Quotes) -> None:
        clocks, names = self._own_clocks(quotes), quotes.underlying
        days = clocks.mapped(_day_of)
        shares = quotes.kind.among(STOCK) & (abs(quotes.bid * quotes.ask) > 0)
        mids = (quotes.bid + quotes.ask)[shares] / 2
        for name, day, price in rows_by(names[shares], days[shares], mids):
            self.share_prices[name, day].add(price)

        sound = quotes.is_option & ~quotes.fault.is_filled
        spots = quotes.spot[sound]
        alike = rows_by(names[sound], clocks[sound], quotes.venue[sound])
        for (name, clock, venue), rows in alike.items():
            key = name, clock and _day_of(clock)
            self.sessions.setdefault(key, Session(clock, clock, venue)).add(clock, spots[rows])
        self.needs_date |= quotes.needs_clock[sound].any()
        self.lacks_rates &= np.isnan(quotes.rate[sound]).all()
        self.all_on_futures &= quotes.kind.among(ON_FUTURES)[sound].all()

    def settle(self) -> None:
        terms, found = self.terms, sorted({name for name, _ in self.sessions})
        if terms.underlying and terms.underlying not in found:
            raise InputError(f"--underlying is {terms.underlying}: the files have {listed(found)}")
        for key, session in self.sessions.items():
            session.spots = session.spots or self.share_prices.get(key, set())
        if self.all_on_futures and terms.flagged.isdisjoint(_OF_THE_FORWARD):
            terms.underlying_type = "futures"
        chosen = {k: x for k, x in self.sessions.items() if terms.underlying in (None, k[0])}
        days = sorted({day for _, day in chosen if day})
        self.selects = self.as_of is not None and len(days) > 1
        self.chosen = self._on_the_day(chosen, days) if self.selects else chosen
        self.days = days if self.as_of is None else [self._given_clock().now.date()]
        self.is_intraday = any(
            x.first and x.last and x.last.now - x.first.now > ONE_SNAPSHOT
            for x in self.chosen.values()
        )
        self.needs_date |= any(
            isinstance(x.when, date) for y in terms.dividends.values() for x in y
        )
        self.sole_clock = self._sole_clock()
        if not self.chosen:
            return
        self._check_market()
        terms.settle_rate(self.sole_clock, len(self.days) > 1)
        self._warn_of_closed_market()

    def are_chosen(self, quotes: Quotes) -> np.ndarray:
        """A row that is in doubt stays, to be reported."""
        return combined(self._is_chosen, quotes.underlying, quotes.date, quotes.venue).is_true

    def _is_chosen(self, underlying: str, stamp: Moment | None, venue: str) -> bool:
        if underlying and self.terms.underlying not in (None, underlying):
            return False
        if self.as_of is None or stamp is None:
            return True
        own, given = (self.terms.clock(moment, venue).now for moment in (stamp, self.as_of))
        if self.is_intraday and has_time(self.as_of):
            return abs(own - given) < timedelta(minutes=1)
        return not self.selects or own.date() == given.date()

    def clocks(self, quotes: Quotes) -> Column:
        is_unread = quotes.date_fault.is_filled
        return combined(self._clock, self._own_clocks(quotes), quotes.venue, is_unread)

    def _clock(self, own: Clock | None, venue: str, is_unread: bool) -> Clock | None:
        if self.as_of is None:
            return own or (None if is_unread else self.sole_clock)
        if own is None and self.selects:
            return None
        given = self.terms.clock(self.as_of, venue)
        if own is None or has_time(self.as_of) or own.now.date() != given.now.date():
            return given
        # A bare date names the day, and leaves a quote from before its close as it is.
        return own if own.now < given.now or VENUES[venue].always_open else given

    def given_spot(self, underlying: str) -> float | None:
        spots = self.terms.spots
        return spots.get(underlying) or (spots.get(ANY) if self.is_served(underlying) else None)

    def sole_spots(self, quotes: Quotes, where: np.ndarray) -> Column:
        """For rows that leave it blank, if all the others of their day agree."""

        def sole_spot(underlying: str, stamp: Moment | None, venue: str) -> float | None:
            day = stamp and _day_of(self.terms.clock(stamp, venue))
            session = self.sessions.get((underlying, day))
            return min(session.spots) if session and len(session.spots) == 1 else None

        return combined(sole_spot, quotes.underlying, quotes.date, quotes.venue, where=where)

    def is_served(self, underlying: str) -> bool:
        """Whether an option that names no underlying is meant for this one."""
        return not (is_adjusted(underlying) and self.underlyings != [underlying])

    def _own_clocks(self, quotes: Quotes) -> Column:
        return combined(self.terms.clock, quotes.date, quotes.venue, where=quotes.date.is_filled)

    def _given_clock(self) -> Clock:
        return self.terms.clock(self.as_of, next((x.venue for x in self.sessions.values()), US))

    def _on_the_day(
        self, sessions: dict[tuple[str, date | None], Session], days: list[date]
    ) -> dict[tuple[str, date | None], Session]:
        if (day := self._given_clock().now.date()) not in days:
            raise InputError(
                f"--as-of is {day}, but the quotes are of {listed(list(map(str, days)))}: give one "
                "of those, or leave it out to take them all"
            )
        return {key: session for key, session in sessions.items() if key[1] == day}

    def _sole_clock(self) -> Clock | None:
        if self.as_of is not None:
            return self._given_clock()
        clocks = [session.last for session in self.chosen.values() if session.last]
        if not clocks and self.needs_date and self.chosen:
            raise InputError(
                "the date of the quotes is needed, and the files give none that can be read: "
                "give --as-of, or --column date=HEADER"
            )
        return clocks[0] if len(self.days) == 1 and not self.is_intraday else None

    def _check_market(self) -> None:
        terms = self.terms
        self.underlyings = sorted({name for name, _ in self.chosen if name})
        plain = [name for name in self.underlyings if not is_adjusted(name)]
        if self.lacks_rates and terms.given_rate is None:
            raise InputError("the rate is needed: give --rate, or --column rate=HEADER")
        for flag, given, value in (
            ("spot", terms.spots, "PRICE"),
            ("dividend", terms.dividends, "DATE:CASH"),
        ):
            if ANY in given and len(plain) > 1:
                raise InputError(
                    f"--{flag} names no underlying, but the files have {listed(plain)}: give "
                    f"--{flag} {plain[0]}={value} and so on, or choose one with --underlying"
                )
            if unknown := set(given) - {ANY, *(name for name, _ in self.sessions)}:
                raise InputError(
                    f"--{flag} names {min(unknown)}, but the files have "
                    f"{listed(self.underlyings) or 'no tickers'}: mend it, or leave the name out"
                )
        if terms.spots and len(self.days) > 1:
            raise InputError(
                f"--spot is for one day, but the quotes are of {len(self.days)} days: "
                "choose one with --as-of, or give --column spot=HEADER or --spot implied"
            )
        if not (terms.spots or terms.implies_spot or any(x.spots for x in self.chosen.values())):
            raise InputError(
                "the spot is needed, and the files give none: give --spot, --column spot=HEADER, "
                "or --spot implied to take it from put-call parity"
            )

    def _warn_of_closed_market(self) -> None:
        session = next(iter(self.chosen.values()))
        clock = self.sole_clock if self.as_of else session.last
        if clock is None or VENUES[session.venue].always_open:
            return
        day = clock.now.date()
        if day.weekday() >= 5:
            warn(
                f"{day} is a {day:%A}, a weekend, so the quotes are probably Friday's: "
                f"give --as-of {day - timedelta(day.weekday() - 4)} if so"
            )
        elif (
            self.as_of is None and clock.now > datetime.combine(day, clock.close) + 2 * ONE_SNAPSHOT
        ):
            warn(
                f"the quotes are stamped {clock.now:%H:%M}, after the close: give --as-of {day} "
                "if they are the closing quotes"
            )
