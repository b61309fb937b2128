"""The vols and Greeks of a chain's quotes: by the `Solver`, or else by the general way."""

from collections.abc import Iterator
from operator import itemgetter

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import plain_option, with_vol
from jaxtree.engine.vol_search import Implied, Quote, measure_implied
from jaxtree.lattices.base import Lattice
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.implied_vol import needs_scan, searched_vols
from jaxtree.measures.quotes.rollbacks import Rollbacks
from jaxtree.measures.quotes.solver import Solved, Solver
from jaxtree.runtime.run import run, run_refined
from jaxtree.runtime.table_function import Signature


def solve_quotes(prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Solved:
    """For a prepared row of calls and puts. The prices have a row each for mids, bids and asks."""
    if _takes_shortcuts(book, lattice):
        return Solver(prices, Rollbacks(book, lattice, mesh)).vols_and_greeks()
    implied = searched_vols(prices, with_vol(book, np.float64(0)), lattice, mesh)
    return Solved(
        implied, run_refined(MeasureGreeks(), with_vol(book, implied.vol[0]), lattice, mesh)
    )


def first_vols(
    prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None, within: float
) -> Implied:
    """With one price for each, on the first trees alone, and `within` so much vol."""
    if _takes_shortcuts(book, lattice):
        found = Solver(prices[None], Rollbacks(book, lattice, mesh)).vols(within)
        return jax.tree.map(itemgetter(0), found)
    return run(measure_implied, book._replace(quote=Quote(prices)), lattice, mesh)


def programs_for(book: Trade, lattice: Lattice, mesh: Mesh | None) -> Iterator[Signature]:
    """Those that the `Solver` would take for a large chain."""
    if _takes_shortcuts(book, lattice):
        yield from Rollbacks(book, lattice, mesh).programs()


def _takes_shortcuts(book: Trade, lattice: Lattice) -> bool:
    """A lattice whose steps the user has chosen is to give its own vols."""
    option = plain_option(book)
    is_listed = option is not None and option.exercise_times is None and not needs_scan(book, None)
    return is_listed and book.market_hints().shares_smiles and bool(lattice.finer(heavy=False))
