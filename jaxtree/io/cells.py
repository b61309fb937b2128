"""Turn cells into numbers, names, times and lists. A bad cell raises `ValueError` with a remedy."""

import math
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from typing import Any

from jaxtree.core.times import DAYS_IN_YEAR
from jaxtree.io.records import parse_json
from jaxtree.io.tables import ABSENT, ReadOptions

_CURRENCY = re.compile(r"US\$|[$€£¥]|\b(USD|EUR|GBP|CHF|JPY)\b")
# The ways to write a number, by decimal mark. Groups of thousands must have three digits.
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_RIGHTS = {"c": "call", "calls": "call", "p": "put", "puts": "put"}
_STYLES = {"e": "european", "eu": "european", "a": "american", "am": "american", "b": "bermudan"}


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


@lru_cache(maxsize=65_536)
def _dates(text: str) -> dict[bool, date]:
    """The date if the day comes first, and if the month does, as far as each makes sense."""
    with suppress(ValueError):
        return dict.fromkeys((True, False), datetime.fromisoformat(text).date())
    from dateutil import parser

    year_first, found = bool(re.match(r"\d{4}\D", text)), {}
    numeric = re.match(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]", text)
    for day_first in (True, False):
        if numeric and int(numeric[2 if day_first else 1]) > 12:
            continue  # dateutil would swap them
        with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
            # Two defaults show up any part that the text leaves out.
            one, other = (
                parser.parse(
                    text,
                    default=datetime(year, part, part),
                    dayfirst=day_first and not year_first,
                    ignoretz=True,
                ).date()
                for year, part in ((2000, 1), (2004, 3))
            )
            if one == other:
                found[day_first] = one
    return found


@dataclass(frozen=True)
class Notation:
    """How a file writes its values. None means that nothing has settled it."""

    as_of: date | None = None
    decimal: str | None = "."
    day_first: bool | None = None

    @classmethod
    def learn(
        cls,
        numbers: Iterable[Any],
        dates: Iterable[Any],
        delimiter: str | None,
        as_of: date | None,
        options: ReadOptions,
    ) -> "Notation":
        """Settle the conventions from the flags, or from cells that can be read only one way."""
        marks: set[str] = set()
        for cell in {cell for cell in numbers if isinstance(cell, str)}:
            telling = "," in cell or ("." in cell and "." not in marks)
            if telling and len(found := _readings(cell.replace("%", ""))) == 1:
                marks.update(found)
        if not marks and delimiter in (",", None):
            marks = {"?"}  # 1.250 is then plain, but 1,250 is still in doubt
        texts = {cell.strip() for cell in dates if isinstance(cell, str) and not _readings(cell)}
        orders = {next(iter(found)) for found in map(_dates, texts) if len(found) == 1}
        decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
        day_first = orders.pop() if len(orders) == 1 else None
        return cls(as_of, decimal, day_first if options.day_first is None else options.day_first)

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

    def date(self, cell: Any) -> date:
        found = _dates(str(cell).strip()[:100])
        if len(set(found.values())) > 1 and self.day_first is None:
            raise ValueError(
                f"that is {found[True]} or {found[False]}: give --day-first or --month-first"
            )
        if not found:
            raise ValueError("give a date, such as 2027-03-19")
        if self.day_first is not None and self.day_first not in found:
            raise ValueError(
                f"other dates have the {'day' if self.day_first else 'month'} first: write it so"
            )
        return found.get(bool(self.day_first)) or next(iter(found.values()))

    def time(self, cell: Any) -> float:
        """Years from today, given as such or as a date (Actual/365)."""
        text = str(cell).strip()
        compact_date = re.fullmatch(r"(19|20|21)\d{6}", text)
        if not compact_date and (not isinstance(cell, str) or _readings(text)):
            return self.number(cell)
        if not _dates(text[:100]):
            raise ValueError("give years from today, or a date such as 2027-03-19")
        if self.as_of is None:
            raise ValueError("give --as-of DATE, to count from")
        return (self.date(text) - self.as_of).days / DAYS_IN_YEAR

    def days(self, cell: Any) -> float:
        return self.number(cell) / DAYS_IN_YEAR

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

    def column(self, reader: str, cells: list[Any]) -> tuple[list[Any], dict[int, str]]:
        """Each cell read by the method `reader`, or None; and the remedy for each bad one."""
        if reader in ("number", "fraction", "time") and self.points_are_decimal:
            with suppress(TypeError, ValueError, OverflowError):
                values = list(map(float, cells))
                # Anything larger may be a date, and NaN fails the comparison too.
                if all(abs(value) < 1e7 for value in values) and bool not in set(map(type, cells)):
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
                remedies[row] = str(remedy)
        return results, remedies
