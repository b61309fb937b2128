"""Price batches for the command."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.terms import batch_shape, broadcast
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import DEFAULT_STEPS, Accurate
from jaxtree.markets.market import Market
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.price import WARNING_ERROR, measure_price, relative_error
from jaxtree.runtime.compilation import run_compiled
from jaxtree.runtime.graph import is_heavy, rows_at_once

GREEKS = ("delta", "gamma", "vega", "rho", "theta")

# Unless steps are given, a price whose doubt is this share of the spot is redone with more.
REDO = 2e-5
REDO_FACTORS = (4, 16, 64)

SMALL_SWEEP = 128

Results = dict[str, np.ndarray]
Progress = Callable[[int], None]


@dataclass(frozen=True)
class Engine:
    lattice: Lattice
    mesh: Mesh | None
    arithmetic: Arithmetic

    @property
    def automatic(self) -> bool:
        """Whether the user has left the steps to us."""
        return isinstance(self.lattice, Accurate) and self.lattice.steps is None

    def _finer(self, book: Trade) -> list[Lattice]:
        wanted = self.automatic and isinstance(book.market, Market)
        # With a state grid, 64 times the steps would take minutes and gigabytes.
        factors = REDO_FACTORS[: 1 if is_heavy(book) else None]
        return [Accurate(DEFAULT_STEPS * factor) for factor in factors if wanted]

    def sweep(self, book: Trade) -> Results:
        """Prices and Greeks of a book whose strikes may share a rollback."""
        # A small sweep takes milliseconds either way, but the user waits for the compiler.
        quick_compile = self.automatic and math.prod(batch_shape(book)) <= SMALL_SWEEP
        for lattice in (self.lattice.for_market(book.market), *self._finer(book)):
            mesh = None if lattice.shares else self.mesh
            results = jax.device_get(
                run_compiled(MeasureGreeks(), book, lattice, mesh, quick_compile)
            )
            if not (relative_error(book, results) > REDO).any():
                break
            quick_compile = False
        return results

    def trades(
        self, book: Trade, count: int, greeks: bool, done: Progress
    ) -> tuple[Trade, Results]:
        """The book with one row per trade, and its results.

        Doubtful prices get more steps, and so do Greeks beside the exercise boundary.
        """
        book = in_rows(book._replace(arithmetic=self.arithmetic), count)
        measure = MeasureGreeks() if greeks else measure_price
        results = self.measure(measure, book, done)
        for attempt, lattice in enumerate(self._finer(book)):
            noisy = attempt == 0 and results.get("beside_boundary", 0) > 0
            (redo,) = np.nonzero((relative_error(book, results) > REDO) | noisy)
            if len(redo):
                better = self._batches(measure, pick(book, redo), lattice, 1, lambda _: None)
                for name, values in better.items():
                    results[name][redo] = values
        return book, results

    def measure(self, measure: Measure, book: Trade, done: Progress) -> Results:
        """One result per row, in batches of one shape so that any number of rows compiles once."""
        book = broadcast(book, flat=True)
        # Quick trades go in large batches. Slow ones do not, since the last batch is padded.
        dated = any(leaf.ndim > 1 for leaf in jax.tree.leaves(book))
        size = max(1 if is_heavy(book) else 8 if dated else 128, rows_at_once(book))
        return self._batches(measure, book, self.lattice.for_market(book.market), size, done)

    def _batches(
        self, measure: Measure, book: Trade, lattice: Lattice, size: int, done: Progress
    ) -> Results:
        """`size` rows go to each device at a time."""
        count = len(book.contract.expiry)
        # A large slice has XLA use every core by itself, and one per device would fill the memory.
        mesh = self.mesh if getattr(book.market, "assets", 1) <= 3 else None
        size *= mesh.size if mesh else 1
        parts = []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            parts.append(run_compiled(measure, pick(book, rows), lattice, mesh))
            # Waiting for the batch before this one keeps the devices busy.
            jax.block_until_ready(parts[-2:-1])
            done(min(size, count - first))
        return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def in_rows(book: Trade, count: int) -> Trade:
    """One row per trade, even if flags gave every field and so none varies."""
    return broadcast((book, np.zeros(count)), flat=True)[0]


def pick(book: Trade, rows: np.ndarray | int) -> Trade:
    return jax.tree.map(lambda leaf: leaf[rows], book)


def error_messages(book: Trade, results: Results) -> dict[int, str]:
    return {
        int(row): f"the price may be off by up to {results['error'][row]:.2g}: raise --steps"
        for row in np.flatnonzero(relative_error(book, results) > WARNING_ERROR)
    }
