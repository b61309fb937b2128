"""How many bits a book needs in fixed point."""

from typing import NamedTuple

import numpy as np

from jaxtree.arithmetic.fixed_point import ROUNDINGS, FixedPoint
from jaxtree.core.checks import InputError
from jaxtree.engine.trade import Trade
from jaxtree.io.messages import warn
from jaxtree.measures.calls import raise_on_failure
from jaxtree.measures.price import measure_price
from jaxtree.runtime.progress import Progress
from jaxtree.tables.book import Book
from jaxtree.tables.pricer import Pricer

FORMATS = "formats tried"


class WordLengths(NamedTuple):
    word_bits: np.ndarray
    whole_bits: int  # the fewest before the point that do not overflow
    errors: np.ndarray  # the worst against float64, by rounding and then by word length

    def narrowest(self, tolerance: float) -> tuple[int, str, float] | None:
        """The first word length within the tolerance, its best rounding and that one's error."""
        if not (enough := self.errors.min(0) <= tolerance).any():
            return None
        errors = self.errors[:, enough.argmax()]
        return int(self.word_bits[enough.argmax()]), ROUNDINGS[errors.argmin()], errors.min()


def word_length_errors(batches: list[Trade], pricer: Pricer) -> WordLengths:
    exact = [pricer.measure(measure_price, trades).price for trades in batches]
    for trades, prices in zip(batches, exact, strict=True):
        raise_on_failure(trades, pricer.lattice, prices)

    def worst_error(fixed: FixedPoint) -> float:
        """Infinite if anything overflows."""
        found = [pricer._replace(arithmetic=fixed).measure(measure_price, x) for x in batches]
        return max(
            np.max(abs(x.price - y) + x.accuracy.error) for x, y in zip(found, exact, strict=True)
        )

    whole = next((n for n in range(1, 33) if worst_error(FixedPoint(32, 32 - n)) < np.inf), None)
    if whole is None:
        raise InputError("32 bits overflow even with none after the point: scale the prices down")
    words = np.arange(max(8, whole), 33)
    errors = np.zeros((len(ROUNDINGS), len(words)))
    with Progress(FORMATS, errors.size) as progress:
        for mode, place in np.ndindex(errors.shape):
            fixed = FixedPoint(words[place], words[place] - whole, ROUNDINGS[mode])
            errors[mode, place] = worst_error(fixed)
            progress.advance()
    return WordLengths(words, whole, errors)


def every_trade(book: Book) -> list[tuple[list[int], Trade]]:
    """Groups of trades, with their row numbers. A format is for every row, so all must be good."""
    found = []
    for chunk, values, outcome in book.parsed():
        for rows, trades in book.trades(values, outcome):
            found.append((chunk.numbers[rows].tolist(), trades))
        failures, doubts = outcome.remarks(book.table.name, chunk)
        if failures:
            raise InputError(failures[0])
        for doubt in doubts:
            warn(doubt)
    if not found:
        raise InputError(f"{book.table.name} has a header but no trades")
    return found
