"""A table of trades, priced chunk by chunk with a status for each row."""

import dataclasses
import os
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.core.checks import InputError, InputWarning
from jaxtree.core.clock import Clock, has_time
from jaxtree.engine.valuation import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.tables import Chunk, ReadOptions, Table, plain_name, read_tables
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.textbook.equal_steps import EqualSteps
from jaxtree.markets.market import Market
from jaxtree.markets.storage import read_market
from jaxtree.measures.calls import DEFAULT_LATTICE, explain_failure
from jaxtree.measures.greeks import MISSED_JUMP, MeasureGreeks, desk_scales
from jaxtree.measures.price import measure_price
from jaxtree.runtime.hosts import agree
from jaxtree.tables.options import Timing, read_field, take
from jaxtree.tables.pricer import GREEKS, Pricer, in_rows, pick
from jaxtree.tables.products import FIELDS, NAMES, names_in_use
from jaxtree.tables.results import Part, Parts, free_names
from jaxtree.tables.trades import Outcome, groups, parse


def price_book(
    source: Any,
    *,
    greeks: bool = False,
    desk_units: bool = False,
    into: str | None = None,
    lattice: Lattice | None = None,
    arithmetic: Arithmetic | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """Price one trade per row. Rows keep their columns, and gain a price, a status and a message.

    `source` is a path, a pandas, polars or Arrow table, or a dict of columns. The result is the
    same kind of table, or a dict for a file, unless `into` is "pandas", "polars", "pyarrow" or
    "dict". With "parts" it has a `header` and an iterator of `parts`, each with its `columns`, so
    that a file of any size can be streamed.

    `desk_units` gives vega and rho per point, and theta per day. `options` are the flags of
    `jaxtree price`, as values or as text:

    - Any field of a trade, such as `rate`, for the rows that leave it out.
    - `market`: a `Market` or a saved one, for the same purpose.
    - `as_of`, `day_count`, `expiry_time`, `calendar`: see `Clock`.
    - `columns`, a dict from fields to headers; `encoding`, `decimal`, `day_first`, `sheet`.
    """
    pricer = Pricer(lattice or DEFAULT_LATTICE, arithmetic or FLOAT64, mesh)
    book, measures = open_book(source, **options), ("price", *(GREEKS if greeks else ()))
    scales = desk_scales(book.clock.days_in_year if book.clock else 365) if desk_units else {}
    added = [*measures, "status", "message"]
    kept = free_names(book.table.header, added)

    def parts() -> Iterator[Part]:
        for chunk, values, outcome in book.parsed():
            numbers = {name: np.full(len(chunk.numbers), None) for name in measures}
            for rows, trades in book.trades(chunk, values, outcome):
                _price_group(pricer, rows, trades, numbers, scales, outcome)
            columns = {kept[name]: cells for name, cells in chunk.columns.items()}
            columns |= {name: column.tolist() for name, column in numbers.items()}
            columns |= outcome.as_columns(len(chunk.numbers), book.warnings)
            parsed = {
                kept[x[0]]: values[name] for name, x in book.columns.items() if name in values
            }
            yield Part(columns, chunk.numbers, *outcome.remarks(book.table.name, chunk), parsed)
        if mesh is not None and mesh.is_multi_process:
            agree(b"the end of the book")

    return Parts([*kept.values(), *added], parts(), kept, book.table.frame).into(into)


@dataclasses.dataclass
class Book:
    """An open table of trades."""

    table: Table
    columns: dict[str, list[str]]
    defaults: dict[str, Any]  # from options and a saved market
    warnings: list[str]  # about the whole table
    clock: Clock | None
    options: ReadOptions

    def parsed(self) -> Iterator[tuple[Chunk, dict[str, list[Any]], Outcome]]:
        notation = None
        for chunk in self.table.chunks():
            evidence, outcome = _evidence(chunk, self.columns), Outcome()
            notation = notation or Notation.learn(
                *evidence, self.table.delimiter, self.clock, self.options
            )
            yield chunk, parse(chunk, self.columns, notation, outcome), outcome

    def trades(
        self, chunk: Chunk, values: dict[str, list[Any]], outcome: Outcome
    ) -> list[tuple[np.ndarray, Trade]]:
        """Rows that share a compiled program, and their trades. Bad rows go to `outcome`."""
        # A market's own warnings would repeat those of the cells.
        with (
            self.clock or nullcontext(),
            warnings.catch_warnings(action="ignore", category=InputWarning),
        ):
            found = groups(values, self.defaults, len(chunk.numbers), outcome)
            return [(rows, in_rows(trades, len(rows))) for rows, trades in found]


def open_book(source: Any, market: Any = None, **options: Any) -> Book:
    timing, reading = Timing.take(options), take(ReadOptions, options)
    saved, clock = _saved_market(market, timing) if market is not None else ({}, timing.clock())
    plain = Notation(clock, "?", reading.day_first)
    given = {name: read_field(name, x, plain) for name, x in options.items() if x is not None}
    table, *others = read_tables(source, lambda cell: plain_name(cell) in NAMES, reading)
    if others:
        raise InputError("the source is a list of files, but a book is one: price each in turn")
    columns = table.columns_of(NAMES, reading)
    used = {column for each in columns.values() for column in each}
    doubts = [
        f"the column '{column}' is not used: did you mean {name}?"
        for column, name in table.misspelt(names_in_use(columns.keys() | given.keys())).items()
        if column not in used and (name not in columns or table.is_json)
    ]
    origin = "the market given" if isinstance(market, Market) else market
    doubts += [
        f"{name} comes from the book, not from {origin}" for name in saved if name in columns
    ]
    for doubt in doubts:
        table.warn(doubt)
    return Book(table, columns, saved | given, doubts, clock, reading)


def _saved_market(given: Any, timing: Timing) -> tuple[dict[str, Any], Clock | None]:
    if not isinstance(given, Market | str | os.PathLike):
        raise InputError(f"market is a {type(given).__name__}: give a Market, or the path of one")
    market, own = (given, None) if isinstance(given, Market) else read_market(Path(given))
    clock = own or timing.clock()
    if own is not None:
        same_day = timing.as_of is None or (
            not has_time(timing.as_of) and timing.as_of == own.now.date()
        )
        asked: Any = (
            own.arguments() | timing.conventions | ({} if same_day else {"as_of": timing.as_of})
        )
        for name, text in Clock(**asked).arguments().items():
            if text != own.arguments()[name]:
                raise InputError(
                    f"--{name.replace('_', '-')} is {text}, but {given} counts from "
                    f"{own.arguments()[name]}: leave it out"
                )
    if market.closures is not None and not (clock and clock.trading):
        raise InputError("the market counts business days: give the as_of and day_count it had")
    fields = {name: getattr(market, name) for name in vars(market) if name in FIELDS}
    return {name: value for name, value in fields.items() if value is not None}, clock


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
    scales: dict[str, float],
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
        column[rows[finite]] = np.fromiter(
            (found[name][finite] * scales.get(name, 1)).tolist(), object
        )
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
