"""The one backward induction. It knows no product and no scheme."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.engine.kernel import as_one_kernel, before_kernel

Slice = TypeVar("Slice")


def rollback(
    advance: Callable[[Slice, Slice, Any], tuple[Slice, Any]],
    last: Slice,
    steps: Any,
    taken: Array | None = None,
    paired: bool = True,
) -> tuple[Slice, Any]:
    """Carry the slice `last` from expiry back to today; return it and each step's record.

    `steps` is a pytree with an even number of rows, latest first. `advance(later, spare, step)`
    returns the slice one step earlier, which it may write into `spare`, and anything to record. A
    stencil cannot overwrite its own input, so each iteration takes two steps between two buffers
    and copies nothing. Unless `paired`, it takes one step and makes a copy, which is half the code
    to compile. Reverse mode stores the buffers alone and recomputes the rest.

    `taken` cuts the steps into equal blocks and says which to take, so that trees of different
    lengths can share one compiled loop. Nothing is recorded then.
    """
    count = 2 if paired else 1

    @jax.checkpoint
    def iteration(buffers: list[Slice], rows: Any) -> tuple[list[Slice], list[Any]]:
        buffers, seen = list(buffers), []
        for k in range(count):
            step = jax.tree.map(itemgetter(k), rows)
            buffers[k - 1], record = advance(buffers[k], buffers[k - 1], step)
            seen.append(record)
        return buffers, seen

    def scan(buffers: list[Slice], rows: Any) -> tuple[list[Slice], list[Any]]:
        return lax.scan(iteration, buffers, _split(rows, -1, count))

    start = [before_kernel(last)] * count
    if taken is None:
        (today, *_), seen = as_one_kernel(lambda: scan(start, steps))
        return today, jax.tree.map(_interleave, *seen)

    def block(buffers: list[Slice], part: Any) -> tuple[list[Slice], None]:
        wanted, rows = part
        return lax.cond(wanted, lambda: scan(buffers, rows)[0], lambda: buffers), None

    blocks = taken, _split(steps, len(taken), -1)
    return as_one_kernel(lambda: lax.scan(block, start, blocks)[0])[0], None


def _split(steps: Any, outer: int, inner: int) -> Any:
    return jax.tree.map(lambda rows: rows.reshape(outer, inner, *rows.shape[1:]), steps)


def _interleave(*records: Array) -> Array:
    return jnp.stack(records, 1).reshape(-1, *records[0].shape[1:])
