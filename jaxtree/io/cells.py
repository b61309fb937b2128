"""Turn cells into numbers, names, times and lists. A bad cell raises `ValueError` with a remedy."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Self

from jaxtree.core.clock import Clock, Moment, as_moment
from jaxtree.core.times import YEAR
from jaxtree.io.dates import LEAST_DATE_NUMBER, from_number, from_text
from jaxtree.io.records import ABSENT, Percent, parse_json
from jaxtree.io.tables import ReadOptions

_CURRENCY = re.compile(r"US\$|[$€£¥]|\b(USD|EUR|GBP|CHF|JPY)\b")
# The ways to write a number, by decimal mark. Groups of thousands must have three digits.
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_RIGHTS = dict.fromkeys(("c", "calls", "ce"), "call") | dict.fromkeys(("p", "puts", "pe"), "put")
_STYLES = {"e": "european", "eu": "european", "a": "american", "am": "american", "b": "bermudan"}
_TENOR = re.compile(r"(\d+) ?([dwmy])")
_CONVENTIONS = {
    word: name
    for name, words in {
        "spot": "stock stk share equity etf index ind fx currency",
        "futures": "future fut",
        "escrowed": "escrow",
        "lognormal": "log-normal black black76 black-76 black-scholes bs bsm",
        "normal": "bachelier",
    }.items()
    for word in words.split()
}

UNCALCULATED = "that formula was never calculated: open the file in Excel, and save it again"


def is_blank(cell: Any) -> bool:
    return cell is None or cell is ABSENT or (isinstance(cell, str) and not cell.strip())


def _ordinary(text: str) -> str:
    """With full-width letters and digits as ordinary ones."""
    return text.translate(_FULL_WIDTH)


def _readings(text: str) -> dict[str, float]:
    """The value of a number under each decimal mark that fits it."""
    text = " ".join(_CURRENCY.sub("", _ordinary(text)).replace("−", "-").split())
    text = re.sub(r"^\((.*)\)$|^- ", r"-\1", text)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


def is_percentage(cell: Any) -> bool:
    return isinstance(cell, Percent) or "%" in str(cell)


def is_dated(cell: Any) -> bool:
    """Whether a time is given as a date, rather than as years or a duration."""
    if isinstance(cell, str):
        return min(_readings(cell).values(), default=math.inf) >= LEAST_DATE_NUMBER
    return isinstance(cell, date) or (isinstance(cell, int | float) and cell >= LEAST_DATE_NUMBER)


@dataclass(frozen=True)
class Notation:
    """How a file writes its values. None means that nothing has settled it."""

    clock: Clock | None = None
    decimal: str | None = "."
    day_first: bool | None = None

    @classmethod
    def learn(
        cls,
        numbers: Iterable[Any],
        dates: Iterable[Any],
        delimiter: str | None,
        clock: Clock | None,
        options: ReadOptions,
    ) -> Self:
        """Settle the conventions from the flags, or from cells that can be read only one way."""
        marks: set[str] = set()
        for cell in {cell for cell in numbers if isinstance(cell, str)}:
            telling = "," in cell or ("." in cell and "." not in marks)
            if telling and len(found := _readings(cell.replace("%", ""))) == 1:
                marks.update(found)
        if not marks and delimiter in (",", None):
            marks = {"?"}  # 1.250 is then plain, but 1,250 is still in doubt
        texts = {cell.strip()[:100] for cell in dates if isinstance(cell, str)}
        readings = (from_text(text) for text in texts if not _readings(text))
        orders = {next(iter(found)) for found in readings if len(found) == 1}
        decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
        day_first = orders.pop() if len(orders) == 1 else None
        return cls(clock, decimal, day_first if options.day_first is None else options.day_first)

    @property
    def points_are_decimal(self) -> bool:
        return self.decimal in (".", "?")

    def number(self, cell: Any) -> float:
        if isinstance(cell, str):
            found = _readings(cell)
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

    def fraction(self, cell: Any) -> float:
        """A rate or a vol, which may be written as a percentage."""
        if isinstance(cell, str) and cell.count("%") == 1:
            return float(f"{self.number(cell.replace('%', '')) / 100:.15g}")
        return self.number(cell)

    def name(self, cell: Any) -> str:
        words = re.split(r"[\s_-]+", _ordinary(str(cell)).strip().lower())
        return "-".join(words).replace("-and-", "-")

    def right(self, cell: Any) -> str:
        return _RIGHTS.get(self.name(cell), self.name(cell))

    def style(self, cell: Any) -> str:
        return _STYLES.get(self.name(cell), self.name(cell))

    def product(self, cell: Any) -> str:
        return self.name(cell).replace("-", "_")

    def convention(self, cell: Any) -> str:
        return _CONVENTIONS.get(self.name(cell), self.name(cell))

    def text(self, cell: Any) -> str:
        return str(cell).strip()

    def moment(self, cell: Any) -> Moment:
        if isinstance(cell, date):
            return as_moment("", cell)
        if not isinstance(cell, str) or _readings(cell):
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

    def years_or_moment(self, cell: Any) -> float | Moment:
        if isinstance(cell, timedelta):
            return self.clock.years(cell) if self.clock else cell / YEAR
        if not is_dated(cell):
            return self.number(cell)
        if tenor := _TENOR.fullmatch(str(cell).strip().lower()):
            year = self.clock.days_in_year if self.clock else YEAR.days
            week = 5 if self.clock and self.clock.trading else 7
            return int(tenor[1]) / {"d": year, "w": year / week, "m": 12, "y": 1}[tenor[2]]
        if isinstance(cell, str) and not (_readings(cell) or from_text(cell.strip()[:100])):
            raise ValueError("give years from today, or a date such as 2027-03-19")
        return self.moment(cell)

    def time(self, cell: Any) -> float:
        """Years from today, given as such, as a duration or as a date."""
        if isinstance(when := self.years_or_moment(cell), float):
            return when
        if self.clock is None:
            raise ValueError(f"that is {when}, so give --as-of DATE, to count from")
        return self.clock.years(when)

    def lag(self, cell: Any) -> float:
        if not isinstance(years := self.years_or_moment(cell), float) or years > 0.5:
            raise ValueError("give days as in 2d, or years up to 0.5")
        return years

    def days(self, cell: Any) -> float:
        """Calendar days from today."""
        if not isinstance(cell, timedelta) and abs(self.number(cell)) > 100_000:
            raise ValueError("give the days until expiry")
        return self.time(cell if isinstance(cell, timedelta) else timedelta(self.number(cell)))

    def items(self, cell: Any) -> list[Any]:
        if isinstance(cell, str) and cell.lstrip().startswith("["):
            try:
                cell = parse_json(cell.replace("“", '"').replace("”", '"').replace("'", '"'))
            except ValueError as error:
                raise ValueError(f"give a JSON list, such as [0.5, 1] ({error})") from None
        return cell if isinstance(cell, list) else [cell]

    def times(self, cell: Any) -> list[float]:
        return [self.time(item) for item in self.items(cell)]

    def numbers(self, cell: Any) -> list[float]:
        return [self.number(item) for item in self.items(cell)]

    def fractions(self, cell: Any) -> list[float]:
        return [self.fraction(item) for item in self.items(cell)]

    def payments(self, cell: Any) -> list[list[float]]:
        items = self.items(cell)
        if not all(isinstance(item, list) and len(item) == 2 for item in items):
            raise ValueError("give [[time, amount], ...]")
        return [[self.time(time), self.fraction(amount)] for time, amount in items]

    def matrix(self, cell: Any) -> list[list[float]]:
        """A square matrix, or one number for the correlation of two assets."""
        rows = self.items(cell)
        if len(rows) == 1 and not isinstance(rows[0], list):
            rows = [[1, rows[0]], [rows[0], 1]]
        if not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
            raise ValueError("give a square matrix, such as [[1, 0.5], [0.5, 1]]")
        return [self.fractions(row) for row in rows]

    def field(self, reader: str, header: str, cells: list[Any]) -> tuple[list[Any], dict[int, str]]:
        """`column`, with a whole message for each bad cell. A % in the header counts for all."""
        read = cells
        if "%" in header:  # and is then an error in any field but a fraction
            shows_it = is_percentage if reader.startswith("fraction") else lambda _: False
            read = [x if is_blank(x) or shows_it(x) else f"{x}%" for x in cells]
        values, remedies = self.column(reader, read)
        return values, {k: f"{header} is {str(cells[k])[:60]!r}: {x}" for k, x in remedies.items()}

    def column(self, reader: str, cells: list[Any]) -> tuple[list[Any], dict[int, str]]:
        """Each cell read by the method `reader`, or None; and the remedy for each bad one."""
        if reader in ("number", "fraction", "time") and self.points_are_decimal:
            with suppress(TypeError, ValueError, OverflowError):
                values = list(map(float, cells))
                most = LEAST_DATE_NUMBER if reader == "time" else math.inf  # NaN fails this too
                if all(abs(value) < most for value in values) and bool not in set(map(type, cells)):
                    return values, {}
        read = getattr(self, reader)
        known: dict[str, Any] = {}
        results: list[Any] = []
        remedies = {}
        for row, cell in enumerate(cells):
            if type(cell) is str and cell in known:
                results.append(known[cell])
                continue
            try:
                value = None if is_blank(cell) else read(cell)
                results.append(None if value == [] else value)
                if type(cell) is str:
                    known[cell] = results[-1]
            except ValueError as remedy:
                results.append(None)
                remedies[row] = UNCALCULATED if str(cell).startswith("=") else str(remedy)
        return results, remedies
