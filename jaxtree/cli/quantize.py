"""`jaxtree quantize`: how many bits a book needs."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtree.arithmetic.fixed_point import ROUNDINGS, FixedPoint
from jaxtree.cli import plots
from jaxtree.cli.book import Book
from jaxtree.cli.engine import Engine, in_rows, pick
from jaxtree.cli.progress import progress
from jaxtree.core.checks import InputError
from jaxtree.engine.valuation import Trade
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.measures.golden_vectors import golden_vectors
from jaxtree.measures.price import measure_price, raise_on_failure
from jaxtree.tables.trades import groups

MOST_EXPORTED = 16


def run_quantize(
    engine: Engine,
    book: Book,
    tolerance: float,
    output: Output,
    plot: Path | None,
    folder: Path | None,
) -> bool:
    """Tabulate the worst error of each format; return whether any meets the tolerance."""
    if plot:
        plots.check(plot)
    numbered = _trades(book)
    if folder and sum(len(rows) for rows, _ in numbered) > MOST_EXPORTED:
        raise InputError(
            f"--hex writes every slice, so it takes a book of {MOST_EXPORTED} trades at most"
        )
    batches = [trades for _, trades in numbered]
    exact = [engine.measure(measure_price, trades, lambda _: None)["price"] for trades in batches]
    for trades, prices in zip(batches, exact, strict=True):
        raise_on_failure(trades, engine.lattice, prices)

    def worst_error(fixed: FixedPoint) -> float:
        """Infinite if anything overflows."""
        found = [
            engine.measure(measure_price, x._replace(arithmetic=fixed), lambda _: None)
            for x in batches
        ]
        return max(
            np.max(abs(x["price"] - y) + x["error"]) for x, y in zip(found, exact, strict=True)
        )

    with progress("formats tried") as done:
        whole = next(
            (n for n in range(1, 33) if worst_error(FixedPoint(32, 32 - n)) < np.inf), None
        )
        if whole is None:
            raise InputError(
                "32 bits overflow even with none after the point: scale the prices down"
            )
        words = np.arange(max(8, whole), 33)
        errors = np.zeros((len(ROUNDINGS), len(words)))
        for mode, place in np.ndindex(errors.shape):
            errors[mode, place] = worst_error(
                FixedPoint(words[place], words[place] - whole, ROUNDINGS[mode])
            )
            done(1)

    shown: list[Any] = [[x if x < np.inf else None for x in row] for row in errors.tolist()]
    output.write(
        ["word_bits", "frac_bits", *ROUNDINGS], [[words.tolist(), (words - whole).tolist(), *shown]]
    )
    if plot:
        plots.bits(plot, words, dict(zip(ROUNDINGS, errors, strict=True)), tolerance)
    if not (enough := errors.min(0) <= tolerance).any():
        report(
            f"No format of up to 32 bits is within {tolerance:g}: the best is {errors.min():.2g}."
        )
        return False
    place = enough.argmax()
    bits, rounding = int(words[place]), ROUNDINGS[errors[:, place].argmin()]
    report(
        f"The narrowest format within {tolerance:g} is --arithmetic {bits}.{bits - whole} "
        f"--rounding {rounding}, with a worst error of {errors[:, place].min():.2g}."
    )
    for rows, trades in numbered if folder else ():
        for place, row in enumerate(rows):
            contract, market, _ = jax.tree.map(np.asarray, pick(trades, place))
            vectors = golden_vectors(
                contract, market, engine.lattice, FixedPoint(bits, bits - whole, rounding)
            )
            vectors.write_hex(Path(folder or "") / f"row-{row}")
    return True


def _trades(book: Book) -> list[tuple[list[int], Trade]]:
    """Groups of trades, with their row numbers. A format is for every row, so all must be good."""
    found = []
    for chunk, values, outcome in book.parsed():
        for rows, trades in groups(values, book.defaults, len(chunk.numbers), outcome):
            found.append(([chunk.numbers[row] for row in rows], in_rows(trades, len(rows))))
        for row, (_, message) in sorted(outcome.failed.items()):
            raise InputError(f"{book.table.name}, row {chunk.numbers[row]}: {message}")
        for row, message in sorted(outcome.warned.items()):
            book.table.warn(f"row {chunk.numbers[row]}: {message}")
    if not found:
        raise InputError(f"{book.table.name} has a header but no trades")
    return found
