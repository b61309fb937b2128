"""An open table of trades: its columns, its defaults and its clock."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.alerts import held
from jaxtree.core.checks import InputError, InputWarning
from jaxtree.core.clock import Clock, date_if_midnight, has_time
from jaxtree.engine.trade import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.column import Column, rows_by
from jaxtree.io.messages import listed
from jaxtree.io.sheets import has_figure
from jaxtree.io.tables import Chunk, ReadOptions, Table, read_tables
from jaxtree.markets.market import Market
from jaxtree.markets.storage import read_market
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.columns import ColumnFinder, Columns, named_columns
from jaxtree.reading.fields import TERMS
from jaxtree.reading.headers import is_header
from jaxtree.reading.instruments import InstrumentReader
from jaxtree.reading.rows import RowReader, Values, learn_notation
from jaxtree.reading.rules import BOOK, Rules
from jaxtree.reading.timing import Timing
from jaxtree.reading.titles import title_facts
from jaxtree.reading.units import UnitOptions
from jaxtree.reading.unused import UnusedColumns
from jaxtree.tables.completion import Completion, Flags
from jaxtree.tables.options import take
from jaxtree.tables.outcome import Outcome
from jaxtree.tables.pricer import in_rows
from jaxtree.tables.products import PRODUCTS, Product, build_trade, with_own
from jaxtree.tables.trades import groups

# What a vanilla cannot be priced without.
_NEEDED = ("right", "strike", "expiry", "spot", "rate", "vol")


class Parsed(NamedTuple):
    chunk: Chunk
    values: Values
    outcome: Outcome


@dataclass
class Book:
    table: Table
    reader: InstrumentReader
    completion: Completion
    unused: UnusedColumns
    warnings: list[str]  # about the whole table
    products: dict[str, Product]

    @property
    def columns(self) -> Columns:
        return self.reader.cells.columns

    @property
    def defaults(self) -> dict[str, Any]:
        return self.completion.flags.defaults

    @property
    def clock(self) -> Clock | None:
        """That of the flags, and of each row that has no date or venue of its own."""
        return self.completion.timing.clock()

    @property
    def assumed(self) -> Assumptions:
        return self.completion.assumed

    def parsed(self) -> Iterator[Parsed]:
        for chunk in self.table.chunks():
            parsed = self._read(chunk)
            self.complete(parsed)
            self.assumed.tell()
            yield parsed
        self.completion.refuse_unknown_tickers()

    def read_whole(self) -> Parsed:
        """With times as they were written, until the caller has it `complete`."""
        if not len((chunk := self.table.whole()).numbers):
            raise InputError(f"{self.table.name} has a header but no rows")
        return self._read(chunk)

    def _read(self, chunk: Chunk) -> Parsed:
        own = self.products.keys() - PRODUCTS.keys()
        column = next((x for x, name in self.columns.words.items() if name == "product"), None)
        if not own or column is None:
            rows = self.reader.read(chunk)
        else:
            # A user's name for a contract is not to be searched for the words that we know.
            names, plain = chunk.columns[column], chunk.columns[column].copy()
            plain.put("vanilla", is_own := names.among(*own))
            rows = self.reader.read(replace(chunk, columns=chunk.columns | {column: plain}))
            rows.values["product"].put(names, is_own)
        return Parsed(chunk, rows.values, Outcome.of_reading(chunk, rows))

    def complete(self, parsed: Parsed, options: np.ndarray | bool = True) -> None:
        """Settle the terms of the rows that are marked as `options`."""
        are_options = np.broadcast_to(options, parsed.values.count)
        self.completion.complete(parsed.values, are_options, parsed.outcome)
        for doubt in self.completion.new_doubts():
            self.warn(doubt)

    def trades(
        self, values: Values, outcome: Outcome, wanted: np.ndarray | bool = True
    ) -> list[tuple[np.ndarray, Trade]]:
        """Those rows that share a compiled program, and their trades. Bad ones go to `outcome`."""
        terms = {name: x for name, x in values.items() if name in TERMS and x.is_filled.any()}
        rows, found = np.flatnonzero(wanted & outcome.are_sound(values.count)), []
        for clock, own in self._by_calendar(values["clock"], rows).items():
            # A market's own warnings would repeat those of the cells.
            with clock or nullcontext(), held(InputWarning):
                kinds = groups(terms, self._build, own, outcome)
                found += [(places, in_rows(trades, len(places))) for places, trades in kinds]
        return found

    def _build(self, kind: str, given: dict[str, Any]) -> tuple[Trade, set[str]]:
        return build_trade(kind, self.defaults | given, self.products)

    def _by_calendar(self, clocks: Column, rows: np.ndarray) -> dict[Clock | None, np.ndarray]:
        """On business days a market carries the holidays of its clock."""
        if not self.completion.timing.counts_business_days:
            return {self.clock: rows}
        return {clock: rows[places] for (clock,), places in rows_by(clocks[rows]).items()}

    def warn(self, doubt: str) -> None:
        self.warnings.append(doubt)
        self.table.warn(doubt)

    def refusal(self, fault: str, *names: str) -> InputError:
        """For want of the columns of some fields."""
        return self.table.refusal(fault, f"give {self.unused.flags_for(names)}")


def open_book(source: Any, rules: Rules = BOOK, /, market: Any = None, **options: Any) -> Book:
    products = with_own(options.pop("contracts", None))
    timing, reading = Timing.take(options), take(ReadOptions, options)
    units, assumed = take(UnitOptions, options), Assumptions()
    saved, own_clock = _saved_market(market)
    given = {*saved, *(name for name, value in options.items() if value is not None)}
    given |= {"date"} if timing.as_of or own_clock else set()

    table, *more = read_tables(source, partial(is_header, rules=rules), reading)
    if more:
        raise InputError("the source is a list of files, but a book is one: take each in turn")
    sample = table.sample()
    finder = ColumnFinder(table, sample, rules, named_columns(table, reading.columns, rules), given)
    columns = finder.find({column: column for column in table.header})
    written = timing.notation(reading.decimal, reading.day_first)
    notation = learn_notation(written, sample, [columns], table.delimiter)

    if "date" not in rules.flag_beats:
        timing = _on_one_date(table, columns, notation, timing, own_clock is None, assumed)
    timing = _timing_of_market(market, own_clock, timing)
    if "date" not in columns:
        timing.require_date()
    if saved.pop("closures", None) is not None and not timing.counts_business_days:
        raise InputError("the market counts business days: give the as_of and day_count it had")

    flags = Flags.read(options, saved, timing, reading.day_first)
    cells = RowReader(columns, rules, timing.like(notation), assumed, flags.defaults.get("model"))
    book = Book(
        table,
        InstrumentReader(cells, given),
        Completion(flags, timing, units, assumed),
        UnusedColumns(sample, columns, rules, given),
        [],
        products,
    )
    _warn_of_what_is_not_read(book, given)
    origin = "the market given" if isinstance(market, Market) else market
    for name in filter(columns.__contains__, saved):
        book.warn(f"{name} comes from the book, not from {origin}")
    return book


def _warn_of_what_is_not_read(book: Book, given: set[str]) -> None:
    table, columns, rules = book.table, book.columns, book.reader.cells.rules
    missing = [name for name in _NEEDED if name not in given and columns.lacks(name)]
    if not (columns.used() or table.frame is not None or table.is_json) and missing:
        raise book.refusal("has no header that names a field", *missing)
    for doubt in book.unused.doubts(table.is_json):
        book.warn(doubt)
    if "product" not in columns and (guessed := book.unused.guesses(missing, by_cells=True)):
        flags = book.unused.flags_for(guessed)
        book.warn(f"no header names the {' or the '.join(guessed)}: perhaps give {flags}")
    for title, below in zip(table.titles, table.titles[1:], strict=False):
        named = sum(is_header(cell, rules) for cell in title)
        if named > 2 and not has_figure(title) and has_figure(below):
            book.warn("a table above the header is not read: put it in a file of its own")
            break
    if "quantity" not in rules.fields and (sized := book.unused.of_holdings()):
        book.assumed.add(f"a price is for one unit, whatever {listed(list(map(repr, sized)))} says")
    for column in (x for x, name in columns.passed_over.items() if name == "date"):
        if "date" not in columns:
            book.assumed.add(f"--as-of stands in place of '{column}'")


def _on_one_date(
    table: Table,
    columns: Columns,
    notation: Notation,
    timing: Timing,
    reads_title: bool,
    assumed: Assumptions,
) -> Timing:
    """The table gives the date, or keeps only the rows of `as_of` if it has several."""
    if (column := columns.first("date")) is None:
        if timing.as_of is None and reads_title:
            if stamp := title_facts(table.titles, notation).get("date"):
                assumed.add(f"it is {stamp:%Y-%m-%d}, as the title says", "--as-of")
            return Timing(stamp, timing.conventions)
        return timing
    rows = table.whole()
    stamps = notation.column("stamp", rows.columns[column]).values.mapped(date_if_midnight)
    days, wanted = (
        sorted({x.isoformat()[:10] for x in stamps.distinct() if x}),
        str(timing.as_of)[:10],
    )
    if len(days) > 1 and wanted not in days:
        raise InputError(
            f"{table.name} is of several dates: choose among {listed(days)} with --as-of"
        )
    if len(days) > 1:
        rows = rows.only(~stamps.holds(lambda stamp: str(stamp)[:10] != wanted))
        assumed.add("the rows of other dates are not wanted", "--as-of")
    elif days and timing.as_of and wanted not in days:
        table.warn(f"--as-of is {wanted}, but its prices are of {days[0]}")
    table.unread = iter([rows])
    latest = max(filter(None, stamps.distinct()), key=str, default=None)
    return Timing(timing.as_of or latest, timing.conventions)


def _saved_market(given: Any) -> tuple[dict[str, Any], Clock | None]:
    """Its fields, and the clock that it was saved with."""
    if given is None:
        return {}, None
    if not isinstance(given, Market | str | os.PathLike):
        raise InputError(f"market is a {type(given).__name__}: give a Market, or the path of one")
    market, clock = (given, None) if isinstance(given, Market) else read_market(Path(given))
    shown = market._shown().items()
    fields = {name: x for name, x in shown if name in TERMS and x is not None}
    return fields | {"closures": market.closures}, clock


def _timing_of_market(market: Any, own: Clock | None, timing: Timing) -> Timing:
    if own is None:
        return timing
    asked = timing.as_of
    same_day = asked is None or (not has_time(asked) and asked == own.now.date())
    wanted: Any = own.arguments() | timing.conventions | ({} if same_day else {"as_of": asked})
    for name, text in Clock(**wanted).arguments().items():
        if text != own.arguments()[name]:
            raise InputError(
                f"--{name.replace('_', '-')} is {text}, but {market} counts from "
                f"{own.arguments()[name]}: leave it out"
            )
    return Timing.of(own, {})
