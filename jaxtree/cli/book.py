"""`jaxtree price`."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtree.cli.engine import GREEKS, Engine, error_messages
from jaxtree.cli.progress import Reporter, progress
from jaxtree.core.checks import InputError
from jaxtree.engine.valuation import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.output import Columns, Output
from jaxtree.io.tables import Chunk, ReadOptions, Table, read_table
from jaxtree.lattices.textbook.equal_steps import EqualSteps
from jaxtree.markets.storage import read_market
from jaxtree.measures.greeks import MISSED_JUMP
from jaxtree.measures.price import explain_failure
from jaxtree.tables.mistakes import read_flag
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
    for doubt in warnings:
        table.warn(doubt)
    return Book(table, columns, defaults, warnings, as_of, options)


def run_book(engine: Engine, source: Book, greeks: bool, output: Output) -> int:
    """Price a file and write it out; return how many rows failed."""
    table, columns, warnings = source.table, source.columns, source.warnings
    numbers = ["price", *GREEKS] if greeks else ["price"]
    added, reporter = [*numbers, "status", "message"], Reporter()

    def priced(done: Callable[[int], None]) -> Iterator[Columns]:
        for chunk, values, outcome in source.parsed():
            count = len(chunk.numbers)
            results = {name: np.full(count, None) for name in numbers}
            for rows, book in groups(values, source.defaults, count, outcome):
                _price_group(engine, rows, book, results, outcome, done)

            status, message = ["ok"] * count, ["; ".join(warnings)] * count
            for row, text in sorted(outcome.warned.items()):
                if row not in outcome.failed:
                    message[row] = "; ".join([text, *warnings])
                    reporter.warning(f"{table.name}, row {chunk.numbers[row]}: {text}")
            for row, (code, text) in sorted(outcome.failed.items()):
                status[row], message[row] = code, text
                reporter.failure(f"{table.name}, row {chunk.numbers[row]}: {text}")
            given = dict(chunk.columns)
            if output.typed:
                given |= {
                    c[0]: _typed(given[c[0]], values[n]) for n, c in columns.items() if n in values
                }
            yield [*given.values(), *(x.tolist() for x in results.values()), status, message]

    with progress("trades priced") as done:
        output.write([*_renamed(table.header, added), *added], priced(done))
    return reporter.finish()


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
    engine: Engine,
    rows: np.ndarray,
    book: Trade,
    results: dict[str, np.ndarray],
    outcome: Outcome,
    done: Callable[[int], None],
) -> None:
    try:
        book, found = engine.trades(book, len(rows), "delta" in results, done)
    except InputError as error:  # the lattice cannot take this kind of trade
        for row in rows:
            outcome.fail(row, "failed", str(error))
        return
    for name, column in results.items():
        # With several assets a Greek is a list.
        finite = np.isfinite(found[name]).reshape(len(rows), -1).all(1)
        column[rows[finite]] = np.fromiter(found[name][finite].tolist(), object)
    for place, text in error_messages(book, found).items():
        if found["error"][place] == np.inf:
            outcome.fail(
                rows[place], "overflow", "a word overflowed: use more bits before the point"
            )
        outcome.warn(rows[place], text)
    if "delta" in results and book.contract.jumps and isinstance(engine.lattice, EqualSteps):
        for row in rows:
            outcome.warn(row, MISSED_JUMP)
    if (surface := getattr(book.market, "vol", None)) is not None and hasattr(surface, "times"):
        for row in rows[book.contract.expiry > surface.times[:, -1] + 1e-9]:
            outcome.warn(row, "expiry is past the market's last pillar, whose vol is then held")
    for place in np.flatnonzero(~np.isfinite(found["price"])).tolist():
        one = jax.tree.map(lambda leaf, place=place: leaf[place], book)
        outcome.fail(rows[place], "failed", explain_failure(one, engine.lattice, ()))


def _typed(cells: list[Any], values: list[Any]) -> list[Any]:
    """Cells as they came, but that a field's plain numbers are numbers rather than text."""

    def typed(cell: Any, value: Any) -> Any:
        with suppress(ValueError):
            if type(value) is float and type(cell) is str and float(cell) == value:
                return value
        return cell

    return list(map(typed, cells, values))


def _renamed(header: list[str], added: list[str]) -> list[str]:
    """An input column with the name of an output keeps its values under another name."""
    taken = {*header, *added}

    def free(name: str) -> str:
        while name in taken:
            name = f"input_{name}"
        return name

    return [free(name) if name in added else name for name in header]
