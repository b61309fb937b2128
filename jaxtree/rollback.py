"""The one backward induction. It knows no product and no scheme."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.kernel import as_one_kernel, before_kernel

Slice = TypeVar("Slice")


def rollback(
    advance: Callable[[Slice, Slice, Any], tuple[Slice, Any]],
    last: Slice,
    steps: Any,
    taken: Array | None = None,
) -> tuple[Slice, Any]:
    """Carry the slice `last` from expiry back to today; return it and each step's record.

    `steps` is a pytree with an even number of rows, latest first. `advance(later, spare, step)`
    returns the slice one step earlier, which it may write into `spare`, and anything to record. A
    stencil cannot overwrite its own input, so each iteration takes two steps between two buffers
    and copies nothing. Reverse mode stores these buffers alone and recomputes the rest.

    `taken` cuts the steps into equal blocks and says which to take, so that trees of different
    lengths can share one compiled loop. Nothing is recorded then.
    """

    @jax.checkpoint
    def two_steps(buffers: tuple[Slice, Slice], pair: Any) -> tuple[tuple[Slice, Slice], Any]:
        even, odd = buffers
        odd, first = advance(even, odd, jax.tree.map(lambda rows: rows[0], pair))
        even, second = advance(odd, even, jax.tree.map(lambda rows: rows[1], pair))
        return (even, odd), (first, second)

    def scan(buffers: tuple[Slice, Slice], rows: Any) -> tuple[tuple[Slice, Slice], Any]:
        return lax.scan(two_steps, buffers, _split(rows, -1, 2))

    last = before_kernel(last)
    if taken is None:
        (today, _), seen = as_one_kernel(lambda: scan((last, last), steps))
        return today, jax.tree.map(_interleave, *seen)

    def block(buffers: tuple[Slice, Slice], part: Any) -> tuple[tuple[Slice, Slice], None]:
        wanted, rows = part
        return lax.cond(wanted, lambda: scan(buffers, rows)[0], lambda: buffers), None

    blocks = taken, _split(steps, len(taken), -1)
    return as_one_kernel(lambda: lax.scan(block, (last, last), blocks)[0])[0], None


def _split(steps: Any, outer: int, inner: int) -> Any:
    return jax.tree.map(lambda rows: rows.reshape(outer, inner, *rows.shape[1:]), steps)


def _interleave(first: Array, second: Array) -> Array:
    return jnp.stack([first, second], 1).reshape(-1, *first.shape[1:])
