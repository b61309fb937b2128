"""Read option chains as Cboe, yfinance and OptionMetrics give them, or as plain tables."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple

from jaxtree.core.checks import InputError
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.tables import Chunk, ReadOptions, Table, plain_name, read_table

_ALIASES = {
    "symbol": "symbol contractsymbol optionsymbol contractname occsymbol contract",
    "right": "right type cpflag optiontype callput putcall cp",
    "strike": "strike strikeprice k exerciseprice",
    "expiry": "expiry expiration expirationdate expirydate exdate maturity maturitydate exp",
    "bid": "bid bestbid bidprice",
    "ask": "ask bestoffer offer askprice bestask",
    "price": "price mid midprice mark premium quote",
    "spot": "spot stockprice underlyingprice underlyinglast spotprice",
    "date": "date quotedate asof asofdate",
    "exercise": "exercise exercisestyle style",
}
NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_NOT_QUOTED = {"-", "--", "n/a", "na", "nan", "null", "none"}

# The root may be padded or hold digits, so only the last 15 characters are certain.
_OCC = re.compile(r"(.*?)\s*(\d{6})([CP])(\d{8})(?:-\w+)?")


class Quote(NamedTuple):
    source: str  # the file and row
    symbol: str = ""
    right: str | None = None
    strike: float | None = None
    expiry: date | float | None = None
    bid: float | None = None
    ask: float | None = None
    exercise: str | None = None
    fault: str | None = None

    @property
    def mid(self) -> float:
        """NaN without an ask, or if the quote is crossed. A zero bid still gives a mid."""
        if self.fault or not self.ask or (self.bid or 0) > self.ask:
            return math.nan
        return ((self.bid or 0) + self.ask) / 2


@dataclass
class Chain:
    quotes: list[Quote] = field(default_factory=list)
    # Every different spot, date and underlying that the files give.
    spots: set[float] = field(default_factory=set)
    stamps: set[date] = field(default_factory=set)
    roots: set[str] = field(default_factory=set)


def read_chain(paths: list[Path], options: ReadOptions) -> Chain:
    chain = Chain()
    for path in paths:
        table = read_table(path, NAMES | {"calls": "", "puts": ""}, options)
        plain = [plain_name(column) for column in table.header]
        cboe = {"calls", "puts", "strike"} <= set(plain)
        sides = _cboe_sides(table, plain) if cboe else [(_columns(table), None)]
        for chunk in table.chunks():
            notation = _learn(table, chunk, [columns for columns, _ in sides], options)
            rows = [_quotes(table, chunk, *side, notation, chain) for side in sides]
            chain.quotes += [quote for row in zip(*rows, strict=True) for quote in row]
            if cboe:
                _read_titles(table, notation, chain)
    if not chain.quotes:
        raise InputError(f"{paths[0]} has a header but no contracts")
    return chain


def _columns(table: Table) -> dict[str, str]:
    found = {name: columns[0] for name, columns in table.columns_of(NAMES).items()}
    lacking = [name for name in ("right", "strike", "expiry") if name not in found]
    if lacking and "symbol" not in found:
        raise InputError(f"{table.name} has no column for {lacking[0]}, and no contract symbols")
    if not {"bid", "ask"} <= set(found):
        if "price" not in found:
            raise InputError(f"{table.name} needs columns for bid and ask, or one for price")
        found |= {"bid": found["price"], "ask": found["price"]}
    return found


def _cboe_sides(table: Table, plain: list[str]) -> list[tuple[dict[str, str], str | None]]:
    """Calls are left of the strike and puts right of it, under the same column names."""
    shared = {
        NAMES[n]: c
        for n, c in zip(plain, table.header, strict=True)
        if NAMES.get(n) in ("strike", "expiry")
    }
    sides: list[tuple[dict[str, str], str | None]] = []
    for right in ("call", "put"):
        start = plain.index(f"{right}s")
        columns = shared | {"symbol": table.header[start]}
        for name in ("bid", "ask"):
            places = [k for k in range(start, len(plain)) if plain[k] in (name, f"{name}2")]
            if not places:
                raise InputError(f"{table.name} has no {name} column for its {right}s")
            columns[name] = table.header[places[0]]
        sides.append((columns, right))
    return sides


def _read_titles(table: Table, notation: Notation, chain: Chain) -> None:
    """The first title row has the spot, and the second the date, if it is in English."""
    titles = [[str(cell).strip() for cell in row if not is_blank(cell)] for row in table.titles]
    for row, below in zip(titles, [*titles[1:], [""]], strict=False):
        stamp = re.match(r"(?:Date:)?(.*?\d{4})(?: @| at |,|$)", below[0])
        prices = [cell.removeprefix("Last:") for cell in row[1:] if re.match(r"Last:|\W?\d", cell)]
        if prices and not any("bid" in cell.lower() for cell in row):
            for found, read, text in (
                (chain.spots, notation.number, prices[0]),
                (chain.stamps, notation.date, stamp and stamp[1]),
            ):
                try:
                    found.add(read(text))  # type: ignore[arg-type]
                except ValueError:
                    continue  # the command then asks for --spot or --as-of


def _learn(
    table: Table, chunk: Chunk, sides: list[dict[str, str]], options: ReadOptions
) -> Notation:
    def cells(*names: str) -> list[Any]:
        return [
            x for side in sides for name in names if name in side for x in chunk.columns[side[name]]
        ]

    return Notation.learn(
        cells("strike", "bid", "ask", "spot"),
        cells("expiry", "date"),
        table.delimiter,
        None,
        options,
    )


def _quotes(
    table: Table,
    chunk: Chunk,
    columns: dict[str, str],
    right: str | None,
    notation: Notation,
    chain: Chain,
) -> Iterator[Quote]:
    plain = {plain_name(column) for column in columns.values()}
    per_strike = 1000 if {"strikeprice", "cpflag"} <= plain else 1  # OptionMetrics

    def price(cell: Any) -> float | None:
        if str(cell).strip().lower() in _NOT_QUOTED:
            return None
        if (value := notation.number(cell)) < 0:
            raise ValueError("give zero or more")
        return value

    def side(cell: Any) -> str:
        if notation.right(cell) not in ("call", "put"):
            raise ValueError("give call or put")
        return notation.right(cell)

    def expiry(cell: Any) -> date | float:
        try:
            return replace(notation, as_of=None).time(cell)
        except ValueError:
            return notation.date(cell)

    readers = {
        "right": side,
        "strike": lambda cell: notation.number(cell) / per_strike,
        "expiry": expiry,
    }
    readers |= {
        "bid": price,
        "ask": price,
        "exercise": notation.style,
        "spot": notation.number,
        "date": notation.date,
    }
    for row, number in enumerate(chunk.numbers):
        cells = {name: chunk.columns[column][row] for name, column in columns.items()}
        symbol = str(cells.get("symbol") or "").strip()
        found: dict[str, Any] = {"right": right} if right else {}
        coded: dict[str, Any] = {}
        if occ := _OCC.fullmatch(symbol):
            chain.roots.add(occ[1].rstrip("W0123456789") or occ[1])
            coded = {"right": notation.right(occ[3]), "strike": int(occ[4]) / 1000}
            try:
                coded["expiry"] = datetime.strptime("20" + occ[2], "%Y%m%d").date()
            except ValueError:
                coded = {}
        fault = chunk.faults.get(row)
        for name in readers.keys() & cells.keys():
            try:
                if not is_blank(cells[name]):
                    found[name] = readers[name](cells[name])
            except ValueError as remedy:
                # A symbol settles a doubtful expiry, and flags stand in for the spot and the date.
                if name not in (*coded, "spot", "date"):
                    fault = fault or f"{columns[name]} is {cells[name]!r}: {remedy}"
        for name, seen in (("spot", chain.spots), ("date", chain.stamps)):
            if name in found:
                seen.add(found.pop(name))
        found = coded | found
        for name in ("right", "strike"):
            if name in coded and found[name] != coded[name]:
                fault = (
                    fault or f"{name} is {found[name]}, but the symbol {symbol} says {coded[name]}"
                )
        if lacking := [name for name in ("right", "strike", "expiry") if name not in found]:
            fault = fault or f"{lacking[0]} is missing"
        elif found["strike"] <= 0 or found.get("exercise") not in (None, "american", "european"):
            fault = fault or "give a strike above zero, and an exercise of american or european"
        yield Quote(f"{table.name}, row {number}", symbol, fault=fault, **found)
