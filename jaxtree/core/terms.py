"""The base of markets and contracts: pytrees of numbers that broadcast and check themselves."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core.checks import Check, InputError, enforce, for_all

# Inputs stay NumPy arrays until they are priced, so that building a trade runs no JAX operation.
Numbers: TypeAlias = Any
Names: TypeAlias = str | Sequence[Any] | np.ndarray
T = TypeVar("T")

# Times closer than this many years (30 ms) are one date: sums of floats do not add up exactly.
SAME_DATE = 1e-9

# In one list. It is twenty years of daily fixings.
MAX_DATES = 8192


class Module(eqx.Module):
    """Equinox wraps each bound method in a new pytree, at a cost that shows in a short call."""

    __getattribute__ = object.__getattribute__


class Terms(Module):
    """Numeric fields broadcast against each other like NumPy arrays, one trade per entry.

    `own_axes` names the fields whose last axes belong to a single trade, such as a list of dates,
    and says how many such axes each has.
    """

    own_axes: ClassVar[dict[str, int]] = {}

    def checks(self) -> Iterator[Check]:
        """The conditions for a valid trade. Known values raise; traced ones price as NaN."""
        yield from ()

    def __check_init__(self) -> None:
        batch_shape(self)
        enforce(on_host(self).checks())


class Field(NamedTuple):
    """Where a leaf of a pytree of terms sits: its name, and its axes that broadcast."""

    name: str
    shape: tuple[int, ...]


def fields(tree: Any, name: str = "", own: int = 0) -> list[Field]:
    """One entry for each leaf, in the order of `jax.tree.leaves`."""
    if dataclasses.is_dataclass(tree):
        axes = getattr(tree, "own_axes", {})
        prefix = f"{name}." if name else ""
        return [
            entry
            for field in dataclasses.fields(tree)
            if not field.metadata.get("static")
            for entry in fields(
                getattr(tree, field.name), prefix + field.name, axes.get(field.name, 0)
            )
        ]
    if isinstance(tree, tuple | list):
        names = getattr(tree, "_fields", [name] * len(tree))
        return [entry for pair in zip(tree, names, strict=True) for entry in fields(*pair, own)]
    shapes = map(np.shape, jax.tree.leaves(tree))
    return [Field(name, shape[: max(len(shape) - own, 0)]) for shape in shapes]


def batch_shape(tree: Any) -> tuple[int, ...]:
    found = fields(tree)
    try:
        return np.broadcast_shapes(*(field.shape for field in found))
    except ValueError:
        shapes = ", ".join(f"{field.name} {field.shape}" for field in found if field.shape)
        raise InputError(
            f"shapes do not broadcast: {shapes}. Give one value per trade, or add an axis "
            "(x[:, None]) for a grid"
        ) from None


def broadcast(tree: T, flat: bool = False) -> T:
    """Give every leaf the whole batch shape, or one `flat` axis in its place."""
    shape = batch_shape(tree)
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = jnp if is_traced(tree) else np
    whole = []
    for leaf, field in zip(leaves, fields(tree), strict=True):
        own = np.shape(leaf)[len(field.shape) :]
        leaf = xp.broadcast_to(xp.asarray(leaf, float), shape + own)
        whole.append(leaf.reshape(math.prod(shape), *own) if flat else leaf)
    return jax.tree.unflatten(structure, whole)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: T) -> T:
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree
    )


def numbers(name: str, value: Any) -> Numbers:
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if isinstance(value, list | tuple):
        try:
            return np.asarray(value, float)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(value, float)
        except (TypeError, ValueError):
            pass
    elif value is not None:
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError):
            pass
    raise InputError(f"{name} is {value!r}: give a number or an array of numbers")


def date_lists(name: str, value: Any) -> Numbers:
    """A list of times, or one list per trade. Shorter lists are filled with infinity: never."""
    if isinstance(value, list | tuple) and any(isinstance(row, list | tuple) for row in value):
        rows = [[] if row is None else list(row) for row in value]
        longest = max(map(len, rows))
        value = [row + [np.inf] * (longest - len(row)) for row in rows]
    times = numbers(name, value)
    if times.ndim and times.shape[-1] > MAX_DATES:
        raise InputError(f"{name} has {times.shape[-1]:,} entries: the limit is {MAX_DATES:,}")
    return times.reshape(1) if times.ndim == 0 else times


def optional(convert: Callable[[str, Any], Numbers], name: str, value: Any) -> Numbers | None:
    return None if value is None else convert(name, value)


def choice(name: str, value: Names, options: Sequence[str]) -> np.ndarray:
    """The names given, as an array, once each is known to be among the options."""
    names = np.asarray(value, str)
    message = f"{name} is '{{}}': choose one of {', '.join(options)}"
    enforce([Check(np.isin(names, options), message, (names,))])
    return names


def single_choice(name: str, value: str, options: Sequence[str]) -> str:
    """A name that shapes the computation, so that one batch cannot mix several."""
    if not isinstance(value, str):
        raise InputError(f"{name} is {value!r}: give one name, and price each kind in its own call")
    return str(choice(name, value, options))


def right_sign(right: Names | Numbers) -> Numbers:
    """+1 for a call and -1 for a put. Signs pass through, so that a right can be traced."""
    if isinstance(right, jax.Array) or np.asarray(right).dtype.kind in "if":
        return numbers("right", right)
    return np.where(choice("right", right, ("call", "put")) == "call", 1.0, -1.0)


def check_right(sign: Numbers) -> Check:
    return Check(abs(sign) == 1, "right is {:g}: give 'call' (+1) or 'put' (-1)", (sign,))


def check_dates(name: str, times: Numbers, expiry: Numbers) -> Check:
    last = expiry[..., None]
    holds = ((times >= 0) & (times <= last + SAME_DATE)) | (times == np.inf)
    message = f"{name} has {{:g}}: give times from 0 to the expiry, {{:g}}"
    return for_all(Check(holds, message, (times, last)))


def increasing(name: str, times: Numbers) -> Check:
    earlier, later = times[..., :-1], times[..., 1:]
    holds = (later > earlier + SAME_DATE) | (later == np.inf)
    message = f"{name} has {{:g}} after {{:g}}: list the times in order, each once"
    return for_all(Check(holds, message, (later, earlier)))
