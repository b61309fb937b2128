"""Read, write and store a slice's entries in ways that XLA compiles well, derivatives too."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtree.core.precision import usual_promotion
from jaxtree.core.primitives import identity_primitive


def computed_once(values: Array) -> Array:
    """The same values, and the same derivatives, but stored rather than fused into their uses.

    XLA compiles a cheap expression anew into each use, and does not vectorise a very long one.
    """
    return _once.bind(values)


def read_run(values: Array, start: Array | int, size: int) -> Array:
    """`size` entries of the last axis."""
    if isinstance(start, int):
        return lax.slice_in_dim(values, start, start + size, axis=-1)
    return lax.dynamic_slice_in_dim(values, start, size, -1, allow_negative_indices=False)


def product(left: Array, right: Array) -> Array:
    """`left @ right` as a loop, which unlike XLA's own can be part of one kernel."""
    start = jnp.zeros((len(left), right.shape[1]), left.dtype)
    return lax.scan(lambda total, pair: (total + jnp.outer(*pair), None), start, (left.T, right))[0]


def write(values: Array, update: Array, *starts: Array | int) -> Array:
    """`lax.dynamic_update_slice`, with `starts` for the last axes.

    Under `vmap`, and so for the tangents of Greeks, JAX's own becomes a scatter. JAX 0.12 compiles
    that to a copy of the whole slice, one entry at a time. This one stays an update in place. On a
    GPU that would be a launch of its own, so there it is a selection if the starts are known.
    """
    known = starts if all(isinstance(start, int) for start in starts) else None
    return _write.bind(values, update, *(jnp.asarray(start, int) for start in starts), known=known)


def _lowering(function: Callable[..., Array]) -> Any:
    """A user's `jit` lowers after our 64-bit mode has ended, and would narrow the types."""

    def rule(*arguments: Any, **parameters: Any) -> Any:
        with jax.enable_x64(True), usual_promotion():
            return mlir.lower_fun(function, multiple_results=False)(*arguments, **parameters)

    return rule


def _corner(values: Any, starts: Sequence[Array]) -> list[Any]:
    return [*[starts[0] - starts[0]] * (values.ndim - len(starts)), *starts]


def _update(values: Array, update: Array, *starts: Array, known: Any = None) -> Array:
    corner = _corner(values, starts)
    return lax.dynamic_update_slice(values, update, corner, allow_negative_indices=False)


def _select(values: Array, update: Array, *starts: Array, known: Any) -> Array:
    if known is None:
        return _update(values, update, *starts)
    corner = [*[0] * (values.ndim - len(known)), *known]
    sizes = zip(corner, values.shape, update.shape, strict=True)
    widths = [(start, whole - part - start) for start, whole, part in sizes]
    inside = jnp.pad(jnp.ones(update.shape, bool), widths)
    return jnp.where(inside, jnp.pad(update, widths), values)


def _tangent(primals: Any, tangents: Any, known: Any) -> tuple[Array, Array]:
    changes = map(ad.instantiate_zeros, tangents[:2])
    return _write.bind(*primals, known=known), _write.bind(*changes, *primals[2:], known=known)


def _transpose(cotangent: Any, values: Any, update: Any, *starts: Array, known: Any) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    shape = update.aval.shape if ad.is_undefined_primal(update) else update.shape
    rest = _write.bind(cotangent, jnp.zeros(shape, cotangent.dtype), *starts, known=known)
    part = lax.dynamic_slice(cotangent, _corner(rest, starts), shape, allow_negative_indices=False)
    wanted = map(ad.is_undefined_primal, (values, update))
    return [x if w else None for x, w in zip((rest, part), wanted, strict=True)] + [None] * len(
        starts
    )


def _batched(arguments: Any, axes: Any, known: Any) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[2:]):
        return jax.vmap(_update, tuple(axes))(*arguments), 0
    pairs = list(zip(arguments[:2], axes[:2], strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _write.bind(
        *(batching.bdim_at_front(*pair, size) for pair in pairs), *arguments[2:], known=known
    ), 0


_write = Primitive("jaxtree_write")
_write.def_impl(_update)
_write.def_abstract_eval(lambda values, *_, known: values)
mlir.register_lowering(_write, _lowering(_select))
mlir.register_lowering(_write, _lowering(_update), platform="cpu")
ad.primitive_jvps[_write] = _tangent
ad.primitive_transposes[_write] = _transpose
batching.primitive_batchers[_write] = _batched


def _as_quotient(values: Array) -> Array:
    """XLA always stores a quotient, unless its divisor is the same for every entry."""
    # Whole numbers here are places in a slice, which float32 holds exactly.
    floats = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(jnp.float32)
    return (floats / (1 + (floats != floats).astype(floats.dtype))).astype(values.dtype)


_once: Primitive = identity_primitive("jaxtree_once", computed_once)
# JAX 0.10 drops a barrier before it fuses, and later versions fuse a quotient that has one use.
_storing = _as_quotient if jax.__version_info__ < (0, 11) else lax.optimization_barrier
mlir.register_lowering(_once, _lowering(_storing), platform="cpu")
