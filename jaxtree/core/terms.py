"""The base of markets and contracts: pytrees of numbers that broadcast and check themselves."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core.checks import Check, InputError, enforce
from jaxtree.core.display import shown
from jaxtree.core.times import holds_times, times_as_years

# Inputs stay NumPy arrays until they are priced, so that building a trade runs no JAX operation.
Numbers: TypeAlias = Any
T = TypeVar("T")

# Times closer than this many years (30 ms) are one date: sums of floats do not add up exactly.
SAME_DATE = 1e-9

# From a list and a count, the list with that many more entries that change no price.
Padding: TypeAlias = Callable[[np.ndarray, int], np.ndarray]


class Module(eqx.Module):
    """Equinox wraps each bound method in a new pytree, at a cost that shows in a short call."""

    __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        return shown(type(self).__name__, self._shown())

    def _shown(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}


def all_marked(terms: T) -> T:
    """With True in place of every number."""
    return jax.tree.map(lambda leaf: np.ones(np.shape(leaf), bool), terms)


def with_fields(module: T, **fields: Any) -> T:
    """A copy with other values. It is unchecked, and so fit for traced and static fields alike."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


class _QuicklyBuilt(type(eqx.Module)):  # type: ignore[misc]
    """Equinox's guards against misuse take longer than a price, and our own classes need none."""

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        if not is_built_in(cls):
            return super().__call__(*arguments, **options)
        if cls.__abstractmethods__:
            raise TypeError(f"{cls.__name__} is abstract: subclass it")
        draft = SimpleNamespace()
        terms: Any = object.__new__(cls)
        cls.__init__(draft, *arguments, **options)  # type: ignore[misc]
        vars(terms).update(vars(draft))
        terms._validate()
        return terms


def is_built_in(thing: Any) -> bool:
    """Whether a class or function is jaxtree's own."""
    return thing.__module__.startswith("jaxtree.")


class Terms(Module, metaclass=_QuicklyBuilt):
    """Numeric fields broadcast against each other like NumPy arrays, one trade per entry.

    `own_axes` names the fields whose last axes belong to a single trade, such as a list of dates,
    and says how many such axes each has. `paddings` says how to lengthen such a list, so that
    lists of many lengths can share one compiled program.
    """

    own_axes: ClassVar[dict[str, int]] = {}
    paddings: ClassVar[dict[str, Padding]] = {}

    def checks(self) -> Iterator[Check]:
        """The conditions for a valid trade. Known values raise; traced ones price as NaN."""
        yield from ()

    def __getitem__(self, index: Any) -> Self:
        """The trades that NumPy would pick from an array of the book's shape."""
        if not (shape := batch_shape(self)):
            raise InputError(f"this {type(self).__name__} is no book, and has nothing to index")
        places = np.unravel_index(np.arange(math.prod(shape)).reshape(shape)[index], shape)

        def picked(leaf: Any, field: Field) -> Any:
            return leaf[field.own_places(places)] if field.shape else leaf

        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, map(picked, leaves, fields(self)))

    def __check_init__(self) -> None:
        for name, value in list(vars(self).items()):  # a user's class keeps what it was given
            if holds_times(value):
                object.__setattr__(self, name, np.asarray(times_as_years(name, value)))
        for field in dataclasses.fields(self):
            if not field.metadata.get("static") and self._stands_for_array(field):
                object.__setattr__(self, field.name, _as_array(getattr(self, field.name)))
        self._validate()

    def _stands_for_array(self, field: dataclasses.Field) -> bool:
        """Whether it was given a list where it declares a number, or one trade's array."""
        declared = getattr(field.type, "__name__", str(field.type)).lower()
        is_number = declared in ("float", "int")
        is_array = field.name in self.own_axes and not declared.startswith(("list", "tuple", "seq"))
        return isinstance(getattr(self, field.name), list | tuple) and (is_number or is_array)

    def _validate(self) -> None:
        terms = self
        if not all(map(_is_one_number, vars(self).values())):
            leaves, structure = jax.tree.flatten(self)
            common_shape(fields_of(leaves, structure))
            terms = jax.tree.unflatten(structure, map(_on_host, leaves))
        enforce(terms.checks())

    def _shown(self) -> dict[str, Any]:
        given = super()._shown()
        right = given.get("right")
        # A contract of sensitivities has other numbers there.
        if isinstance(right, np.ndarray | np.generic) and (np.abs(right) == 1).all():
            given["right"] = np.where(np.greater(right, 0), "call", "put")
        return given


def _as_array(items: list[Any] | tuple[Any, ...]) -> Any:
    """What is not a list of numbers is left for `refuse_other_leaves`."""
    with suppress(TypeError, ValueError):
        return jnp.asarray(items, float) if is_traced(items) else np.asarray(items, float)
    return items


def refuse_other_leaves(leaves: list[Any], structure: Any) -> None:
    """Raise for a field that is no number, and is not declared static."""
    for leaf, field in zip(leaves, fields_of(leaves, structure), strict=True):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biuf":
            name, kind = field.name.rpartition(".")[2], type(leaf).__name__
            raise InputError(
                f"{name} is {leaf!r}, which is no number: declare it as "
                f"`{name}: {kind} = equinox.field(static=True)`"
            )


def _is_one_number(field: Any) -> bool:
    """Whether a field has nothing to broadcast or to fetch from a device."""
    if type(field) in (np.float64, type(None), str):
        return True
    return (
        is_built_in(type(field))
        and hasattr(field, "_validate")
        and all(map(_is_one_number, vars(field).values()))
    )


class Field(NamedTuple):
    """A leaf of a pytree of terms: its name, its axes that broadcast, and how to pad its list."""

    name: str
    shape: tuple[int, ...]
    padding: Padding | None

    def own_places(self, places: Sequence[Any]) -> tuple[Any, ...]:
        """Where the leaf holds the trades that have these places along the book's axes."""
        own = zip(places[len(places) - len(self.shape) :], self.shape, strict=True)
        return tuple(place % size for place, size in own)


def fields(tree: Any) -> list[Field]:
    """One entry for each leaf, in the order of `jax.tree.leaves`."""
    return fields_of(*jax.tree.flatten(tree))


def fields_of(leaves: list[Any], structure: Any) -> list[Field]:
    found = []
    for leaf, (name, own, padding) in zip(leaves, _places(structure), strict=True):
        shape = getattr(leaf, "shape", ())
        found.append(Field(name, shape[: max(len(shape) - own, 0)], padding))
    return found


@lru_cache(512)
def _places(structure: Any) -> list[tuple[str, int, Padding | None]]:
    """The name, the count of own axes and the padding of each leaf."""

    def walk(tree: Any, name: str, own: int, padding: Padding | None) -> Iterator[Any]:
        if dataclasses.is_dataclass(tree):
            axes, paddings = getattr(tree, "own_axes", {}), getattr(tree, "paddings", {})
            for key in (f.name for f in dataclasses.fields(tree) if not f.metadata.get("static")):
                path = f"{name}.{key}" if name else key
                yield from walk(getattr(tree, key), path, axes.get(key, 0), paddings.get(key))
        elif isinstance(tree, tuple | list):
            for item, key in zip(tree, getattr(tree, "_fields", [name] * len(tree)), strict=True):
                yield from walk(item, key, own, None)
        else:
            yield from ((name, own, padding) for _ in jax.tree.leaves(tree))

    return list(walk(structure.unflatten([0] * structure.num_leaves), "", 0, None))


def batch_shape(tree: Any) -> tuple[int, ...]:
    return common_shape(fields(tree))


def common_shape(found: list[Field]) -> tuple[int, ...]:
    shapes = {field.shape for field in found} - {()}
    if len(shapes) <= 1:
        return shapes.pop() if shapes else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{field.name} {field.shape}" for field in found if field.shape)
        raise InputError(
            f"shapes do not broadcast: {listed}. Give one value per trade, or add an axis "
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
    return jax.tree.map(_on_host, tree)


def _on_host(leaf: Any) -> Any:
    # NumPy compares scalars ten times as fast as arrays of no axes.
    if type(leaf) is np.ndarray:
        return leaf[()]
    return leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)[()]
