"""Work out which column of a chain holds each field, for one side or for calls and puts."""

import re
from collections import defaultdict
from datetime import time
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.chains.symbols import read_symbol
from jaxtree.io.chains.vendors import HEADERS, SIDE_WORDS, SIDED
from jaxtree.io.tables import Chunk, ReadOptions, Table, plain_name, without_count

# In nested JSON a contract takes these fields from what encloses it, under this prefix.
INHERITED = {"underlying", "right", "strike", "expiry", "spot", "date"}
PARENT = "parent."

_TIMED = re.compile(r"(.+?)(eod|([01]\d|2[0-3])([0-5]\d))")


class Side(NamedTuple):
    """The columns that make one contract of each row."""

    right: str | None  # if its place in the row shows it
    fields: dict[str, str]
    kept: dict[str, str]  # the column that goes out under each of the vendor's names


class Layout(NamedTuple):
    sides: list[Side]
    time_of_day: time | None  # as in bid_1545


@lru_cache(maxsize=4096)
def fields_named(column: str) -> dict[str, int]:
    """The fields that a header may name, each with its rank: the lower, the surer."""
    whole, last = plain_name(column), plain_name(column.rpartition(".")[2])
    found = {}
    for field, names in HEADERS.items():
        if whole in names:
            found[field] = names.index(whole)
        elif last in names and field not in SIDED[2:] and not _is_parents(column, field):
            found[field] = len(names) + names.index(last)
    return found


def _is_parents(column: str, field: str) -> bool:
    """Whether it describes the underlying, and so not the contract."""
    return column.startswith(PARENT) and field not in INHERITED


@lru_cache(maxsize=4096)
def _parts(column: str) -> tuple[str, str | None, str | None]:
    """The name proper, the right that it is marked with, and any time of day that it ends in."""
    name, right = re.sub(r"\.\d$", "", without_count(column)), None  # pandas adds .1 to a repeat
    for side, words in SIDE_WORDS.items():
        marks = "|".join(words)
        if plain_name(name) in words[:2]:
            return "symbol", side, None
        marked = re.fullmatch(rf"\W*(?:{marks})[\W_]+(.+?)]?|(.+?)[\W_]+(?:{marks})\W*", name, re.I)
        marked = marked or re.fullmatch(rf"(?:{words[1]}|{words[1].title()})([A-Z].+)()", name)
        if marked and not fields_named(name):
            name, right = marked[1] or marked[2], side
    timed = _TIMED.fullmatch(plain_name(name))
    return (timed[1], right, timed[2]) if timed and fields_named(timed[1]) else (name, right, None)


def is_field(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 100 and bool(fields_named(_parts(cell)[0]))


def is_price(column: str) -> bool:
    return bool(fields_named(_parts(column)[0]).keys() & {"ask", "price"})


def find_layout(table: Table, sample: Chunk, options: ReadOptions, given: set[str]) -> Layout:
    """`given` has the fields that something other than a column gives."""
    named = table.named_columns(options, HEADERS)
    stamps = [stamp for name, _, stamp in map(_parts, table.header) if stamp and name == "bid"]
    stamp = stamps[0] if stamps and "bid" not in named else None
    usable = [column for column in table.header if _parts(column)[2] in (None, stamp)]
    rights = _rights(table, usable, named)
    sides = []
    for right in SIDE_WORDS if rights else [None]:
        own = [column for column in usable if rights.get(column, right) == right]
        fields = _fields(table, own, sample, named, rights, right)
        _check(table, {*fields, *given, *(["right"] if right else [])})
        kept = [column for column in table.header if rights.get(column, right) == right]
        sides.append(Side(right, fields, _kept(kept, rights)))
    if len(sides) == 2 and not any(_parts(c)[1] for c in rights) and _puts_lead(sides, sample):
        sides = [
            side._replace(right=right) for side, right in zip(sides[::-1], SIDE_WORDS, strict=True)
        ]
    clock = _TIMED.fullmatch(f"-{stamp}")
    return Layout(sides, time(int(clock[3]), int(clock[4])) if clock and clock[3] else None)


def _rights(table: Table, columns: list[str], named: dict[str, str]) -> dict[str, str]:
    """Whose each column is, if calls and puts are side by side: by a mark, or around the strike."""

    def having(*fields: str) -> list[str]:
        own = (c for c in columns if fields_named(_parts(c)[0]).keys() & set(fields))
        return [*(named[name] for name in fields if name in named), *own]

    marked = {column: side for column in columns if (side := _parts(column)[1])}
    quotes = having("ask", "price")
    if len({marked[column] for column in quotes if column in marked}) == 2:
        return marked
    names = [_parts(column)[0] for column in quotes]
    repeats = [
        k for k, name in enumerate(names) if name in names[:k] and quotes[k] not in quotes[:k]
    ]
    if not repeats or not (strikes := having("strike")):
        return {}
    left, right = quotes[names.index(names[repeats[0]])], quotes[repeats[0]]
    first, middle, last = map(table.header.index, (left, strikes[0], right))
    if not min(first, last) < middle < max(first, last):
        raise table.refusal(
            f"has two columns called {names[repeats[0]]}",
            "put the strike between calls and puts, or name them as call_ask and put_ask",
        )
    shared = set(having(*(field for field in HEADERS if field not in SIDED))) - set(having(*SIDED))
    return {
        column: "call" if place < middle else "put"
        for place, column in enumerate(table.header)
        if column not in shared
    }


def _fields(
    table: Table,
    columns: list[str],
    sample: Chunk,
    named: dict[str, str],
    rights: dict[str, str],
    right: str | None,
) -> dict[str, str]:
    ranked = defaultdict(list)
    for column in columns:
        # A column that is empty, as some vendors' trade dates are, gives way to any other.
        empty = all(map(is_blank, sample.columns[column]))
        name, mark, _ = _parts(column)
        for field, rank in fields_named(name).items() if right or not mark else ():
            ranked[field].append((empty, rank, column))
    found = {}
    for field, choices in ranked.items():
        best = [column for *key, column in choices if tuple(key) == min(choices)[:2]]
        if len(best) > 1 and field not in named and not table.is_json and not rights:
            raise table.refusal(
                f"has {len(best)} columns for {field}", f"choose with --column {field}=HEADER"
            )
        found[field] = best[0]
    for field, column in named.items():
        twins = [c for c in columns if _parts(c)[0] == _parts(column)[0] and c in rights]
        found[field] = column if column in columns or not twins else twins[0]
    return _without_rivals(found, named, sample)


def _without_rivals(found: dict[str, str], named: dict[str, str], sample: Chunk) -> dict[str, str]:
    """Keep one way to each number: that which the user named, or else the most direct."""
    ways = (("bid", "ask"), ("price",)), (("spot",), ("spot_bid", "spot_ask"), ("forward",))
    for rivals in (*ways, (("expiry",), ("days",))):
        whole = [way for way in rivals if found.keys() >= set(way)]
        best = min(whole, key=lambda way: not named.keys() & set(way), default=())
        found = {f: c for f, c in found.items() if f in best or not any(f in way for way in rivals)}
    # `symbol` may hold tickers, contracts or mere labels, and `underlying` a price.
    if (column := found.get("underlying")) and "underlying" not in named:
        cells = [str(cell).strip() for cell in sample.columns[column] if not is_blank(cell)]
        are_labels = column == found.get("symbol") and 2 * len(set(cells)) > len(cells)
        if are_labels or any(read_symbol(x) or re.fullmatch(r"\d*\.\d+", x) for x in cells):
            del found["underlying"]
    return found


def _check(table: Table, given: set[str]) -> None:
    given |= {"expiry"} if "days" in given else set()
    if not given & {"ask", "price"}:
        raise table.refusal(
            "has no bid and ask, and no price",
            "give --column bid=HEADER --column ask=HEADER, or --column price=HEADER",
        )
    for name in ("strike", "right", "expiry"):
        if name not in given and "symbol" not in given:
            flag = "--expiry DATE or " if name == "expiry" else ""
            raise table.refusal(
                f"has no column for the {name}, and no contract symbols",
                f"give {flag}--column {name}=HEADER",
            )


def _kept(columns: list[str], rights: dict[str, str]) -> dict[str, str]:
    """A call's and a put's own columns go out under one name."""
    kept: dict[str, str] = {}
    for column in columns:
        name = _parts(column)[0] if column in rights else column
        kept[column if name in kept else name] = column
    return kept


def _puts_lead(sides: list[Side], sample: Chunk) -> bool:
    """A call less a put falls with the strike, which shows on which side the calls are."""
    columns = [side.fields.get("ask") or side.fields["price"] for side in sides]
    values = (
        Notation().column("number", sample.columns[column])[0]
        for column in (sides[0].fields["strike"], *columns)
    )
    rows = [
        (k, left - right) for k, left, right in zip(*values, strict=True) if k and left and right
    ]
    trends = [(b[0] - a[0]) * (b[1] - a[1]) > 0 for a, b in pairwise(rows) if b[0] > a[0]]
    return len(trends) > 1 and sum(trends) > 0.75 * len(trends)
