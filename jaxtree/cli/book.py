"""`jaxtree price`."""

import sys
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtree.checks import InputError
from jaxtree.cli.engine import GREEKS, Engine, doubt_messages
from jaxtree.cli.products import FIELDS
from jaxtree.cli.progress import progress
from jaxtree.cli.trades import Outcome, groups, parse
from jaxtree.contracts.asian import Asian
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.multi_asset import MultiAsset
from jaxtree.induction import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.output import Columns, Format, destination, format_for, write
from jaxtree.io.tables import read_table
from jaxtree.lattices.equal_steps import EqualSteps
from jaxtree.pricing import explain_failure
from jaxtree.sensitivities import MISSED_JUMP
from jaxtree.terms import broadcast

REPORTED_FAILURES = 10


def run_book(
    engine: Engine,
    path: Path,
    flags: dict[str, Any],
    as_of: date | None,
    greeks: bool,
    form: Format | None,
    output: Path | None,
) -> int:
    """Price a file and write it out; return how many rows failed."""
    if output and output.exists() and path.exists() and output.samefile(path):
        raise InputError(f"--output is {output}, the book itself: name another file")
    table, notation = read_table(path), Notation(as_of)
    form = form or format_for(output)
    defaults = {name: _read_flag(name, value, notation) for name, value in flags.items()}
    numbers = ["price", *GREEKS] if greeks else ["price"]
    added = [*numbers, "status", "message"]
    failures = 0

    def priced(done: Callable[[int], None]) -> Iterator[Columns]:
        nonlocal failures
        for chunk in table.chunks():
            count, outcome = len(chunk.numbers), Outcome()
            values = parse(chunk, defaults, notation, outcome)
            results = {name: np.full(count, None) for name in numbers}
            for rows, book in groups(values, count, outcome):
                _price_group(engine, rows, book, results, outcome, done)

            status, message = ["ok"] * count, [outcome.warned.get(row, "") for row in range(count)]
            for row, (code, text) in sorted(outcome.failed.items()):
                status[row], message[row] = code, text
                failures += 1
                if failures <= REPORTED_FAILURES:
                    print(f"{table.name}, row {chunk.numbers[row]}: {text}", file=sys.stderr)
            given = chunk.columns
            if form is not Format.csv:
                given = {name: _typed(name, cells, values) for name, cells in given.items()}
            yield [*given.values(), *(x.tolist() for x in results.values()), status, message]

    with progress("trades priced") as done, destination(output) as stream:
        write(stream, form, [*_renamed(table.header, added), *added], priced(done))
    if failures > REPORTED_FAILURES:
        print(f"{failures:,} rows failed in all: see the status column", file=sys.stderr)
    return failures


def _read_flag(name: str, value: Any, notation: Notation) -> Any:
    try:
        return getattr(notation, FIELDS[name])(value)
    except ValueError as remedy:
        raise InputError(f"--{name.replace('_', '-')} is {value!r}: {remedy}") from None


def _price_group(
    engine: Engine,
    rows: np.ndarray,
    book: Trade,
    results: dict[str, np.ndarray],
    outcome: Outcome,
    done: Callable[[int], None],
) -> None:
    # Quick trades go in large batches. Slow ones do not, since the last batch is padded.
    dated = any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(book))
    batch = 1 if isinstance(book.contract, Asian | Lookback | MultiAsset) else 4 if dated else 128
    try:
        found = engine.rows(book, "delta" in results, batch, done)
    except InputError as error:  # the lattice cannot take this kind of trade
        for row in rows:
            outcome.fail(row, "failed", str(error))
        return
    for name, column in results.items():
        # With several assets a Greek is a list.
        finite = np.isfinite(found[name]).reshape(len(rows), -1).all(1)
        column[rows[finite]] = np.fromiter(found[name][finite].tolist(), object)
    book = broadcast(book, flat=True)
    outcome.warned.update({int(rows[k]): text for k, text in doubt_messages(book, found).items()})
    if "delta" in results and book.contract.jumps and isinstance(engine.lattice, EqualSteps):
        outcome.warned.update(dict.fromkeys(rows.tolist(), MISSED_JUMP))
    for place in np.flatnonzero(~np.isfinite(found["price"])).tolist():
        outcome.fail(rows[place], "failed", explain_failure(book, engine.lattice, (place,)))


def _typed(name: str, cells: list[Any], values: dict[str, list[Any]]) -> list[Any]:
    """Cells as they came, but that a field's plain numbers are numbers rather than text."""
    if FIELDS.get(name) not in ("number", "time"):
        return cells

    def typed(cell: Any, value: Any) -> Any:
        try:
            return value if isinstance(cell, str) and float(cell) == value else cell
        except ValueError:
            return cell

    return list(map(typed, cells, values[name]))


def _renamed(header: list[str], added: list[str]) -> list[str]:
    """An input column with the name of an output keeps its values under another name."""
    taken = {*header, *added}

    def free(name: str) -> str:
        while name in taken:
            name = f"input_{name}"
        return name

    return [free(name) if name in added else name for name in header]
