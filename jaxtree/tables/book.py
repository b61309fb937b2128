"""A file of trades, priced chunk by chunk with a status for each row."""

import dataclasses
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.engine.valuation import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.tables import Chunk, ReadOptions, Table, read_table
from jaxtree.lattices.textbook.equal_steps import EqualSteps
from jaxtree.markets.storage import read_market
from jaxtree.measures.calls import explain_failure
from jaxtree.measures.greeks import MISSED_JUMP, MeasureGreeks
from jaxtree.measures.price import measure_price
from jaxtree.runtime.hosts import agree
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.pricer import GREEKS, Pricer, in_rows, pick
from jaxtree.tables.products import FIELDS, NAMES
from jaxtree.tables.trades import Outcome, groups, parse


@dataclasses.dataclass
class Book:
    """An open file of trades."""

    table: Table
    columns: dict[str, list[str]]
    defaults: dict[str, Any]  # from flags and a saved market
    warnings: list[str]  # about the whole file
    as_of: date | None
    options: ReadOptions

    def parsed(self) -> Iterator[tuple[Chunk, dict[str, list[Any]], Outcome]]:
        notation = None
        for chunk in self.table.chunks():
            evidence, outcome = _evidence(chunk, self.columns), Outcome()
            notation = notation or Notation.learn(
                *evidence, self.table.delimiter, self.as_of, self.options
            )
            yield chunk, parse(chunk, self.columns, notation, outcome), outcome


def open_book(
    path: Path,
    options: ReadOptions,
    flags: dict[str, str],
    market_file: Path | None,
    as_of: date | None,
) -> Book:
    saved: dict[str, Any] = {}
    if market_file:
        saved, as_of = _saved_market(market_file, as_of)
    plain = Notation(as_of, "?", options.day_first)
    defaults = saved | {
        n: read_flag(n, text, getattr(plain, FIELDS[n])) for n, text in flags.items()
    }
    table = read_table(path, NAMES, options)
    columns = table.columns_of(NAMES)
    warnings = [
        f"the column '{column}' is not used: did you mean {name}?"
        for column, name in table.misspelt(NAMES).items()
        if name not in columns or table.is_json
    ]
    warnings += [
        f"{name} comes from the book, not from {market_file}" for name in saved if name in columns
    ]
    for warning in warnings:
        table.warn(warning)
    return Book(table, columns, defaults, warnings, as_of, options)


class PricedChunk(NamedTuple):
    chunk: Chunk
    values: dict[str, list[Any]]  # of the fields, as they were read
    outcome: Outcome
    results: dict[str, list[Any]]  # the price, any Greeks, the status and the message


def price_book(book: Book, pricer: Pricer, greeks: bool = False) -> Iterator[PricedChunk]:
    for chunk, values, outcome in book.parsed():
        count = len(chunk.numbers)
        numbers = {name: np.full(count, None) for name in ("price", *(GREEKS if greeks else ()))}
        for rows, trades in groups(values, book.defaults, count, outcome):
            _price_group(pricer, rows, in_rows(trades, len(rows)), numbers, outcome)

        status, message = ["ok"] * count, ["; ".join(book.warnings)] * count
        for row, text in outcome.warned.items():
            message[row] = "; ".join([text, *book.warnings])
        for row, (code, text) in outcome.failed.items():
            status[row], message[row] = code, text
        results = {name: column.tolist() for name, column in numbers.items()}
        yield PricedChunk(chunk, values, outcome, results | {"status": status, "message": message})
    if pricer.mesh is not None and pricer.mesh.is_multi_process:
        agree(b"the end of the book")


def _saved_market(path: Path, as_of: date | None) -> tuple[dict[str, Any], date | None]:
    market, stamp = read_market(path)
    if stamp and as_of and stamp != as_of:
        raise InputError(f"--as-of is {as_of}, but {path} counts from {stamp}: leave it out")
    fields = {field.name: getattr(market, field.name) for field in dataclasses.fields(market)}
    return {name: value for name, value in fields.items() if value is not None}, stamp or as_of


def _evidence(chunk: Chunk, columns: dict[str, list[str]]) -> tuple[list[Any], list[Any]]:
    """The cells that show how the file writes numbers, and those that show how it writes dates."""

    def cells(*readers: str) -> list[Any]:
        return [x for n, c in columns.items() if FIELDS[n] in readers for x in chunk.columns[c[0]]]

    return cells("number", "fraction", "time", "days"), cells("time")


def _price_group(
    pricer: Pricer,
    rows: np.ndarray,
    book: Trade,
    results: dict[str, np.ndarray],
    outcome: Outcome,
) -> None:
    greeks = MeasureGreeks.of(book.market, pricer.lattice)
    try:
        found = pricer.measure(greeks if "delta" in results else measure_price, book)
    except InputError as error:  # the lattice cannot take this kind of trade
        for row in rows:
            outcome.fail(row, "failed", str(error))
        return
    for name, column in results.items():
        # With several assets a Greek is a list.
        finite = np.isfinite(found[name]).reshape(len(rows), -1).all(1)
        column[rows[finite]] = np.fromiter(found[name][finite].tolist(), object)
    for place, text in pricer.messages(found, book).items():
        if found["error"][place] == np.inf:
            outcome.fail(
                rows[place], "overflow", "a word overflowed: use more bits before the point"
            )
        outcome.warn(rows[place], text)
    if "delta" in results and book.contract.jumps and isinstance(pricer.lattice, EqualSteps):
        for row in rows:
            outcome.warn(row, MISSED_JUMP)
    if (surface := getattr(book.market, "vol", None)) is not None and hasattr(surface, "times"):
        for row in rows[book.contract.expiry > surface.times[:, -1] + 1e-9]:
            outcome.warn(row, "expiry is past the market's last pillar, whose vol is then held")
    for place in np.flatnonzero(~np.isfinite(found["price"])).tolist():
        outcome.fail(rows[place], "failed", explain_failure(pick(book, place), pricer.lattice, ()))
