"""Split the columns of a chain between calls and puts, where they lie side by side."""

import re
from collections.abc import Collection
from datetime import time
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from jaxtree.io.cells import Notation
from jaxtree.io.sheets import plain_name, without_count
from jaxtree.io.tables import Chunk, Table
from jaxtree.reading.columns import CODED, ColumnFinder, Columns
from jaxtree.reading.fields import PRICES
from jaxtree.reading.headers import fields_named
from jaxtree.reading.rules import CHAIN
from jaxtree.reading.unused import UnusedColumns

# The fields of which calls and puts side by side have one each, and the words that tell them apart.
SIDED = {"symbol", "right", *PRICES}
SIDE_WORDS = {"call": ("calls", "call", "ce", "c"), "put": ("puts", "put", "pe", "p")}

# Each group has ways to one number, of which the user's own choice excludes the rest.
_RIVALS = (
    (("bid", "ask"), ("mark",)),
    (("spot",), ("spot_bid", "spot_ask"), ("forward",)),
    (("expiry",), ("days",)),
)

_TIMED = re.compile(r"(.+?)(eod|([01]\d|2[0-3])([0-5]\d))")


class Side(NamedTuple):
    """The columns that make one contract of each row."""

    right: str | None  # if its place in the row shows it
    columns: Columns
    kept: dict[str, str]  # the column that goes out under each of the vendor's names


class Layout(NamedTuple):
    sides: list[Side]
    time_of_day: time | None  # as in bid_1545
    doubts: list[str]


class Header(NamedTuple):
    name: str
    right: str | None = None  # that it is marked with
    time: str | None = None  # of day, that it ends in


@lru_cache(maxsize=4096)
def split_header(column: str) -> Header:
    name, right = re.sub(r"\.\d$", "", without_count(column)), None  # pandas adds .1 to a repeat
    for side, words in SIDE_WORDS.items():
        marks = "|".join(words)
        if plain_name(name) in words[:3]:
            return Header("option", side)  # which heads symbols or prices
        marked = re.fullmatch(rf"\W*(?:{marks})[\W_]+(.+?)]?|(.+?)[\W_]+(?:{marks})\W*", name, re.I)
        marked = marked or re.fullmatch(
            rf"(?:{words[1]}|{words[1].title()}|{words[3]})([A-Z].+)()", name
        )
        if marked and not fields_named(name, CHAIN):
            name, right = marked[1] or marked[2], side
    timed = _TIMED.fullmatch(plain_name(name))
    if timed and fields_named(timed[1], CHAIN):
        return Header(timed[1], right, timed[2])
    return Header(name, right)


def fields_of(column: str) -> Collection[str]:
    """Those that a column may hold, for either side."""
    return fields_named(split_header(column).name, CHAIN).keys()


def is_field(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 100 and bool(fields_of(cell))


def find_layout(table: Table, sample: Chunk, named: dict[str, str], given: set[str]) -> Layout:
    """`given` has the fields that something other than a column gives."""
    stamps = [x.time for x in map(split_header, table.header) if x.time and x.name == "bid"]
    stamp = stamps[0] if stamps and "bid" not in named else None
    usable = [column for column in table.header if split_header(column).time in (None, stamp)]
    rights = _rights(table, usable, named)
    sides: list[Side] = []
    doubts: list[str] = []
    present: list[str | None] = [right for right in SIDE_WORDS if right in rights.values()]
    for right in present or [None]:
        own = [column for column in usable if rights.get(column, right) == right]
        own = [column for column in own if right or not split_header(column).right]
        known = given | ({"right"} if right else set())
        finder = ColumnFinder(table, sample, CHAIN, _twins(named, own, rights), known)
        columns = finder.find({column: split_header(column).name for column in own}, bool(rights))
        _drop_rivals(columns, named)
        unused = UnusedColumns(sample, columns, CHAIN, known, own)
        _check(table, columns, known, unused)
        doubts += unused.doubts()
        kept = [column for column in table.header if rights.get(column, right) == right]
        sides.append(Side(right, columns, _kept(kept, rights)))
    if len(sides) == 2 and not any(split_header(x).right for x in rights):
        sides = _calls_first(sides, sample)
    clock = _TIMED.fullmatch(f"-{stamp}")
    time_of_day = time(int(clock[3]), int(clock[4])) if clock and clock[3] else None
    return Layout(sides, time_of_day, list(dict.fromkeys(doubts)))


def _rights(table: Table, columns: list[str], named: dict[str, str]) -> dict[str, str]:
    """Whose each column is, if any is a call's or a put's alone: by a mark, or by its place."""

    def having(name: str) -> list[str]:
        own = (column for column in columns if name in fields_of(column))
        return list(dict.fromkeys(filter(None, (named.get(name), *own))))

    marked = {column: side for column in columns if (side := split_header(column).right)}
    quotes = having("ask") or having("mark")
    sides = {marked.get(column) for column in quotes}
    if sides >= set(SIDE_WORDS):
        return marked
    if sides and None not in sides:
        return {column: side for column, side in marked.items() if side in sides}
    names = [split_header(column).name for column in quotes]
    repeated = next((name for place, name in enumerate(names) if name in names[:place]), None)
    if repeated is None or not (strikes := having("strike") or having("symbol")):
        return {}
    first, last = [table.header.index(x) for x in quotes if split_header(x).name == repeated][:2]
    if _is_twice(strikes):
        return _two_blocks(table.header)
    if not min(first, last) < (middle := table.header.index(strikes[0])) < max(first, last):
        raise table.refusal(
            f"has two columns called {repeated}",
            "put the strike between calls and puts, or name them as call_ask and put_ask",
        )
    shared = {x for x in columns if fields_of(x) and SIDED.isdisjoint(fields_of(x))}
    shared |= {column for name, column in named.items() if name not in SIDED}
    return {
        column: "call" if place < middle else "put"
        for place, column in enumerate(table.header)
        if column not in shared
    }


def _is_twice(columns: list[str]) -> bool:
    return len(columns) > 1 and split_header(columns[0]).name == split_header(columns[1]).name


def _two_blocks(header: list[str]) -> dict[str, str]:
    """Each side has all its own columns, even the strike."""
    names = [split_header(column).name for column in header]
    return {
        column: "put" if names[place] in names[:place] else "call"
        for place, column in enumerate(header)
        if names.count(names[place]) > 1
    }


def _twins(named: dict[str, str], own: list[str], rights: dict[str, str]) -> dict[str, str]:
    """A column that the user has named for one side stands for its like on the other."""

    def twin(column: str) -> str:
        alike = (x for x in own if x in rights and split_header(x)[0] == split_header(column)[0])
        return column if column in own else next(alike, column)

    return {name: column and twin(column) for name, column in named.items()}


def _drop_rivals(columns: Columns, named: dict[str, str]) -> None:
    for ways in _RIVALS:
        if chosen := [way for way in ways if any(map(named.get, way))]:
            for name in (name for way in ways if way not in chosen for name in way):
                columns.passed_over |= dict.fromkeys(columns.of.pop(name, ()), name)
                columns.guessed.pop(name, None)


def _check(table: Table, columns: Columns, given: set[str], unused: UnusedColumns) -> None:
    missing = [name for name in CODED if name not in given and columns.lacks(name)]
    if "right" in missing and None in columns.words.values():
        missing.remove("right")  # a vague column may have it, row by row
    others = ["--expiry DATE serves if there is one expiry"] * ("expiry" in missing)
    if "mark" not in columns and not ("ask" in columns and "bid" in columns):
        missing += [name for name in ("bid", "ask") if name not in columns]
        others.append("--column price=HEADER if there is one price")
    if missing:
        remedy = "; ".join([f"give {unused.flags_for(missing)}", *others])
        raise table.refusal(f"has no column for the {', the '.join(missing)}", remedy)


def _kept(columns: list[str], rights: dict[str, str]) -> dict[str, str]:
    """A call's and a put's own columns go out under one name."""
    kept: dict[str, str] = {}
    for column in columns:
        name = split_header(column).name if column in rights else column
        if column in rights and plain_name(column) in SIDE_WORDS[rights[column]]:
            name = "symbol"
        kept[column if name in kept else name] = column
    return kept


def _calls_first(sides: list[Side], sample: Chunk) -> list[Side]:
    """A call less a put falls with the strike, which shows on which side the calls are."""
    prices = [side.columns.first("ask") or side.columns.first("mark") for side in sides]
    if (strikes := sides[0].columns.first("strike")) is None:
        return sides
    numbers = (Notation(".").column("number", sample.columns[str(x)]) for x in (strikes, *prices))
    columns = zip(*(column.values for column in numbers), strict=True)
    rows = [(strike, left - right) for strike, left, right in columns if strike and left and right]
    rises = [later[1] > earlier[1] for earlier, later in pairwise(rows) if later[0] > earlier[0]]
    if len(rises) < 2 or sum(rises) <= 0.75 * len(rises):
        return sides
    return [side._replace(right=x) for side, x in zip(sides[::-1], SIDE_WORDS, strict=True)]
