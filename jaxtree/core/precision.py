"""Float64 for one call, whether or not the program has switched it on in JAX."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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


def in_float64(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Compute in float64. In 32-bit mode, JAX arrays among the results become NumPy's."""

    @wraps(function)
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
    return jnp.asarray(values) if values.ndim else _scalar_to_device(values)


# It takes a quarter of the time of `jnp.asarray`, but compiles for each shape.
_scalar_to_device = jax.jit(lambda value: value)
