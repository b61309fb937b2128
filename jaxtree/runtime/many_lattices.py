"""The slow and general way to run a batch of lattices: one after another, each as if alone."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core.terms import Numbers, batch_shape, fields, is_traced
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice

Results = TypeVar("Results")


def run_each_lattice(run: Callable[[Trade, Lattice], Results], book: Trade) -> Results:
    """The book is cut along the axes of its `lattice` alone, so that sweeps stay whole."""
    axes = len(batch_shape(book))

    def results_of(part: Trade) -> Results:
        assert part.lattice is not None
        shape = batch_shape(part.lattice)
        for axis in (axis for axis in range(-len(shape), 0) if shape[axis] > 1):
            found = [results_of(_cut(part, axis, place)) for place in range(shape[axis])]
            return _joined(found, axes + axis)
        lattice = jax.tree.map(lambda leaf: leaf.reshape(()), part.lattice).singled_out()
        trades = part._replace(lattice=None)
        results = run(trades, lattice.for_market(trades.market).without_tolerance())
        missing = (None,) * (axes - len(batch_shape(trades)))
        return jax.tree.map(lambda result: result[missing], results)

    return results_of(book)


def _cut(book: Trade, axis: int, place: int) -> Trade:
    """One entry along an axis of the batch, which is counted from the last and keeps its place."""
    leaves, structure = jax.tree.flatten(book)
    for index, field in enumerate(fields(book)):
        if len(field.shape) >= -axis and field.shape[axis] > 1:
            before = (slice(None),) * (len(field.shape) + axis)
            leaves[index] = leaves[index][(*before, slice(place, place + 1))]
    return jax.tree.unflatten(structure, leaves)


def _joined(parts: list[Results], axis: int) -> Results:
    def join(*results: Numbers) -> Numbers:
        return (jnp if is_traced(results) else np).concatenate(results, axis)

    return jax.tree.map(join, *parts)
