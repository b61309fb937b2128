"""Read the cells of a chain."""

from datetime import timedelta
from typing import Any

from jaxtree.core.clock import Moment
from jaxtree.io.cells import Notation
from jaxtree.io.chains.symbols import ticker
from jaxtree.io.chains.vendors import AM_WORDS, NOT_OPTIONS, NOT_QUOTED

# Each field, and the method of `QuoteNotation` that reads it.
READERS = {
    field: reader
    for reader, fields in {
        "text": "symbol underlying security",
        "root": "root",
        "side": "right",
        "strike": "strike",
        "expiry": "expiry",
        "days_left": "days",
        "price": "bid ask price",
        "spot": "spot spot_bid spot_ask forward",
        "stamp": "date",
        "listed_style": "exercise",
        "am_settled": "am_settled",
        "fraction": "rate div_yield",
    }.items()
    for field in fields.split()
}

MOST_YEARS = 10


class QuoteNotation(Notation):
    """A reader gives None for what vendors write where they have no value."""

    def text(self, cell: Any) -> str:
        return str(cell).strip().removesuffix(".0")

    def root(self, cell: Any) -> str:
        return ticker(str(cell))

    def side(self, cell: Any) -> str:
        if (right := self.right(cell)) not in ("call", "put") and not NOT_OPTIONS.fullmatch(right):
            raise ValueError("give call or put")
        return right if right in ("call", "put") else "other"

    def strike(self, cell: Any) -> float:
        if (value := self.number(cell)) <= 0:
            raise ValueError("give a strike above zero")
        return value

    def expiry(self, cell: Any) -> Moment | timedelta | float:
        when = cell if isinstance(cell, timedelta) else self.years_or_moment(cell)
        if isinstance(when, float) and when > MOST_YEARS:
            raise ValueError("give a date, or years")
        return when

    def days_left(self, cell: Any) -> timedelta:
        if abs(days := self.number(cell)) > 366 * MOST_YEARS:
            raise ValueError("give the days until expiry")
        return timedelta(days)

    def price(self, cell: Any) -> float | None:
        if str(cell).strip().lower() in NOT_QUOTED:
            return None
        if (value := self.number(cell)) < 0:
            raise ValueError("give zero or more")
        return value

    def spot(self, cell: Any) -> float | None:
        return self.price(cell) or None

    def stamp(self, cell: Any) -> Moment | None:
        return None if cell in (0, "0") else self.moment(cell)

    def listed_style(self, cell: Any) -> str:
        if (style := self.style(cell)) not in ("american", "european"):
            raise ValueError("give american or european")
        return style

    def am_settled(self, cell: Any) -> bool | None:
        return AM_WORDS.get(self.text(cell).lower())
