"""The style of an option and the moment at which it expires, where its row does not say."""

from calendar import SATURDAY, monthcalendar
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.clock import Clock, Moment, date_if_midnight, has_time
from jaxtree.core.times import YEAR
from jaxtree.core.trading_days import trading_days
from jaxtree.core.zones import time_and_zone
from jaxtree.io.column import Column, combined
from jaxtree.io.dates import Month, When
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.rows import MOST_DAYS_APART, Values
from jaxtree.reading.timing import Timing, years_until
from jaxtree.reading.venues import LAST_SATURDAY, US, US_OPENING, VENUES, Series

NEEDS_FORWARD = (
    "{0} options are priced on their futures, and not on the index: give a forward column, or the "
    "futures' price as --spot with --underlying-type futures"
)


class Expiry(NamedTuple):
    """What a row says of when it expires."""

    when: When | None
    days: timedelta | None = None  # which serve if there is no clock to count to a date
    coded: date | Month | None = None  # by its symbol, beside a time that is no date
    venue: str | None = None
    series: Series | None = None
    am_settled: str | None = None
    am_monthlies: str | None = None

    @property
    def written(self) -> When | None:
        return self.days if self.when is None else self.when

    @property
    def needs_clock(self) -> bool:
        return isinstance(self.when, date | Month) and self.days is None


def expiries_of(values: Values, given: When | None = None) -> Column:
    """An `Expiry` for each row that has a time. Years with no symbol stay plain numbers.

    `given` serves the listed contracts that have none.
    """

    def expiry(*cells: Any) -> Expiry:
        own = Expiry(*cells)
        if own.written is None:
            return own._replace(when=given)
        return own._replace(coded=None) if isinstance(own.when, date | Month) else own

    when = values["expiry"]
    are_years = when.is_number & ~values["coded_expiry"].is_filled
    is_served = values["venue"].is_filled & (given is not None)
    has_time = when.is_filled | values["days"].is_filled | is_served
    names = "expiry", "days", "coded_expiry", "venue", "series", "am_settled", "am_monthlies"
    found = combined(expiry, *(values[name] for name in names), where=has_time & ~are_years)
    found.put(when, are_years)
    return found


class Life(NamedTuple):
    expires: When | None = None  # a date or a timestamp, if the row had a date
    years: float | None = None
    interest_years: float | None = None  # which differ from `years` on business days
    doubt: str | None = None
    fault: str | None = None  # and then it has nothing else


class Lives(NamedTuple):
    """A `Life` for each row."""

    expires: Column
    years: Column
    interest_years: Column
    doubt: Column
    fault: Column


class Conventions:
    """Each method notes what it has assumed."""

    def __init__(self, timing: Timing, assumed: Assumptions) -> None:
        self.timing, self.assumed = timing, assumed
        self._known_life = lru_cache(65_536)(self._life_or_fault)

    def lives(self, expiries: Column, clocks: Column, where: np.ndarray) -> Lives:
        """From `expiries_of`, for the rows that are marked."""
        found = combined(self._known_life, expiries, clocks, where=where & expiries.is_label)
        lives = Lives(*map(found.attribute, Life._fields))
        for column in (lives.expires, lives.years, lives.interest_years):
            column.put(expiries, where & expiries.is_number)
        return lives

    def exercise(self, venue: str | None, series: Series | None) -> str:
        if venue is None or series is None:
            self.assumed.add("an option with no listed symbol is European", "--exercise")
            return "european"
        style = series.exercise or VENUES[venue].exercise
        whose = series.underlying if series.exercise else venue
        self.assumed.add(f"{whose} options are {style.title()}", "--exercise")
        return style

    def _life_or_fault(self, expiry: Expiry, clock: Clock | None) -> Life:
        try:
            return self._life(expiry, clock)
        except ValueError as remedy:
            return Life(fault=f"expiry is {expiry.written}: {remedy}")

    def _life(self, expiry: Expiry, clock: Clock | None) -> Life:
        """It raises `ValueError` with a remedy. The row has a time, or else its days."""
        when = expiry.when
        if when is None or (clock is None and isinstance(when, date | Month)):
            when = when if expiry.days is None else expiry.days
        assert when is not None
        if clock is not None and isinstance(when, date | Month):
            when = self._moment(when, expiry, clock)
        years = interest_years = years_until(when, clock)
        if clock is not None and isinstance(when, date | timedelta):
            self._note_clock(clock)
            interest_years = clock.elapsed(when) / YEAR if clock.trading else years
        has_date = clock is not None and isinstance(expiry.coded, date)
        apart = abs(clock.elapsed(expiry.coded) - years * YEAR) if clock and has_date else None
        doubt = None
        if apart and apart > timedelta(MOST_DAYS_APART + 1):
            doubt = f"expiry is {years:g} years, but the symbol says {expiry.coded}"
        return Life(when, float(years), float(interest_years), doubt)

    def _note_clock(self, clock: Clock) -> None:
        if "day_count" not in self.timing.conventions:
            self.assumed.add(f"days count as {clock.day_count}", "--day-count")
        if not has_time(clock.as_of):
            self.assumed.add("it is now the close", "--as-of")

    def _moment(self, when: Moment | Month, expiry: Expiry, clock: Clock) -> When:
        if expiry.venue is None and isinstance(when, Month):
            return when
        if isinstance(when, Month):
            when = self._day_in(when, str(expiry.venue))
        when = date_if_midnight(when)
        is_old = not has_time(when) and when.weekday() == SATURDAY and when <= LAST_SATURDAY
        if expiry.venue == US and is_old:
            self.assumed.add("a Saturday expiry means the trading day before")
            when = trading_days(VENUES[US].calendar).on_or_before(when)
        day = clock.local(when).date()
        if (early := self._early_settlement(expiry, day)) is not None:
            return early
        if not has_time(when) and "expiry_time" not in self.timing.conventions:
            self.assumed.add(f"options expire at {clock.close:%H:%M} {clock.zone}", "--expiry-time")
            if has_time(clock.as_of) and (close := clock.close_on(day)) != clock.close:
                self.assumed.add(f"{day} is a half day, which closes at {close:%H:%M}")
        return when

    def _day_in(self, month: Month, venue: str) -> date:
        rule = VENUES[venue].monthly
        if rule is None or date(month.year, month.month, 1) < rule.since:
            raise ValueError("the day of that month's expiry is not known: give a column of dates")
        day = _monthly_expiry(venue, month.year, month.month)
        self.assumed.add(f"{month} expires on {day}", "--column expiry=")
        return day

    def _early_settlement(self, expiry: Expiry, day: date) -> datetime | None:
        """By the row's own word, or else by its series, unless the user has given a time."""
        series, venue = expiry.series, expiry.venue
        if series is None or venue is None or expiry.am_settled == "no":
            return None
        settles_at = series.settles_at or US_OPENING
        if expiry.am_settled is None:
            # A flag of the whole security gives way to a root whose rule is known.
            by_flag = expiry.am_monthlies == "yes" and series.exercise is None
            by_root = series.settles_at and "expiry_time" not in self.timing.conventions
            if not (by_flag or by_root):
                return None
            is_monthly = day == _monthly_expiry(venue, day.year, day.month)
            if (by_flag or series.monthly_only) and not is_monthly:
                return None
        which = "AM-settled" if settles_at == US_OPENING else series.underlying
        self.assumed.add(f"{which} options expire at {settles_at:%H:%M}", "--expiry-time")
        return datetime.combine(day, settles_at, time_and_zone(VENUES[venue].expiry_time)[1])


@lru_cache(4096)
def _monthly_expiry(venue: str, year: int, month: int) -> date:
    rules = VENUES[venue]
    assert rules.monthly is not None
    days = [week[rules.monthly.weekday] for week in monthcalendar(year, month)]
    day = date(year, month, [day for day in days if day][rules.monthly.week])
    return day if rules.always_open else trading_days(rules.calendar).on_or_before(day)
