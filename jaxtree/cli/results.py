"""Write the results of `jaxtree price` and `jaxtree chain`, and report their rows' faults."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from jaxtree.cli.reporter import Reporter
from jaxtree.io.column import Column, combined
from jaxtree.io.output import Columns, Output
from jaxtree.runtime.progress import TRADES, Progress
from jaxtree.tables.results import Part, Parts


def write_results(
    results: Parts, output: Output, watch: Callable[[Part], None] = lambda _: None
) -> int:
    """Return how many rows failed."""
    reporter = Reporter()

    def chunks() -> Iterator[Columns]:
        for part in results.parts:
            for text in part.warnings:
                reporter.warning(text)
            for text in part.failures:
                reporter.failure(text)
            watch(part)
            parsed = part.parsed.items() if output.typed else ()
            columns = part.cells | {name: _typed(part.cells[name], x) for name, x in parsed}
            yield [columns[name] for name in results.header]

    with Progress(TRADES, log=True):
        output.write(results.header, chunks())
    return reporter.finish()


def _typed(cells: Column, values: Column) -> Column:
    """Cells as they came, but that a field's plain numbers are numbers rather than text."""

    def typed(cell: Any, value: Any) -> Any:
        with suppress(ValueError):
            if type(cell) is str and float(cell) == value:
                return value
        return cell

    found, is_read = cells.copy(), cells.is_label & values.is_number
    found.put(combined(typed, cells, values, where=is_read), is_read)
    return found
