"""Turn the times of a book's rows into years, and leave out the dates that have passed."""

import math
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtree.core.clock import Clock
from jaxtree.io.cells import Payment
from jaxtree.io.column import combined
from jaxtree.io.dates import When
from jaxtree.markets.dividends import NEVER
from jaxtree.reading.conventions import Conventions, expiries_of
from jaxtree.reading.fields import TERMS
from jaxtree.reading.rows import Values
from jaxtree.reading.timing import coming_dividends, years_until
from jaxtree.tables.outcome import Outcome

_TIMES = [name for name, field in TERMS.items() if field.reader in ("when", "lag", "whens")]
_MOST_YEARS = 101


class _Times(NamedTuple):
    years: float | list[float] | None = None
    doubt: str | None = None
    fault: str | None = None


class _Dividends(NamedTuple):
    cash: list[list[float]] | None = None
    shares: list[list[float]] | None = None
    fault: str | None = None


class DateCounter:
    def __init__(self, values: Values, conventions: Conventions, outcome: Outcome) -> None:
        self.values, self.conventions, self.outcome = values, conventions, outcome

    def count(self, rows: np.ndarray, expiry: When | None) -> None:
        """Rows that are not marked lose their times. `expiry` serves listed ones that have none."""
        self._count_expiries(rows, expiry)
        for name in (name for name in _TIMES if name != "expiry" and name in self.values):
            self._count_times(name, rows)
        self._count_dividends(rows)

    def _count_expiries(self, rows: np.ndarray, given: When | None) -> None:
        values, outcome = self.values, self.outcome
        expiries = expiries_of(values, given)
        lives = self.conventions.lives(expiries, values["clock"], rows)
        years = lives.years.numbers
        outcome.fail_each("invalid", lives.fault)
        for row in np.flatnonzero(is_far := expiries.is_label & (years >= _MOST_YEARS)).tolist():
            fault = f"expiry is {expiries[row].written}: that is {years[row]:.0f} years off"
            outcome.fail(row, "invalid", f"{fault}: check it")
        outcome.warn_each(lives.doubt)
        for row in np.flatnonzero((years == 0) & lives.expires.is_label).tolist():
            outcome.warn(row, "it expires at the as-of moment: give --as-of a time if it is live")
        lives.years[is_far] = None
        values["expiry"], values["interest_years"] = lives.years, lives.interest_years
        del values["days"]

    def _count_times(self, name: str, rows: np.ndarray) -> None:
        values, written = self.values, self.values[name]
        is_barrier = values["product"].among("barrier")
        has_history = is_barrier | values["running_extreme"].is_filled
        given = written, values["clock"], is_barrier, has_history
        found = combined(partial(self._times, name), *given, where=rows & written.is_label)
        self.outcome.warn_each(found.attribute("doubt"))
        self.outcome.fail_each("invalid", found.attribute("fault"))
        values[name] = found.attribute("years")
        values[name].put(written, rows & written.is_number)

    def _times(
        self,
        name: str,
        written: When | list[When],
        clock: Clock | None,
        is_barrier: bool,
        has_history: bool,
    ) -> _Times:
        """Only a date can have passed. Years below zero stay, to be refused."""
        is_list = isinstance(written, list)
        whens = written if isinstance(written, list) else [written]
        try:
            times = [years_until(when, clock) for when in whens]
        except ValueError as remedy:
            return _Times(fault=f"{name} {'has a date' if is_list else f'is {written}'}: {remedy}")
        past = [isinstance(x, date) and years < 0 for x, years in zip(whens, times, strict=True)]
        if not any(past):
            return _Times(times if is_list else times[0])
        doubt = None
        if is_barrier and name in ("monitoring_times", "window"):
            doubt = "the barrier was watched in the past, and no hit is assumed"
        if name == "window" and is_barrier and not past[-1]:
            return _Times([0.0, *times[1:]], doubt)
        if name in ("exercise_times", "first_exercise") or (
            name == "monitoring_times" and has_history
        ):
            self.conventions.assumed.add(f"past dates of {name} are left out")
            coming = [years for years, is_past in zip(times, past, strict=True) if not is_past]
            return _Times((coming or [math.inf]) if is_list else None, doubt)
        return _Times(times if is_list else times[0], doubt)

    def _count_dividends(self, rows: np.ndarray) -> None:
        values, names = self.values, ("dividends", "proportional_dividends")
        given = *(values[name] for name in names), values["clock"]
        found = combined(self._dividends, *given, where=rows & values.any_true(*names))
        self.outcome.fail_each("invalid", found.attribute("fault"))
        values["dividends"] = found.attribute("cash")
        values["proportional_dividends"] = found.attribute("shares")

    def _dividends(
        self, cash: list[Payment] | None, shares: list[Payment] | None, clock: Clock | None
    ) -> _Dividends:
        assumed = self.conventions.assumed
        by_share = [paid._replace(is_share=True) for paid in shares or ()]
        try:
            coming = coming_dividends([*(cash or ()), *by_share], clock)
        except ValueError as remedy:
            return _Dividends(fault=f"dividends has a date: {remedy}")
        if coming.any_gone:
            assumed.add("the spot is already without the dividends that have gone ex")
        if len(coming.shares) > len(by_share):
            assumed.add("a dividend with a % is that share of the spot")
        # A row whose dividends have all gone still does not take those of a flag.
        return _Dividends(coming.cash or ([NEVER] if cash else None), coming.shares or None)
