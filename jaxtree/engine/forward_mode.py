"""Give a function with a `while_loop` in it a reverse mode, built from forward passes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

# A forward pass costs about one price, and reverse mode through listed steps about this many.
MOST_PASSES = 40


def by_forward_mode(
    function: Callable[..., Any],
    own: Sequence[bool],
    in_turn: bool,
    reversible: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """Each output depends on a few shared numbers and on its own entry of each `own` argument.

    So one pass per shared number and one per `own` argument give the whole Jacobian, and no memory
    is needed for the steps. If that is many passes, the derivatives are instead those of any
    `reversible` form of the function. Under `vmap` it runs for each entry `in_turn`, if so asked.
    """
    wrapped = jax.custom_jvp(sequential_vmap(function) if in_turn else function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        sizes = [1 if own[i] else primals[i].size for i in moving]
        starts = [sum(sizes[:k]) for k in range(len(sizes))]
        if reversible is not None and sum(sizes) > MOST_PASSES:

            def of_moving(*moved: Array) -> Any:
                changed = dict(zip(moving, moved, strict=True))
                return reversible(*(changed.get(i, x) for i, x in enumerate(primals)))

            at, along = ([each[i] for i in moving] for each in (primals, tangents))
            return jax.jvp(jax.checkpoint(of_moving), at, along)

        def with_partials(*arguments: Array) -> tuple[Any, Any]:
            def nudged(nudges: Array) -> tuple[Any, Any]:
                changed = list(arguments)
                for i, start, size in zip(moving, starts, sizes, strict=True):
                    shape = () if own[i] else changed[i].shape
                    changed[i] = changed[i] + nudges[start : start + size].reshape(shape)
                results = function(*changed)
                return results, results

            return jax.jacfwd(nudged, has_aux=True)(jnp.zeros(sum(sizes)))

        partials, results = by_forward_mode(with_partials, own, in_turn)(*primals)

        def push(partial: Array) -> Array:
            # Points are the first axis; any others come from derivatives of a lower order.
            total = jnp.zeros(partial.shape[:-1])
            for i, start, size in zip(moving, starts, sizes, strict=True):
                shape = (-1, *[1] * (partial.ndim - 1)) if own[i] else (-1,)
                total += (partial[..., start : start + size] * tangents[i].reshape(shape)).sum(-1)
            return total

        return results, jax.tree.map(push, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
