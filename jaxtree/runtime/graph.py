"""Broadcast a book into rows, each of which is one trade or one sweep, and run them."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtree.contracts.base import Contract
from jaxtree.core.terms import batch_shape, fields
from jaxtree.engine.sweeps import Measure, measure_sweep
from jaxtree.engine.valuation import Trade, in_strike_units
from jaxtree.lattices.base import Lattice
from jaxtree.markets.market import Market


class Layout(NamedTuple):
    mesh: Mesh | None
    batch: int  # how many rows a device rolls back side by side
    quick_compile: bool = False  # a quick compilation matters more than a quick run


def is_heavy(book: Trade) -> bool:
    """Whether one trade's slices have a grid of states or of assets, and so are large already."""
    return type(book.contract).sized is not Contract.sized or not isinstance(book.market, Market)


def rows_at_once(book: Trade) -> int:
    """One row stays in a CPU's cache. A GPU needs many to be busy."""
    return 1 if jax.default_backend() == "cpu" or is_heavy(book) else 512


def measure_book(measure: Measure, book: Trade, lattice: Lattice, layout: Layout) -> Any:
    """Measure every trade of a book. Results have its broadcast shape, and are NaN if invalid."""
    book = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), book)
    leaves, structure = jax.tree.flatten(book)
    found = fields(book)
    shape = batch_shape(book)

    # Axes along which only the spot or the strike varies are points of one sweep.
    swept = {"market.spot"} if lattice.shares else set()
    if in_strike_units(book, lattice):
        swept.add("contract.strike")
    rows = np.broadcast_shapes((1,) * len(shape), *(f.shape for f in found if f.name not in swept))
    order = sorted(range(len(shape)), key=lambda axis: rows[axis] != shape[axis])
    row_count = math.prod(rows)
    own = [field.name in swept and math.prod(shape) != row_count for field in found]

    def as_rows(leaf: Array, batch: tuple[int, ...], per_point: bool) -> Array:
        if per_point:
            return jnp.broadcast_to(leaf, shape).transpose(order).reshape(row_count, -1)
        rest = leaf.shape[len(batch) :]
        if math.prod(batch) == 1:
            return leaf.reshape(rest)
        return jnp.broadcast_to(leaf, rows + rest).reshape(row_count, *rest)

    def one_row(varying: dict[int, Array]) -> Any:
        trade = jax.tree.unflatten(structure, [varying.get(i, x) for i, x in enumerate(arranged)])
        return measure_sweep(measure, trade, lattice, own, merge=not layout.quick_compile)

    if math.prod(shape) == 0:
        single = [jnp.ones(x.shape[len(f.shape) :]) for x, f in zip(leaves, found, strict=True)]
        trade = jax.tree.unflatten(structure, single)
        like = jax.eval_shape(partial(measure_sweep, measure, own=[], merge=False), trade, lattice)
        return jax.tree.map(lambda x: jnp.zeros(shape + x.shape[1:]), like)

    arranged = [as_rows(x, f.shape, p) for x, f, p in zip(leaves, found, own, strict=True)]
    varying = {i: x for i, x in enumerate(arranged) if own[i] or math.prod(found[i].shape) > 1}
    if row_count == 1:
        results = jax.tree.map(lambda x: x[None], one_row({i: x[0] for i, x in varying.items()}))
    else:
        results = _map_rows(one_row, varying, row_count, layout.mesh, layout.batch)

    checks = [check.holds for check in book.checks()]
    # Multiplying, unlike selecting, makes the derivatives of a bad row NaN as well.
    # XLA stores the result of a division, where it would repeat the checks for every result.
    sound = jnp.asarray(reduce(jnp.logical_and, checks), float)
    poison = sound / sound

    def restore(result: Array) -> Array:
        rest = result.shape[2:]
        result = result.reshape(*(shape[axis] for axis in order), *rest)
        result = result.transpose(*np.argsort(order), *range(len(shape), result.ndim))
        return result * poison.reshape(poison.shape + (1,) * len(rest))

    results = jax.tree.map(restore, results)
    if layout.mesh is None or not layout.mesh.is_multi_process:
        return results
    # Every process gets the whole result, and not only its own share.
    return lax.with_sharding_constraint(results, NamedSharding(layout.mesh, PartitionSpec()))


def _map_rows(
    one_row: Any, rows: dict[int, Array], count: int, mesh: Mesh | None, batch: int
) -> Any:
    """Batches go one after another, which bounds memory in reverse mode too."""

    def run(rows: dict[int, Array]) -> Any:
        if batch == 1:
            return lax.map(jax.checkpoint(one_row), rows)
        length = len(next(iter(rows.values())))
        size = min(batch, length)
        batches = jax.tree.map(lambda x: _padded(x, size).reshape(-1, size, *x.shape[1:]), rows)
        results = lax.map(jax.checkpoint(jax.vmap(one_row)), batches)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], results)

    if mesh is None or mesh.size == 1:
        return run(rows)

    spec = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    results = sharded(jax.tree.map(lambda x: _padded(x, mesh.size), rows))
    return jax.tree.map(lambda x: x[:count], results)


def _padded(rows: Array, multiple: int) -> Array:
    return jnp.concatenate([rows, jnp.repeat(rows[-1:], -len(rows) % multiple, 0)])
