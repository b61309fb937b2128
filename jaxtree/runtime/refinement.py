"""Give more steps to the trades that need them, unless the user has chosen the steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree.core.terms import fields
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.runtime.chunks import TooLarge
from jaxtree.runtime.rows import Rows, is_heavy

Results = dict[str, Any]

# A price whose estimated error is this share of the spot is redone with more steps.
REFINE_ABOVE = 2e-5
FACTORS = (4, 16, 64)


def is_traced_result(results: Results) -> bool:
    return not isinstance(results["relative_error"], np.ndarray | np.generic)


def all_within(results: Results, limit: float) -> bool:
    """Whether every trade has a finite price, with no more than this relative error."""
    errors = results["relative_error"]
    return bool(errors.max(initial=0) <= limit if errors.ndim else errors <= limit)


def refined(
    evaluate: Callable[[Any, np.ndarray | None], Results], book: Trade, lattice: Lattice
) -> Results:
    """`evaluate(lattice, only)` gives at least the `relative_error` of the trades marked.

    If any trade gets more steps, the results gain `refined`, which marks those that did.
    """
    results = evaluate(lattice, None)
    if is_traced_result(results):
        return results
    if "noisy_greeks" not in results and all_within(results, REFINE_ABOVE):
        return results
    if not isinstance(lattice, Accurate) or lattice.steps is not None:
        return results
    for factor in FACTORS:
        redo = results["relative_error"] > REFINE_ABOVE
        if factor == FACTORS[0] and "noisy_greeks" in results and not _is_sweep(book, lattice):
            redo |= results["noisy_greeks"] > 0
        # With a state grid, 64 times the steps would take minutes and gigabytes.
        if not np.count_nonzero(redo) or (factor > FACTORS[0] and is_heavy(book)):
            break
        try:
            better = evaluate(Accurate(lattice.count * factor, lattice.memory_limit), redo)
        except TooLarge:  # the error stands, and warns if it is large
            break
        redo &= ~np.isnan(better["relative_error"])
        marked = {"refined": redo | results.get("refined", False)}
        results = {name: np.where(redo, better[name], results[name]) for name in better} | marked
    return results


def _is_sweep(book: Trade, lattice: Lattice) -> bool:
    """Nearly every sweep crosses the exercise boundary, and would always be rolled back twice."""
    return any(Rows.of(book, lattice, fields(book)).per_point)
