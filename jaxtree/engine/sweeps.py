"""Price the points of a sweep with as few rollbacks as cover them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtree.engine.kernel import as_one_kernel
from jaxtree.engine.valuation import Trade, per_unit
from jaxtree.lattices.base import Lattice

# From a trade and the root of its trees: results, one per point, and which points they cover.
Measure = Callable[[Trade, Lattice, Array], tuple[Any, Array]]


def as_one_point(results: Any) -> tuple[Any, Array]:
    """What a measure returns if it knows nothing of sweeps."""
    return jax.tree.map(lambda result: result[None], results), jnp.ones(1, bool)


def measure_sweep(
    measure: Measure, trade: Trade, lattice: Lattice, per_point: Sequence[bool], merge: bool = True
) -> Any:
    """`per_point` marks the leaves of the trade that hold one entry per point.

    With `merge`, laying out and reading a tree join its rollback in one kernel.
    """

    def measured(trade: Trade, root: Array) -> tuple[Any, Array]:
        def run() -> tuple[Any, Array]:
            return measure(trade, lattice, root)

        return as_one_kernel(run) if merge else run()

    leaves, structure = jax.tree.flatten(trade)
    spots = lax.stop_gradient(per_unit(trade, lattice)[1])
    if spots.shape[-1] == 1:
        return measured(trade, spots[..., 0])[0]

    def cover(*leaves: Array) -> Any:
        trade = jax.tree.unflatten(structure, leaves)
        spots = lax.stop_gradient(per_unit(trade, lattice)[1])
        # Traced once here, for both its shapes and the loop.
        once = jax.jit(partial(measured, trade))

        def another(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            results, left = carry
            root = jnp.where(left, spots, jnp.inf).min()
            fresh, covered = once(root)
            now = left & (covered | (spots == root))
            return jax.tree.map(lambda a, b: jnp.where(now, a, b), fresh, results), left & ~now

        blank = jax.tree.map(
            lambda like: jnp.zeros(like.shape, like.dtype), once.eval_shape(spots[0])[0]
        )
        usable = (spots > 0) & (spots < jnp.inf)
        return lax.while_loop(lambda carry: carry[1].any(), another, (blank, usable))[0]

    return _by_forward_mode(cover, per_point)(*leaves)


def _by_forward_mode(function: Callable[..., Any], own: Sequence[bool]) -> Callable[..., Any]:
    """Give a function with a `while_loop` in it a reverse mode, built from forward passes.

    Each output depends on a few shared numbers and on its own entry of each `own` argument. So
    one pass per shared number and one per `own` argument give the whole Jacobian, and no memory
    is needed for the steps.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        sizes = [1 if own[i] else primals[i].size for i in moving]
        starts = [sum(sizes[:k]) for k in range(len(sizes))]

        def with_partials(*arguments: Array) -> tuple[Any, Any]:
            def nudged(nudges: Array) -> tuple[Any, Any]:
                changed = list(arguments)
                for i, start, size in zip(moving, starts, sizes, strict=True):
                    shape = () if own[i] else changed[i].shape
                    changed[i] = changed[i] + nudges[start : start + size].reshape(shape)
                results = function(*changed)
                return results, results

            return jax.jacfwd(nudged, has_aux=True)(jnp.zeros(sum(sizes)))

        partials, results = _by_forward_mode(with_partials, own)(*primals)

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
