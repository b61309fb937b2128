"""Measure the rows of a table, where one that fails must not stop the others."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.core.terms import broadcast
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.measures.calls import DEFAULT_LATTICE, doubts, how_far_off, prepare
from jaxtree.runtime.refinement import Results
from jaxtree.runtime.run import run_refined

GREEKS = ("delta", "gamma", "vega", "rho", "theta")


class Pricer(NamedTuple):
    """The arguments that `price` takes after the contract and the market."""

    lattice: Lattice = DEFAULT_LATTICE
    arithmetic: Arithmetic = FLOAT64
    mesh: Mesh | None = None

    def measure(self, measure: Measure, book: Trade) -> Results:
        """What `price` or `greeks` computes, with NaN for a trade that they would raise for."""
        book, lattice = prepare(book._replace(arithmetic=self.arithmetic), self.lattice)
        return run_refined(measure, book, lattice, self.mesh)

    def messages(self, results: Results, book: Trade) -> dict[int, str]:
        """For each row that `price` or `greeks` would warn of."""
        return accuracy_messages(*doubts(results, self.lattice.for_market(book.market)))


def in_rows(book: Trade, count: int) -> Trade:
    """One row per trade, even if flags gave every field and so none varies."""
    return broadcast((book, np.zeros(count)), flat=True)[0]


def pick(book: Trade, rows: np.ndarray | int) -> Trade:
    return jax.tree.map(lambda leaf: np.asarray(leaf[rows]), book)


def accuracy_messages(errors: np.ndarray, shares: np.ndarray) -> dict[int, str]:
    """For each row with `doubts`."""
    return {
        row: f"{how_far_off(errors[row], shares[row])}: use more steps, or a looser tolerance"
        for row in np.flatnonzero(errors + shares).tolist()
    }
