"""How many rows to roll back side by side. One stays in a CPU's cache, but a GPU needs many."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

# A row takes at most about this many times the memory of its largest array, in reverse mode too.
ARRAYS_HELD = 24

# A GPU's launches for one rollback take as long as a core does over about this many rows.
ROWS_PER_ROLLBACK = 32

# The batches that a known book is padded to, so that few programs compile.
KNOWN_BATCHES = (4, 64, 1024, 16384)


def rows_that_fit(function: Callable[[Any], Any], row: Any, memory_limit: float) -> int:
    largest = max(_sizes(jax.make_jaxpr(function)(row).jaxpr), default=1)
    return max(int(min(memory_limit / (ARRAYS_HELD * 8 * largest), 2**31)), 1)


def _sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from (math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from _sizes(inner)


def known_batch(rows: int) -> int:
    return next((size for size in KNOWN_BATCHES if size >= rows), KNOWN_BATCHES[-1])


def is_quicker_on_host(rows: int, heavy: bool, cores: int) -> bool:
    """One trade with a grid of states or of assets is already work enough for a GPU."""
    return not heavy and rows <= ROWS_PER_ROLLBACK * cores
