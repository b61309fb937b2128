"""`jaxtree quantize`."""

from pathlib import Path
from typing import Any

from jaxtree.arithmetic.fixed_point import ROUNDINGS, FixedPoint
from jaxtree.cli import plots
from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.measures.golden_vectors import golden_vectors
from jaxtree.runtime.progress import Progress
from jaxtree.tables.book import Book
from jaxtree.tables.pricer import Pricer, pick
from jaxtree.tables.word_lengths import FORMATS, every_trade, word_length_errors

MOST_EXPORTED = 16


def run_quantize(
    pricer: Pricer,
    book: Book,
    tolerance: float,
    output: Output,
    plot: Path | None,
    folder: Path | None,
) -> bool:
    """Tabulate the worst error of each format; return whether any meets the tolerance."""
    if plot:
        plots.check(plot)
    numbered = every_trade(book)
    if folder and sum(len(rows) for rows, _ in numbered) > MOST_EXPORTED:
        raise InputError(
            f"--hex writes every slice, so it takes a book of {MOST_EXPORTED} trades at most"
        )
    with Progress(FORMATS, log=True):
        found = word_length_errors([trades for _, trades in numbered], pricer)
    words, whole, errors = found

    shown: list[Any] = [[x if x < float("inf") else None for x in row] for row in errors.tolist()]
    output.write(
        ["word_bits", "frac_bits", *ROUNDINGS], [[words.tolist(), (words - whole).tolist(), *shown]]
    )
    if plot:
        plots.bits(plot, words, dict(zip(ROUNDINGS, errors, strict=True)), tolerance)
    if (best := found.narrowest(tolerance)) is None:
        report(
            f"No format of up to 32 bits is within {tolerance:g}: the best is {errors.min():.2g}."
        )
        return False
    bits, rounding, error = best
    report(
        f"The narrowest format within {tolerance:g} is --arithmetic {bits}.{bits - whole} "
        f"--rounding {rounding}, with a worst error of {error:.2g}."
    )
    for rows, trades in numbered if folder else ():
        for place, row in enumerate(rows):
            contract, market, *_ = pick(trades, place)
            fixed = FixedPoint(bits, bits - whole, rounding)
            vectors = golden_vectors(contract, market, pricer.lattice, fixed)
            vectors.write_hex(Path(folder or "") / f"row-{row}")
    return True
