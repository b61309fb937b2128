"""Measure the rows of a table, where one that fails must not stop the others."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.core.checks import InputError
from jaxtree.core.terms import broadcast
from jaxtree.engine.results import Priced
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_search import Implied
from jaxtree.lattices.base import Lattice
from jaxtree.measures.calls import (
    DEFAULT_LATTICE,
    MORE_BITS,
    MORE_STEPS,
    doubts,
    explain_failure,
    how_far_off,
    prepare,
)
from jaxtree.measures.greeks import MISSED_JUMP, MeasureGreeks
from jaxtree.measures.price import measure_price
from jaxtree.runtime.run import run_priced
from jaxtree.tables.outcome import Outcome


class Pricer(NamedTuple):
    """The arguments that `price` takes after the contract and the market."""

    lattice: Lattice = DEFAULT_LATTICE
    arithmetic: Arithmetic = FLOAT64
    mesh: Mesh | None = None

    def measure(self, measure: Measure, book: Trade) -> Priced:
        """What `price` or `greeks` computes, with NaN for a trade that they would raise for."""
        book, lattice = prepare(book._replace(arithmetic=self.arithmetic), self.lattice)
        return run_priced(measure, book, lattice, self.mesh)

    def vols(self, book: Trade, prices: np.ndarray, within: float = 0) -> Implied:
        """Of a row of calls and puts, on the first trees alone, and `within` so much vol."""
        from jaxtree.measures.quotes.solve import first_vols  # SciPy is slow to import

        return first_vols(prices, *prepare(book, self.lattice), self.mesh, within)

    def measure_rows(
        self, book: Trade, rows: np.ndarray, names: Sequence[str], outcome: Outcome
    ) -> dict[str, np.ndarray]:
        """The price and any Greeks named, flat. `rows` numbers the trades for `outcome`."""
        measure = MeasureGreeks() if "delta" in names else measure_price
        try:
            found = self.measure(measure, book)
        except InputError as error:  # the lattice cannot take this kind of trade
            for row in rows.flat:
                outcome.fail(row, "failed", str(error))
            return {name: np.full(rows.size, np.nan) for name in names}
        for place, text in self.messages(found, book).items():
            if found.accuracy.error.flat[place] == np.inf:
                outcome.fail(rows.flat[place], "overflow", f"a word overflowed: {MORE_BITS}")
            outcome.warn(rows.flat[place], text)
        if "delta" in names and book.contract.jumps and not self.lattice.extrapolates:
            for row in rows.flat:
                outcome.warn(row, MISSED_JUMP)
        if hasattr(surface := getattr(book.market, "vol", None), "times"):
            late = book.contract.expiry > surface.times[..., -1] + 1e-9  # type: ignore[union-attr]
            for row in rows[np.broadcast_to(late, rows.shape)]:
                outcome.warn(row, "expiry is past the market's last pillar, whose vol is then held")
        for index in map(tuple, np.argwhere(~np.isfinite(found.price))):
            outcome.fail(rows[index], "failed", explain_failure(book, self.lattice, index))
        columns = {name: found.named(name) for name in names}
        return {name: x.reshape(rows.size, *x.shape[rows.ndim :]) for name, x in columns.items()}

    def messages(self, results: Priced, book: Trade) -> dict[int, str]:
        """For each row that `price` or `greeks` would warn of."""
        return accuracy_messages(*doubts(results.accuracy, self.lattice.for_market(book.market)))


def in_rows(book: Trade, count: int) -> Trade:
    """One row per trade, even if flags gave every field and so none varies."""
    return broadcast((book, np.zeros(count)), flat=True)[0]


def pick(book: Trade, rows: np.ndarray | int) -> Trade:
    return jax.tree.map(lambda leaf: np.asarray(leaf[rows]), book)


def accuracy_messages(errors: np.ndarray, shares: np.ndarray) -> dict[int, str]:
    """For each row with `doubts`."""
    return {
        row: f"{how_far_off(errors.flat[row], shares.flat[row])}: {MORE_STEPS}"
        for row in np.flatnonzero(errors + shares).tolist()
    }
