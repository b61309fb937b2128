"""Compile programs before they are needed, so that no user has to wait."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import InputError
from jaxtree.core.terms import with_fields
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_search import Quote, measure_implied
from jaxtree.lattices.base import Lattice
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.measures.calls import prepare
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.price import measure_price
from jaxtree.measures.quotes.solve import programs_for
from jaxtree.runtime import settings
from jaxtree.runtime.ahead import keep_all, signatures
from jaxtree.runtime.table_function import Signature
from jaxtree.tables.book import open_book


class Precompiled(NamedTuple):
    folder: Path
    compiled: int
    found: int  # that were there already


class _Work(NamedTuple):
    measure: Measure
    book: Trade


def precompile(
    source: Any = None, *, shared: bool = False, lattice: Lattice | None = None, **options: Any
) -> Precompiled:
    """Compile programs ahead and keep them on disk, as for a container image.

    A program serves only the same installation on the same kind of processor. It is made for the
    first trees and for the finer ones that a trade in doubt gets next.

    Args:
        source: A table of trades, as for `price_book`, whose prices and Greeks are to be ready. By
            default it is the usual work on European and American calls and puts: prices, Greeks,
            sweeps, implied vols, chains and scenarios, with up to four dividends and a short rate
            curve.
        shared: Whether to keep them in the installation, where every user finds them, rather than
            in your own cache.
        lattice: As for `price`.
        **options: As for `price_book`.

    Returns:
        The `folder`, how many programs were `compiled`, and how many were `found` there already.

    Example:
        >>> def when_the_image_is_built():
        ...     jt.precompile(shared=True)
    """
    if (folder := settings.shared_folder() if shared else settings.cache_folder()) is None:
        raise InputError("the cache is switched off: name a folder in JAXTREE_CACHE, or share them")
    if source is None and options:
        raise InputError(f"{min(options)} is given, but no book: give one, or leave it out")
    wanted: list[Signature] = []
    for measure, book in _usual_work() if source is None else _work_of(source, options):
        wanted += signatures(measure, *prepare(book, lattice))
    for book in _usual_chains() if source is None else ():
        wanted += programs_for(*prepare(book, lattice), None)
    is_new = keep_all(wanted, folder)
    return Precompiled(folder, sum(is_new), len(is_new) - sum(is_new))


def _work_of(source: Any, options: dict[str, Any]) -> Iterator[_Work]:
    table = open_book(source, **options)
    for chunk, values, outcome in table.parsed():
        for _, book in table.trades(values, outcome):
            yield from _price_and_greeks(book)
        for failure in outcome.remarks(table.table.name, chunk)[0]:
            table.warn(f"nothing is compiled for {failure}")


def _price_and_greeks(book: Trade) -> Iterator[_Work]:
    yield _Work(measure_price, book)
    yield _Work(MeasureGreeks(), book)


def _usual_markets() -> Iterator[Market]:
    dividends = [[0.5, 1.0]]
    yield Market(100, 0.05, 0.25)
    yield Market(100, 0.05, 0.25, dividends=dividends)
    yield Market(100, Curve([0.5, 2], [0.04, 0.05]), 0.25, dividends=dividends)


def _usual_chains() -> Iterator[Trade]:
    for exercise, market in product(("european", "american"), _usual_markets()):
        yield Trade(Vanilla("put", [100], 1, exercise), market)


def _usual_work() -> Iterator[_Work]:
    """Only the kinds of these trades count, and not their numbers."""
    ladder = np.array([90.0, 110.0])
    for exercise, market in product(("european", "american"), _usual_markets()):
        option = Vanilla("put", 100, 1, exercise)
        yield from _price_and_greeks(Trade(option, market))
        yield from _price_and_greeks(Trade(option, with_fields(market, spot=ladder)))
        if market.dividends is None:  # with cash dividends, strikes are no sweep
            yield from _price_and_greeks(Trade(with_fields(option, strike=ladder), market))
        yield _Work(measure_implied, Trade(option, market, quote=Quote(1.0)))
