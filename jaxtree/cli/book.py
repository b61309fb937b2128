"""`jaxtree price`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from jaxtree.cli.reporter import Reporter
from jaxtree.io.output import Columns, Output
from jaxtree.runtime.progress import TRADES, Progress
from jaxtree.tables.book import Book, price_book
from jaxtree.tables.pricer import GREEKS, Pricer


def run_book(pricer: Pricer, book: Book, greeks: bool, output: Output) -> int:
    """Price a file and write it out; return how many rows failed."""
    table, reporter = book.table, Reporter()
    added = ["price", *(GREEKS if greeks else ()), "status", "message"]

    def priced() -> Iterator[Columns]:
        for chunk, values, outcome, results in price_book(book, pricer, greeks):
            for row, text in sorted(outcome.warned.items()):
                if row not in outcome.failed:
                    reporter.warning(f"{table.name}, row {chunk.numbers[row]}: {text}")
            for row, (_, text) in sorted(outcome.failed.items()):
                reporter.failure(f"{table.name}, row {chunk.numbers[row]}: {text}")
            given = dict(chunk.columns)
            for name, (column, *_) in book.columns.items():
                if output.typed and name in values:
                    given[column] = _typed(given[column], values[name])
            yield [*given.values(), *(results[name] for name in added)]

    with Progress(TRADES, log=True):
        output.write([*_renamed(table.header, added), *added], priced())
    return reporter.finish()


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
