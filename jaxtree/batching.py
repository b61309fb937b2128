"""Broadcast a book into rows, each of which is one trade or one sweep, and run them."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxtree.induction import Trade, in_strike_units
from jaxtree.lattices.base import Lattice
from jaxtree.sweeps import Measure, measure_sweep
from jaxtree.terms import batch_shape, fields


def measure_book(measure: Measure, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Any:
    """Measure every trade of a book. Results have its broadcast shape, and are NaN if invalid."""
    book = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), book)
    leaves, structure = jax.tree.flatten(book)
    layout = fields(book)
    shape = batch_shape(book)

    # Axes along which only the spot or the strike varies are points of one sweep.
    swept = {"market.spot"} if lattice.shares else set()
    if in_strike_units(book, lattice):
        swept.add("contract.strike")
    rows = np.broadcast_shapes((1,) * len(shape), *(f.shape for f in layout if f.name not in swept))
    order = sorted(range(len(shape)), key=lambda axis: rows[axis] != shape[axis])
    row_count = math.prod(rows)
    own = [field.name in swept and math.prod(shape) != row_count for field in layout]

    def as_rows(leaf: Array, batch: tuple[int, ...], per_point: bool) -> Array:
        if per_point:
            return jnp.broadcast_to(leaf, shape).transpose(order).reshape(row_count, -1)
        rest = leaf.shape[len(batch) :]
        if math.prod(batch) == 1:
            return leaf.reshape(rest)
        return jnp.broadcast_to(leaf, rows + rest).reshape(row_count, *rest)

    def one_row(varying: dict[int, Array]) -> Any:
        trade = jax.tree.unflatten(structure, [varying.get(i, x) for i, x in enumerate(arranged)])
        return measure_sweep(measure, trade, lattice, own)

    if math.prod(shape) == 0:
        single = [jnp.ones(x.shape[len(f.shape) :]) for x, f in zip(leaves, layout, strict=True)]
        trade = jax.tree.unflatten(structure, single)
        like = jax.eval_shape(partial(measure_sweep, measure, own=[]), trade, lattice)
        return jax.tree.map(lambda x: jnp.zeros(shape + x.shape[1:]), like)

    arranged = [as_rows(x, f.shape, p) for x, f, p in zip(leaves, layout, own, strict=True)]
    varying = {i: x for i, x in enumerate(arranged) if own[i] or math.prod(layout[i].shape) > 1}
    if row_count == 1:
        results = jax.tree.map(lambda x: x[None], one_row({i: x[0] for i, x in varying.items()}))
    else:
        results = _map_rows(one_row, varying, row_count, mesh)

    checks = [check.holds for check in book.checks()]
    # Multiplying, unlike selecting, makes the derivatives of a bad row NaN as well.
    poison = jnp.where(reduce(jnp.logical_and, checks), 1, jnp.nan)

    def restore(result: Array) -> Array:
        rest = result.shape[2:]
        result = result.reshape(*(shape[axis] for axis in order), *rest)
        result = result.transpose(*np.argsort(order), *range(len(shape), result.ndim))
        return result * poison.reshape(poison.shape + (1,) * len(rest))

    return jax.tree.map(restore, results)


def _map_rows(one_row: Any, rows: dict[int, Array], count: int, mesh: Mesh | None) -> Any:
    """One row at a time stays in the CPU's cache, and bounds memory in reverse mode too."""

    def run(rows: dict[int, Array]) -> Any:
        return lax.map(jax.checkpoint(one_row), rows)

    if mesh is None or mesh.size == 1:
        return run(rows)
    spare = -count % mesh.size
    padded = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], spare, 0)]), rows)
    spec = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return jax.tree.map(lambda x: x[:count], sharded(padded))
