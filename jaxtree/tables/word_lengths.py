"""How many bits a book needs in fixed point."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.fixed_point import MOST_BITS, NARROW_BITS, ROUNDINGS, FixedPoint
from jaxtree.core.checks import InputError
from jaxtree.engine.trade import Trade
from jaxtree.io.messages import warn
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.textbook.binomial import Binomial
from jaxtree.measures.calls import raise_on_failure
from jaxtree.measures.golden_vectors import golden_vectors
from jaxtree.measures.price import measure_price
from jaxtree.runtime.one_job import one_job
from jaxtree.runtime.progress import Progress
from jaxtree.tables.book import Book
from jaxtree.tables.marks import imply_vols, open_with_marks
from jaxtree.tables.pricer import Pricer, pick

LEAST_BITS = 8
MOST_EXPORTED = 16


class WordLengths(NamedTuple):
    """The result of `quantize`.

    Attributes:
        word_bits: The lengths that were tried.
        frac_bits: For each, the most bits after the point that leave no overflow.
        errors: For each rounding's name, the book's worst error at each length.
        narrowest: The shortest `FixedPoint` within the tolerance, with its best rounding; or None.
    """

    word_bits: np.ndarray
    frac_bits: np.ndarray
    errors: dict[str, np.ndarray]
    narrowest: FixedPoint | None

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns, as a DataFrame takes them."""
        return {"word_bits": self.word_bits, "frac_bits": self.frac_bits} | self.errors


class Group(NamedTuple):
    rows: list[int]  # their numbers in the table
    trades: Trade


@one_job()
def quantize(
    source: Any,
    tolerance: float,
    lattice: Lattice | None = None,
    *,
    overflow: str = "saturate",
    implied: bool = False,
    vectors: str | Path | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> WordLengths:
    """The narrowest fixed-point format that prices a book within a tolerance of float64.

    It finds the fewest bits before the point that do not overflow, and then tries every rounding at
    every length up to 32 bits. If none will do, it goes on to 64. A format is for the whole book,
    so a bad row is an error.

    Args:
        source: As for `price_book`.
        tolerance: The largest error to allow, in money.
        lattice: A textbook one; `Binomial(500)` if not given.
        overflow: As for `FixedPoint`.
        implied: As for `price_book`.
        vectors: A folder for each row's golden vectors in that format, if there are at most 16.
        mesh: As for `price`.
        **options: As for `price_book`.

    Returns:
        A `WordLengths`.

    Example:
        >>> book = {"right": ["put"], "strike": [110], "expiry": [1], "exercise": ["american"]}
        >>> found = jt.quantize(book, 0.01, jt.Binomial(20), spot=100, rate=0.05, vol=0.2)
        >>> print(int(found.narrowest.word_bits), int(found.narrowest.frac_bits))
        14 6
    """
    if not tolerance >= 0:
        raise InputError(f"tolerance is {tolerance!r}: give an amount of money, zero or more")
    pricer = Pricer(lattice or Binomial(500), mesh=mesh)
    groups = list(_groups(open_with_marks(source, implied, **options), pricer, implied))
    if vectors and sum(len(group.rows) for group in groups) > MOST_EXPORTED:
        raise InputError(
            f"--hex writes every slice, so it takes a book of {MOST_EXPORTED} trades at most"
        )
    found = _word_lengths(_worst_error(groups, pricer), tolerance, overflow)
    for rows, trades in groups if vectors and found.narrowest is not None else ():
        for place, row in enumerate(rows):
            contract, market, *_ = pick(trades, place)
            words = golden_vectors(contract, market, pricer.lattice, found.narrowest)  # type: ignore[arg-type]
            words.write_hex(Path(vectors or "") / f"row-{row}")
    return found


def _groups(book: Book, pricer: Pricer, implied: bool) -> Iterator[Group]:
    is_empty = True
    for chunk, values, outcome in book.parsed():
        if implied:
            imply_vols(book, values, outcome, pricer)
        for rows, trades in book.trades(values, outcome):
            is_empty = False
            yield Group(chunk.numbers[rows].tolist(), trades)
        failures, doubts = outcome.remarks(book.table.name, chunk)
        if failures:
            raise InputError(failures[0])
        for doubt in doubts:
            warn(doubt)
    if is_empty:
        raise InputError(f"{book.table.name} has a header but no trades")


def _worst_error(groups: list[Group], pricer: Pricer) -> Callable[[FixedPoint], float]:
    """From a format to its error, which is infinite if anything overflows."""
    exact = [pricer.measure(measure_price, group.trades).price for group in groups]
    for group, prices in zip(groups, exact, strict=True):
        raise_on_failure(group.trades, pricer.lattice, prices)

    def worst_error(fixed: FixedPoint) -> float:
        found = [pricer._replace(arithmetic=fixed).measure(measure_price, x.trades) for x in groups]
        return max(
            np.max(abs(x.price - y) + x.accuracy.error) for x, y in zip(found, exact, strict=True)
        )

    return worst_error


def _word_lengths(
    worst_error: Callable[[FixedPoint], float], tolerance: float, overflow: str
) -> WordLengths:
    def overflows(whole: int) -> bool:
        bits = NARROW_BITS if whole <= NARROW_BITS else MOST_BITS
        return worst_error(FixedPoint(bits, bits - whole, overflow=overflow)) == np.inf

    whole = next((bits for bits in range(1, MOST_BITS + 1) if not overflows(bits)), None)
    if whole is None:
        raise InputError(
            f"{MOST_BITS} bits overflow even with none after the point: scale the prices down"
        )
    lengths: list[int] = []
    errors, narrowest = [], None
    with Progress("formats tried", log=True) as progress:
        for bits in range(max(LEAST_BITS, whole), MOST_BITS + 1):
            if narrowest is not None and lengths[-1] == NARROW_BITS:
                break
            formats = [FixedPoint(bits, bits - whole, each, overflow) for each in ROUNDINGS]
            lengths.append(bits)
            errors.append(list(map(worst_error, formats)))
            progress.advance(len(formats))
            if narrowest is None and min(errors[-1]) <= tolerance:
                narrowest = formats[np.argmin(errors[-1])]
    by_rounding = dict(zip(ROUNDINGS, np.transpose(errors), strict=True))
    return WordLengths(np.array(lengths), np.array(lengths) - whole, by_rounding, narrowest)
