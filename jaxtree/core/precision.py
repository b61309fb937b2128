"""Float64 for one call, whether or not the program has switched it on in JAX."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this runs under a caller's `jit`, `vmap` or `grad`, even with known values."""
    return bool(get_opaque_trace_state() != _UNTRACED)


def x64_is_on() -> bool:
    return bool(jax.enable_x64.value)


def are_words(values: Any) -> bool:
    """Whether values are in fixed point, narrow or wide, rather than in money."""
    kind = jax.typeof(values)
    return kind.dtype in (np.int64, np.complex128) and not kind.weak_type


@contextmanager
def usual_promotion() -> Iterator[None]:
    """A user may have JAX refuse to mix ranks or types, which our formulas do on purpose."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def in_float64(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Compute in float64. In 32-bit mode, JAX arrays among the results become NumPy's."""

    @wraps(function)
    @usual_promotion()
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> T:
        if x64_is_on() or is_tracing():
            return function(*arguments, **options)
        with jax.enable_x64():
            results = function(*arguments, **options)
        return jax.tree.map(lambda x: np.array(x)[()] if isinstance(x, jax.Array) else x, results)

    return call


def as_result(values: Any) -> Any:
    """A JAX array, or in 32-bit mode a NumPy one, since JAX would round it at its next use."""
    if not isinstance(values, np.ndarray | np.generic):
        return values
    if not x64_is_on():
        return np.asarray(values)[()]
    return _on_device(np.asarray(values))


def _on_device(values: np.ndarray) -> Array:
    if jax.default_device.value is None and (put := _quick_put()):
        return put(values)
    return jax.device_put(values)


@cache
def _quick_put() -> Callable[[np.ndarray], Array] | None:
    """What `jax.device_put` comes to in the end, if JAX still has it. The rest outlasts a price."""
    with suppress(ImportError, AttributeError, TypeError):
        from jax._src.interpreters.pxla import batched_device_put

        device = jax.local_devices()[0]
        sharding, kind = sharding_on(device), lru_cache(64)(jax.core.ShapedArray)

        def put(values: np.ndarray) -> Array:
            like = kind(values.shape, values.dtype)
            return batched_device_put(like, sharding, [values], [device], committed=False)

        if np.asarray(put(np.ones(()))) == 1:
            return put
    return None


def sharding_on(device: Any) -> Any:
    """JAX 0.12 deprecates the class for a function that older versions lack."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)
