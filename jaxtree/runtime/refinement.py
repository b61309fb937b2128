"""Give finer trees to the trades that need them, unless the user has chosen the steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree.core.checks import TooLarge
from jaxtree.core.terms import fields
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.rows import Rows, is_heavy

Results = dict[str, Any]

# Greeks are held to this share of their typical size, or to more if the price's tolerance is loose.
GREEKS_TOLERANCE = 0.01
GREEKS_PER_PRICE = 1000


def is_traced_result(results: Results) -> bool:
    return not isinstance(results["relative_error"], np.ndarray | np.generic)


def all_within(results: Results, lattice: Lattice) -> bool:
    """Whether every trade has a finite price, and results within the lattice's tolerance."""
    errors, limit = results["relative_error"], lattice.tolerated()
    if not (errors.max(initial=0) <= limit if errors.ndim else errors <= limit):
        return False
    return "greeks_error" not in results or not greeks_in_doubt(results, lattice).any()


def price_in_doubt(results: Results, lattice: Lattice) -> np.ndarray:
    return results["relative_error"] > lattice.tolerated()


def greeks_in_doubt(results: Results, lattice: Lattice) -> np.ndarray:
    limit = max(GREEKS_TOLERANCE, GREEKS_PER_PRICE * lattice.tolerated())
    return np.asarray(results.get("greeks_error", 0) > limit)


def in_doubt(results: Results, lattice: Lattice) -> np.ndarray:
    return price_in_doubt(results, lattice) | greeks_in_doubt(results, lattice)


def refined(
    evaluate: Callable[[Any, np.ndarray | None], Results], book: Trade, lattice: Lattice
) -> Results:
    """`evaluate(lattice, only)` gives at least the `relative_error` of the trades marked.

    If any trade gets finer trees, the results gain `refined`, which marks those that did.
    """
    results = evaluate(lattice.without_tolerance(), None)
    if is_traced_result(results) or (
        "noisy_greeks" not in results and all_within(results, lattice)
    ):
        return results
    for level, finer in enumerate(lattice.finer(is_heavy(book))):
        redo = in_doubt(results, lattice) if level else _needs_more_steps(results, book, lattice)
        if not np.count_nonzero(redo):
            continue
        try:
            better = evaluate(finer, redo)
        except TooLarge:  # the error stands, and warns
            break
        redo &= ~np.isnan(better["relative_error"])
        if level == 0:
            better |= _doubts_beside_boundary(better, results)
        marked = {"refined": redo | results.get("refined", False)}
        results = {name: _merged(redo, better[name], results[name]) for name in better} | marked
    return results


def _needs_more_steps(results: Results, book: Trade, lattice: Lattice) -> np.ndarray:
    """More steps alone seldom mend close dates, and each program takes seconds to compile."""
    redo = in_doubt(results, lattice) & (is_heavy(book) | (results.get("needs_grading", 0) == 0))
    if "noisy_greeks" in results and not _is_sweep(book, lattice):
        redo |= results["noisy_greeks"] > 0
    return redo


def _doubts_beside_boundary(better: Results, earlier: Results) -> Results:
    """There a Greek's error may fall only as fast as the spacing, which has just halved."""
    if "noisy_greeks" not in earlier:
        return {}
    beside = earlier["noisy_greeks"] > 0
    return {
        name: _merged(beside, np.fmax(error, earlier[name] / 2), error)
        for name, error in better.items()
        if name.endswith("_error") and name != "relative_error"
    }


def _merged(marked: np.ndarray, better: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """With several assets, a Greek has axes of its own."""
    own = (1,) * (better.ndim - marked.ndim)
    return np.where(np.reshape(marked, marked.shape + own), better, earlier)


def _is_sweep(book: Trade, lattice: Lattice) -> bool:
    """Nearly every sweep crosses the exercise boundary, and would always be rolled back twice."""
    return any(Rows.of(book, lattice, fields(book)).per_point)
