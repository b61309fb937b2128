"""The vols and Greeks of a chain's quotes: by the `Solver`, or else by the general way."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.declared import may_exercise
from jaxtree.core.terms import batch_shape
from jaxtree.engine.results import Accuracy
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import plain_option, with_vol
from jaxtree.engine.vol_search import Implied, Quote, measure_implied
from jaxtree.lattices.base import Lattice
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.implied_vol import needs_scan, searched_vols
from jaxtree.measures.quotes.rollbacks import Rollbacks
from jaxtree.measures.quotes.solver import Solved, Solver
from jaxtree.measures.vol_scan import scan_vols
from jaxtree.runtime.ahead import signatures
from jaxtree.runtime.run import run_refined
from jaxtree.runtime.table_function import Signature


def solve_quotes(prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Solved:
    """For a prepared row of calls and puts. The prices have a row each for mids, bids and asks."""
    book = with_vol(book, np.float64(0))
    if _takes_shortcuts(book, lattice):
        return Solver(prices, Rollbacks(book, lattice, mesh)).vols_and_greeks()
    implied = _general_vols(prices, book, lattice, mesh)
    return Solved(
        implied, run_refined(MeasureGreeks(), with_vol(book, implied.vol[0]), lattice, mesh)
    )


def first_vols(
    prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None, within: float
) -> Implied:
    """With no finer trees, and `within` so much vol. Contracts are the prices' last axis."""
    book = with_vol(book, np.float64(0))
    if _takes_shortcuts(book, lattice):
        found = Solver(np.atleast_2d(prices), Rollbacks(book, lattice, mesh)).vols(within)
        return jax.tree.map(lambda each: each.reshape(prices.shape), found)
    return _general_vols(prices, book, lattice, mesh)


def _general_vols(prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Implied:
    """As `implied_vol` finds them. A scan gives its own warnings."""
    if not needs_scan(book, None):
        return searched_vols(prices, book, lattice, mesh)
    (vols, _), codes = scan_vols(np, prices, book, lattice, mesh, None)
    zero = np.zeros(prices.shape)
    return Implied(vols, zero, codes, Accuracy(zero, zero))


def programs_for(book: Trade, lattice: Lattice, mesh: Mesh | None) -> Iterator[Signature]:
    """Those that `solve_quotes` would take for a large chain."""
    if _takes_shortcuts(book, lattice):
        yield from Rollbacks(book, lattice, mesh).programs()
        return
    ones, finer = np.ones(batch_shape(book)), may_exercise(book.contract) is not False
    yield from signatures(MeasureGreeks(), with_vol(book, ones), lattice, mesh, finer)
    quoted = with_vol(book, np.float64(0))._replace(quote=Quote(ones))
    yield from signatures(measure_implied, quoted, lattice, mesh, finer)


def _takes_shortcuts(book: Trade, lattice: Lattice) -> bool:
    """A lattice whose steps the user has chosen is to give its own vols."""
    option = plain_option(book)
    is_listed = option is not None and option.exercise_times is None and not needs_scan(book, None)
    return is_listed and book.market_hints().shares_smiles and bool(lattice.finer(heavy=False))
