"""The one way in which a book is run, for Python and for the command."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.core.precision import is_tracing
from jaxtree.engine.results import Priced
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.chunks import run_known
from jaxtree.runtime.graph import run_traced
from jaxtree.runtime.many_lattices import run_each_lattice
from jaxtree.runtime.refinement import refined
from jaxtree.runtime.rows import allows_room
from jaxtree.runtime.smiles.sharing import run_sharing


def run(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None = None,
    batch: int | None = None,
    only: np.ndarray | None = None,
) -> Any:
    """Measure every trade on exactly this lattice. A known book may be run for `only` some."""
    if book.lattice is not None:
        if not allows_room(book) or (as_data := book.lattice.as_data()) is None:
            return run_each_lattice(partial(run, measure, mesh=mesh, batch=batch), book)
        book, lattice = book._replace(lattice=as_data), jax.tree.map(lambda _: 1.0, as_data)
    if is_tracing():
        return run_traced(measure, book, lattice, mesh, batch)
    return run_known(measure, book, lattice, mesh, batch, only)


def run_refined(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Any:
    """`run`, with more steps for the trades of a known book that need them."""
    return refined(
        lambda each, only: run(measure, book, each, mesh, batch, only), book, lattice
    ).results


def run_priced(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Priced:
    """`run_refined` for prices or Greeks, where the strikes of a smile may share rollbacks."""

    def evaluate(each: Lattice, only: np.ndarray | None) -> Priced:
        def part(trades: Trade, marked: np.ndarray | None) -> Priced:
            return run(measure, trades, each, mesh, batch, marked)

        return part(book, only) if is_tracing() else run_sharing(part, book, lattice, only)

    return refined(evaluate, book, lattice).results
