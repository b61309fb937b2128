"""Turn cells into numbers, names, times and lists. A bad cell raises `ValueError` with a remedy."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from itertools import filterfalse
from typing import Any, NamedTuple, Self

import numpy as np

from jaxtree.core.clock import DAYS_IN_YEAR, Moment, as_moment, day_count_named
from jaxtree.io.column import Column, alike
from jaxtree.io.dates import LEAST_DATE_NUMBER, When, from_number, from_text, tenor_or_month
from jaxtree.io.numerals import InTicks, is_numeral, ordinary, readings
from jaxtree.io.records import ABSENT, Percent, parse_json

UNCALCULATED = "that formula was never calculated: open the file in Excel, and save it again"

# What vendors and brokers write where they have no value.
DASHES = {"-", "--", "---", "–", "—", "n/a", "#n/a", "na", "nan", "null", "none", "<empty>"}

# The readers for which a plain number is just that.
_OF_NUMBERS = ("number", "fraction", "rate", "price", "level", "when")
_WITH_DAY_COUNT = re.compile(r"(.*?[\d%]) *\(?(a[a-z]*\W?36[05][\w. ()]*?)\)?", re.I)
_YEAR_FIRST = re.compile(r"\d{4}-")
_FLAT_LIST = re.compile(r"\[([^][]*)]")


def is_blank(cell: Any) -> bool:
    return cell is None or cell is ABSENT or (isinstance(cell, str) and not cell.strip())


def is_dash(cell: Any) -> bool:
    return str(cell).strip().lower() in DASHES


def is_percentage(cell: Any) -> bool:
    return isinstance(cell, Percent) or "%" in str(cell)


def is_number(cell: Any) -> bool:
    return is_numeral(cell) if isinstance(cell, str) else type(cell) in (int, float, Percent)


class Payment(NamedTuple):
    when: When
    amount: float
    is_share: bool  # of the spot, as a percent sign shows


class ReadColumn(NamedTuple):
    values: Column  # None for a blank or a bad cell
    faults: dict[int, str]


@dataclass(frozen=True)
class Notation:
    """How a file writes its values. None means that nothing has settled it."""

    decimal: str | None = "?"  # under which 1.250 is plain, but 1,250 is still in doubt
    day_first: bool | None = None
    interest_days: int = 365  # of a year in which a rate is earned once

    def learnt(self, numbers: Iterable[Any], dates: Iterable[Any], delimiter: str | None) -> Self:
        """With what is still open settled by the cells that can be read only one way."""
        marks: set[str] = set()
        for cell in {cell for cell in numbers if isinstance(cell, str)}:
            telling = "," in cell or ("." in cell and "." not in marks)
            if telling and len(found := readings(cell.replace("%", ""))) == 1:
                marks.update(found)
        if not marks and delimiter in (",", None):
            marks = {"?"}
        written = (cell for cell in dates if isinstance(cell, str))
        texts = {cell.strip()[:100] for cell in filterfalse(_YEAR_FIRST.match, written)}
        moments = (from_text(text) for text in texts if not readings(text))
        orders = {next(iter(found)) for found in moments if len(found) == 1}
        decimal = marks.pop() if len(marks) == 1 else None
        day_first = orders.pop() if len(orders) == 1 else None
        return replace(
            self,
            decimal=self.decimal if self.decimal in (".", ",") else decimal,
            day_first=day_first if self.day_first is None else self.day_first,
        )

    def number(self, cell: Any) -> float:
        if isinstance(cell, str):
            found = readings(cell)
            mark = "." if self.decimal == "?" and "," not in cell else self.decimal
            if mark not in found and len(set(found.values())) > 1:
                raise ValueError(
                    f"that is {found['.']:g} or {found[',']:g}: give --decimal . or --decimal ,"
                )
            value = found.get(mark or "", next(iter(found.values()), math.nan))
        else:
            sound = (
                isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e308
            )
            value = float(cell) if sound else math.nan
        if not math.isfinite(value):
            raise ValueError("give a finite number")
        return value

    def price(self, cell: Any) -> float:
        """Of an option, unless the caller finds that the row is of futures."""
        in_ticks = InTicks.read(cell) if isinstance(cell, str) and not readings(cell) else None
        return self.number(cell) if in_ticks is None else in_ticks

    def level(self, cell: Any) -> float:
        """The price of an underlying."""
        if not isinstance(price := self.price(cell), InTicks):
            return price
        if price.of_futures is None:
            raise ValueError("give 32nds below 32, or a decimal")
        return price.of_futures

    def fraction(self, cell: Any) -> float:
        """A vol or the like, which may be written as a percentage."""
        if isinstance(cell, str) and cell.count("%") == 1:
            return float(f"{self.number(cell.replace('%', '')) / 100:.15g}")
        return self.number(cell)

    def rate(self, cell: Any) -> float:
        """A fraction that may name a day count of its own: 6% Act/360."""
        if not (isinstance(cell, str) and (parts := _WITH_DAY_COUNT.fullmatch(cell.strip()))):
            return self.fraction(cell)
        own_days = DAYS_IN_YEAR[day_count_named(parts[2])]
        return self.fraction(parts[1]) * self.interest_days / own_days

    def name(self, cell: Any) -> str:
        words = re.split(r"[\s_-]+", ordinary(str(cell)).strip().lower())
        return "-".join(words).replace("-and-", "-")

    def text(self, cell: Any) -> str:
        """A sheet may hold a code of digits as a float."""
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()

    def moment(self, cell: Any) -> Moment:
        if isinstance(cell, date):
            return as_moment("", cell)
        if not isinstance(cell, str) or readings(cell):
            return from_number(self.number(cell))
        found = from_text(cell.strip()[:100])
        if len(set(found.values())) > 1 and self.day_first is None:
            raise ValueError(
                f"that is {found[True]} or {found[False]}: give --day-first or --month-first"
            )
        if not found:
            raise ValueError("give a date such as 2027-03-19, or 2027-03-19T10:30-04:00")
        if self.day_first is not None and self.day_first not in found:
            raise ValueError(
                f"other dates have the {'day' if self.day_first else 'month'} first: write it so"
            )
        return found.get(bool(self.day_first)) or next(iter(found.values()))

    def stamp(self, cell: Any) -> Moment | None:
        """Vendors write zero for never."""
        return None if cell in (0, "0") else self.moment(cell)

    def time_of_day(self, cell: Any) -> timedelta:
        """As a clock shows it, or in milliseconds since midnight."""
        if is_number(cell) and 1000 <= (count := self.number(cell)) <= 86_400_000:
            return timedelta(milliseconds=count)
        with suppress(ValueError):
            if ":" in (text := str(cell).strip()) and not (x := time.fromisoformat(text)).tzinfo:
                return timedelta(hours=x.hour, minutes=x.minute, seconds=x.second)
        raise ValueError("give a time such as 15:45")

    def when(self, cell: Any) -> When:
        if isinstance(cell, timedelta):
            return cell
        if is_number(cell) and abs(years := self.number(cell)) < LEAST_DATE_NUMBER:
            return years
        if isinstance(cell, str) and not readings(cell):
            if named := tenor_or_month(cell.strip()):
                return named
            if not from_text(cell.strip()[:100]):
                raise ValueError("give years from today, or a date such as 2027-03-19")
        return self.moment(cell)

    def lag(self, cell: Any) -> When:
        if isinstance(when := self.when(cell), date) or (isinstance(when, float) and when > 0.5):
            raise ValueError("give days as in 2d, or years up to 0.5")
        return when

    def days(self, cell: Any) -> timedelta:
        """Calendar days from today. A broker may write 35d."""
        if isinstance(cell, timedelta):
            return cell
        days = self.number(cell.strip().removesuffix("d") if isinstance(cell, str) else cell)
        if abs(days) > 100_000:
            raise ValueError("give the days until expiry")
        return timedelta(days)

    def items(self, cell: Any) -> list[Any]:
        if isinstance(cell, str) and cell.lstrip().startswith("["):
            text = cell.replace("“", '"').replace("”", '"').replace("'", '"')
            try:
                cell = parse_json(_FLAT_LIST.sub(self._with_commas_in_numbers, text))
            except ValueError as error:
                raise ValueError(f"give a JSON list, such as [0.5, 1] ({error})") from None
        return cell if isinstance(cell, list) else [cell]

    def _with_commas_in_numbers(self, flat: re.Match[str]) -> str:
        """[98,2, 101,5] has two numbers, as the spaces show. They are then read as any cell is."""
        parts = [part.strip() for part in re.split(r";|,\s", flat[1])]
        with_commas = [part for part in parts if "," in part]
        if not all(map(readings, parts)) or not (with_commas or ";" in flat[1]):
            return flat[0]
        if flat[1].count(",") == 1 == len(parts) and self.decimal == "," and flat.start() == 0:
            raise ValueError("that is one number or two: put a space after a comma between two")
        is_shown = self.decimal == "," or with_commas == parts or ";" in flat[1]
        return json.dumps(parts) if is_shown and len(parts) > 1 else flat[0]

    def whens(self, cell: Any) -> list[When]:
        return [self.when(item) for item in self.items(cell)]

    def numbers(self, cell: Any) -> list[float]:
        return [self.number(item) for item in self.items(cell)]

    def fractions(self, cell: Any) -> list[float]:
        return [self.fraction(item) for item in self.items(cell)]

    def payments(self, cell: Any) -> list[Payment]:
        """Zero is how many sheets say that there are none."""
        if is_number(cell) and self.number(cell) == 0:
            return []
        items = self.items(cell)
        if not all(isinstance(item, list) and len(item) == 2 for item in items):
            raise ValueError("give [[time, amount], ...]")
        return [Payment(self.when(when), self.fraction(x), is_percentage(x)) for when, x in items]

    def matrix(self, cell: Any) -> list[list[float]]:
        """A square matrix, or one number for the correlation of two assets."""
        rows = self.items(cell)
        if len(rows) == 1 and not isinstance(rows[0], list):
            rows = [[1, rows[0]], [rows[0], 1]]
        if not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
            raise ValueError("give a square matrix, such as [[1, 0.5], [0.5, 1]]")
        return [self.fractions(row) for row in rows]

    def field(self, reader: str, header: str, cells: Column, dashes: bool = False) -> ReadColumn:
        """`column`, with a whole message for each bad cell. A % in the header counts for all."""
        may_show_it = reader in ("fraction", "fractions", "rate")

        def in_percent(cell: Any) -> Any:
            """It is then an error in any field but a fraction."""
            stays = is_blank(cell) or is_dash(cell) or (may_show_it and is_percentage(cell))
            return cell if stays else f"{cell}%"

        read = cells.mapped(in_percent) if "%" in header else cells
        values, remedies = self.column(reader, read, dashes)
        faults = {row: f"{header} is {str(cells[row])[:60]!r}: {x}" for row, x in remedies.items()}
        return ReadColumn(values, faults)

    def column(self, reader: str, cells: Sequence[Any], dashes: bool = False) -> ReadColumn:
        """Each cell read by the method `reader`. With `dashes`, N/A and the like are blanks."""
        given = Column.of(cells)
        is_plain = abs(given.numbers) < _plain_below(reader)
        rows = np.flatnonzero(given.is_filled & ~is_plain & ~given.among(""))
        firsts, sets = alike(others := given[rows])
        read, remedies = self._each(reader, others[firsts].tolist(), dashes)
        values = Column(np.where(is_plain, given.numbers, np.nan), 0 * given.codes, read.labels)
        values[rows] = read[sets]
        is_bad = np.isin(sets, list(remedies))
        faults = zip(rows[is_bad].tolist(), map(remedies.get, sets[is_bad].tolist()), strict=True)
        return ReadColumn(values, dict(faults))  # type: ignore[arg-type]

    def _each(self, reader: str, cells: list[Any], dashes: bool) -> ReadColumn:
        if reader in _OF_NUMBERS and self.decimal in (".", "?"):
            with suppress(TypeError, ValueError, OverflowError):
                numbers = np.fromiter(map(float, cells), float, len(cells))
                are_plain = (abs(numbers) < _plain_below(reader)).all()  # NaN fails this too
                if are_plain and bool not in set(map(type, cells)):
                    return ReadColumn(Column.of(numbers), {})
        if reader == "text" and not dashes and set(map(type, cells)) == {str}:
            return ReadColumn(Column.of([text or None for text in map(str.strip, cells)]), {})
        read, values, remedies = getattr(self, reader), [], {}
        for place, cell in enumerate(cells):
            try:
                value = None if is_blank(cell) or (dashes and is_dash(cell)) else read(cell)
            except ValueError as remedy:
                value = None
                remedies[place] = UNCALCULATED if str(cell).startswith("=") else str(remedy)
            values.append(None if value == [] else value)
        return ReadColumn(Column.of(values), remedies)


def _plain_below(reader: str) -> float:
    """A number of a smaller size needs no reading."""
    return LEAST_DATE_NUMBER if reader == "when" else 1e308 * (reader in _OF_NUMBERS)
