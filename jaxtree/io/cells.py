"""Turn cells into numbers, names, times and lists. A bad cell raises `ValueError` with a remedy."""

import json
import math
from dataclasses import dataclass
from datetime import date
from typing import Any

from jaxtree.io.tables import ABSENT

DAYS_IN_YEAR = 365


def is_blank(cell: Any) -> bool:
    return cell is None or cell is ABSENT or (isinstance(cell, str) and not cell.strip())


@dataclass(frozen=True)
class Notation:
    """How a file writes its values."""

    as_of: date | None = None

    def number(self, cell: Any) -> float:
        try:
            value = math.nan if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError, OverflowError):
            raise ValueError("give a number") from None
        if not math.isfinite(value):
            raise ValueError("give a finite number")
        return value

    def name(self, cell: Any) -> str:
        return str(cell).strip().lower()

    def time(self, cell: Any) -> float:
        """Years from today, given as such or as a date (Actual/365)."""
        try:
            return self.number(cell)
        except ValueError:
            pass
        try:
            day = date.fromisoformat(str(cell).strip())
        except ValueError:
            raise ValueError("give years from today, or a date such as 2027-03-19") from None
        if self.as_of is None:
            raise ValueError("give --as-of DATE, to count from")
        return (day - self.as_of).days / DAYS_IN_YEAR

    def items(self, cell: Any) -> list[Any]:
        try:
            found = json.loads(cell) if isinstance(cell, str) else cell
        except json.JSONDecodeError:
            raise ValueError("give a JSON list, such as [0.5, 1]") from None
        return found if isinstance(found, list) else [found]

    def times(self, cell: Any) -> list[float]:
        return [self.time(item) for item in self.items(cell)]

    def numbers(self, cell: Any) -> list[float]:
        return [self.number(item) for item in self.items(cell)]

    def payments(self, cell: Any) -> list[list[float]]:
        items = self.items(cell)
        if not all(isinstance(item, list) and len(item) == 2 for item in items):
            raise ValueError("give [[time, amount], ...]")
        return [[self.time(time), self.number(amount)] for time, amount in items]

    def matrix(self, cell: Any) -> list[list[float]]:
        """A square matrix, or one number for the correlation of two assets."""
        rows = self.items(cell)
        if len(rows) == 1 and not isinstance(rows[0], list):
            rows = [[1, rows[0]], [rows[0], 1]]
        if not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
            raise ValueError("give a square matrix, such as [[1, 0.5], [0.5, 1]]")
        return [self.numbers(row) for row in rows]
