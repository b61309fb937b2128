"""Spots and dividends that are given by ticker, and spots that ought to have been."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from jaxtree.core.clock import Clock, Moment
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.chains.quotes import underlying_of
from jaxtree.io.chains.symbols import read_symbol, ticker
from jaxtree.io.messages import listed
from jaxtree.io.tables import Chunk, plain_name
from jaxtree.tables.book import Book, Values
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.products import OTHER_FIELDS

# The key of a spot or of dividends that name no underlying.
ANY = ""

Dividend = tuple[Moment | float, float]


def read_spots(given: Any, notation: Notation) -> dict[str, float]:
    def spot(text: Any) -> float:
        if (value := notation.number(text)) <= 0:
            raise ValueError("give a price above zero")
        return value

    return {name: read_flag("spot", text, spot) for name, text in _by_underlying(given, False)}


def read_dividends(given: Any, notation: Notation) -> dict[str, list[Dividend]]:
    found: dict[str, list[Dividend]] = {}
    for name, text in _by_underlying(given, True):
        found.setdefault(name, []).append(read_flag("dividend", text, partial(_dividend, notation)))
    return found


def coming_dividends(paid: list[Dividend], clock: Clock | None) -> list[list[float]]:
    """As [years, cash]. A share trades without its dividend from the morning of the ex-date."""
    found = []
    for when, cash in paid:
        if isinstance(when, float):
            found.append([when, cash])
        elif clock and clock.local(when).date() > clock.now.date():
            found.append([clock.years(when), cash])
    return found


def one_for_several(flag: str, names: set[str]) -> str:
    return f"one {flag} serves several underlyings ({listed(sorted(names))}): give each its own"


class SharedSpot:
    """Warns once if the rows that have no spot of their own are of several underlyings."""

    def __init__(self, book: Book) -> None:
        headers = f"{OTHER_FIELDS['underlying'][1]} {OTHER_FIELDS['symbol'][1]}".split()
        named = {plain_name(column): column for column in book.table.header}
        self.column = next((named[x] for x in headers if x in named), None)
        self.book, self.names = book, set[str]()

    def watch(self, chunk: Chunk, values: Values) -> None:
        if self.column is None or "spot" not in self.book.defaults or len(self.names) > 1:
            return
        cells = chunk.columns[self.column]
        spots = values.get("spot", [None] * len(cells))
        served = {
            str(x) for x, own in zip(cells, spots, strict=True) if own is None and not is_blank(x)
        }
        self.names |= set(filter(None, map(self._underlying, served)))
        if len(self.names) > 1:
            self.book.warn(one_for_several("--spot", self.names))

    def _underlying(self, text: str) -> str | None:
        """A column of symbols may hold contracts, tickers or mere labels."""
        if symbol := read_symbol(text.strip()):
            return underlying_of(symbol.root, "", symbol.venue)
        is_named = plain_name(self.column) in OTHER_FIELDS["underlying"][1].split()
        return ticker(text) if is_named or re.fullmatch(r"[A-Z.^$]{1,6}", text.strip()) else None


def _dividend(notation: Notation, given: Any) -> Dividend:
    pair = given.rpartition(":")[::2] if isinstance(given, str) else given
    if not hasattr(pair, "__len__") or len(pair) != 2 or pair[0] == "":
        raise ValueError("give DATE:CASH, as in 2027-02-08:0.26")
    when, cash = notation.years_or_moment(pair[0]), notation.number(pair[1])
    if cash < 0 or (isinstance(when, float) and when < 0):
        raise ValueError("give cash of zero or more, and leave out what is already paid")
    return when, cash


def _by_underlying(given: Any, are_lists: bool) -> list[tuple[str, Any]]:
    """From a dict by ticker, or from items of which text may begin with TICKER=."""
    if hasattr(given, "items") and (isinstance(given, Mapping) or not are_lists):
        lists = ((name, x if are_lists else [x]) for name, x in given.items())
        return [(ticker(name), item) for name, items in lists for item in _items(items)]
    items = _items(given)
    parts = (x.rpartition("=")[::2] if isinstance(x, str) else (ANY, x) for x in items)
    return [(ticker(name), item) for name, item in parts]


def _items(given: Any) -> list[Any]:
    if hasattr(given, "items"):  # cash by ex-date, such as a pandas Series
        return list(given.items())
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(given) if isinstance(given, list | tuple) else [given]
