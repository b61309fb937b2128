"""The two ways in which some of a chain's contracts go to the lattice."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.declared import may_exercise
from jaxtree.core.terms import batch_shape
from jaxtree.engine.results import Priced
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import with_vol
from jaxtree.engine.vol_search import UNRESOLVED, Implied, Quote, measure_implied
from jaxtree.lattices.base import Lattice
from jaxtree.measures.quotes.greeks import MeasureQuoteGreeks
from jaxtree.measures.quotes.outline import BATCH, Outline, measure_outline
from jaxtree.runtime.ahead import signatures
from jaxtree.runtime.chunks import signature_of
from jaxtree.runtime.refinement import refined
from jaxtree.runtime.run import run
from jaxtree.runtime.table_function import Signature

T = TypeVar("T")


class Rollbacks(NamedTuple):
    """Of a prepared row of calls and puts. Results are NaN for those that are not `wanted`."""

    book: Trade
    lattice: Lattice
    mesh: Mesh | None

    def outline(self) -> Outline:
        return run(measure_outline, self._at(0.0), self.lattice.without_tolerance(), batch=BATCH)

    def greeks(self, vols: np.ndarray, wanted: np.ndarray) -> Priced:
        """With finer trees for those that need them."""

        def evaluate(lattice: Lattice, only: np.ndarray | None) -> Priced:
            return self.greeks_on(lattice, vols, wanted if only is None else only)

        return refined(evaluate, self.book, self.lattice).results

    def greeks_on(self, lattice: Lattice, vols: np.ndarray, wanted: np.ndarray) -> Priced:
        return run(MeasureQuoteGreeks(), self._at(vols), lattice, self.mesh, only=wanted)

    def search(self, quotes: Quote, wanted: np.ndarray, others: Implied) -> Implied:
        """On the first trees. Those that are not wanted keep their results in `others`."""
        if not (wanted := wanted & (quotes.price > 0)).any():
            return others
        book = self._at(0.0)._replace(quote=quotes)
        found = run(measure_implied, book, self.lattice.without_tolerance(), self.mesh, only=wanted)
        codes = np.nan_to_num(found.code, nan=UNRESOLVED).astype(int)
        accuracy = jax.tree.map(np.nan_to_num, found.accuracy)
        return where(wanted, found._replace(code=codes, accuracy=accuracy), others)

    def programs(self) -> Iterator[Signature]:
        """Among many Americans, some always lie beside their boundary, and get finer trees."""
        book, is_american = self._at(0.0), may_exercise(self.book.contract) is not False
        if is_american or book.market.dividend_times() is not None:
            yield from signatures(MeasureQuoteGreeks(), book, self.lattice, self.mesh, is_american)
            quoted = book._replace(quote=Quote(book.market.vol))
            yield from signatures(measure_implied, quoted, self.lattice, self.mesh, finer=False)
        yield signature_of(measure_outline, book, self.lattice.without_tolerance(), batch=BATCH)

    def _at(self, vols: np.ndarray | float) -> Trade:
        """With a vol of its own, each trade is a row rather than a point of a sweep."""
        return with_vol(self.book, vols + np.zeros(batch_shape(self.book)))


def where(marked: np.ndarray, chosen: T, others: T) -> T:
    """For results whose last axes are those of the marks."""
    return jax.tree.map(partial(np.where, marked), chosen, others)
