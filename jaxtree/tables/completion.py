"""Complete the rows of a book, from its flags and from the rules of each row's exchange."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np

from jaxtree.core.clock import Clock
from jaxtree.io.cells import Payment
from jaxtree.io.column import Column, combined
from jaxtree.io.dates import When
from jaxtree.io.messages import listed
from jaxtree.markets.curves import Curve
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.conventions import NEEDS_FORWARD, Conventions
from jaxtree.reading.mistakes import read_flag
from jaxtree.reading.rows import Values
from jaxtree.reading.timing import Timing, coming_dividends
from jaxtree.reading.units import UnitOptions, Units
from jaxtree.reading.words import ON_FUTURES
from jaxtree.tables.dates import DateCounter
from jaxtree.tables.options import read_fields
from jaxtree.tables.outcome import Outcome
from jaxtree.tables.underlyings import (
    ANY,
    by_underlying,
    read_amounts,
    read_dividends,
    refuse_unknown,
)


@dataclass
class Flags:
    """What serves the rows that leave a field out."""

    defaults: dict[str, Any]  # with times in years, on the book's own clock
    spots: dict[str, float]  # by ticker
    dividends: dict[str, list[Payment]]  # by ticker, and for ANY
    expiry: When | None
    for_one: dict[str, str]  # the fields that can be right for only one underlying, by flag

    @classmethod
    def read(
        cls, options: dict[str, Any], saved: dict[str, Any], timing: Timing, day_first: bool | None
    ) -> Self:
        notation, clock = timing.notation(day_first=day_first), timing.clock()
        spots = dict(by_underlying(options.pop("spot", None), False))
        dividends = read_dividends(options.pop("dividends", None), notation)
        given = read_fields(options | {"spot": spots.pop(ANY, None)}, notation, clock)
        for_one = {"spot": "--spot"} if "spot" in given else {}
        if ANY in dividends:
            for_one["dividends"] = "--dividend"
        if ANY in dividends and _can_count(dividends[ANY], clock):
            given |= _as_fields(dividends[ANY], clock, given)
        if saved:
            for_one["vol"] = "--market"
        expiry = options.get("expiry")
        when = None if expiry is None else read_flag("expiry", expiry, notation.when, False)
        by_ticker = read_amounts("spot", spots, notation.level)
        return cls(saved | given, by_ticker, dividends, when, for_one)


def _can_count(paid: list[Payment], clock: Clock | None) -> bool:
    return clock is not None or not any(isinstance(each.when, date) for each in paid)


def _as_fields(paid: list[Payment], clock: Clock | None, given: dict[str, Any]) -> dict[str, Any]:
    coming = read_flag("dividend", "", lambda _: coming_dividends(paid, clock))
    shares = {"proportional_dividends": given.get("proportional_dividends", []) + coming.shares}
    return {"dividends": coming.cash or None} | (shares if coming.shares else {})


class Completion:
    """The rows' values gain a `clock` each. `options` marks those that are options."""

    def __init__(
        self, flags: Flags, timing: Timing, units: UnitOptions, assumed: Assumptions
    ) -> None:
        self.flags, self.timing, self.assumed = flags, timing, assumed
        self.conventions = Conventions(timing, assumed)
        self.given_units = units
        self.units: Units | None = None
        self.tickers: set[str] = set()
        self.served: dict[str, set[str]] = {flag: set() for flag in flags.for_one.values()}

    def complete(self, values: Values, options: np.ndarray, outcome: Outcome) -> None:
        stamps = (
            values["date"] if self.timing.as_of is None else Column.repeated(None, values.count)
        )
        values["clock"] = combined(self.timing.clock, values["venue"], stamps)
        self._fill_by_ticker(values, options)
        self._apply_units(values)
        self._fill_conventions(values, options, outcome)
        DateCounter(values, self.conventions, outcome).count(options, self.flags.expiry)
        self._fill_forwards(values, options)

    def new_doubts(self) -> Iterator[str]:
        for flag, names in list(self.served.items()):
            if len(names) > 1:
                del self.served[flag]
                shown = listed(sorted(names))
                yield f"one {flag} serves several underlyings ({shown}): give each its own"

    def refuse_unknown_tickers(self) -> None:
        refuse_unknown("--spot", self.flags.spots, self.tickers)
        refuse_unknown("--dividend", self.flags.dividends, self.tickers)

    def _fill_by_ticker(self, values: Values, options: np.ndarray) -> None:
        flags, names = self.flags, values["underlying"]
        self.tickers |= set(names.distinct()) & {*flags.spots, *flags.dividends}
        values["spot"].fill(names.mapped(flags.spots.get))
        if flags.dividends:
            self._fill_dividends(values, options)
        self._note_served("spot", names[~values["spot"].is_filled])
        self._note_served("vol", names[options])

    def _fill_dividends(self, values: Values, options: np.ndarray) -> None:
        """Those for any underlying are among the defaults, but only on the book's own clock."""
        by_ticker, own_clock = self.flags.dividends, self.timing.clock()
        names, dividends = values["underlying"], values["dividends"]
        dividends.fill(names.mapped(by_ticker.get, names.is_true), options)
        is_served = options & ~dividends.is_filled
        self._note_served("dividends", names[is_served])
        shared = by_ticker.get(ANY, [])
        if _can_count(shared, own_clock):
            is_served &= values["clock"].holds(lambda clock: clock is not own_clock)
        dividends.put(shared or None, is_served)

    def _note_served(self, field: str, names: Column) -> None:
        served = self.served.get(self.flags.for_one.get(field, ""))
        if served is not None and len(served) < 100:
            served.update(filter(None, names.distinct()[:100]))

    def _apply_units(self, values: Values) -> None:
        if self.units is None:
            shared, own = self.flags.defaults.get("spot"), values["spot"]
            spots = np.where(own.is_true, own.numbers, shared if isinstance(shared, float) else 0)
            marks = values["mark"].numbers
            self.units = Units.of(values, marks, spots, self.given_units, self.assumed)
        self.units.apply(values)

    def _fill_conventions(self, values: Values, options: np.ndarray, outcome: Outcome) -> None:
        defaults = self.flags.defaults
        if "exercise" not in defaults:
            self._fill_styles(values, options & outcome.are_sound(values.count))
        kinds = values["underlying_type"]
        if "underlying_type" not in defaults:
            kinds.fill("futures", options & values["asset_class"].among(ON_FUTURES))
        is_futures = self._or_default(values, "underlying_type").among("futures")
        has_yield = values["div_yield"].is_filled | ("div_yield" in defaults)
        has_forward = is_futures | has_yield | values["spot_is_forward"].is_true
        lacks_it = options & values["series"].attribute("needs_forward").is_true & ~has_forward
        outcome.fail_each("missing", values["underlying"].mapped(NEEDS_FORWARD.format, lacks_it))

    def _or_default(self, values: Values, name: str) -> Column:
        column = values[name].copy()
        default = self.flags.defaults.get(name)
        column.fill(default if isinstance(default, str | float) else None)
        return column

    def _fill_styles(self, values: Values, rows: np.ndarray) -> None:
        styles, venues = values["exercise"], values["venue"]
        is_listed = rows & ~styles.is_filled & venues.is_filled
        usual = combined(self.conventions.exercise, venues, values["series"], where=is_listed)
        styles.put(usual, is_listed)
        if (rows & ~styles.is_filled).any():
            self.conventions.exercise(None, None)

    def _fill_forwards(self, values: Values, options: np.ndarray) -> None:
        """A forward does not grow. A premium in coin is paid today, as the spot would be."""
        if not values.any_true("spot_is_forward", "in_coin").any():
            return
        spot, rate, years = (
            self._or_default(values, x).numbers for x in ("spot", "rate", "expiry")
        )
        if isinstance(curve := self.flags.defaults.get("rate"), Curve):
            rate = np.where(np.isnan(rate), zero_rates(curve, years), rate)
        is_known = options & ~np.isnan(spot + rate + years)
        if (is_forward := is_known & values["spot_is_forward"].is_true).any():
            self.assumed.add("the underlying's price is the forward", "--column spot=")
        if "div_yield" not in self.flags.defaults:
            values["div_yield"].fill(rate, is_forward & ~values["underlying_type"].among("futures"))
        own = values["interest_years"]
        coin = spot * np.exp(-rate * np.where(own.is_true, own.numbers, years) * is_forward)
        values["mark"].put(values["mark"].numbers * coin, is_known & values["in_coin"].is_true)


def zero_rates(rate: Any, times: np.ndarray) -> np.ndarray:
    if not isinstance(rate, Curve):
        return rate + 0 * times
    within = np.clip(times, rate.times[0], rate.times[-1])
    return np.interp(within, rate.times, rate.times * rate.values) / within
