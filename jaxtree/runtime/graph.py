"""A whole book as one pure graph, for use under a caller's `jit`, `vmap` or `grad`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxtree.core.precision import usual_promotion
from jaxtree.core.terms import fields, refuse_other_leaves
from jaxtree.engine.forward_mode import Leaves, by_forward_mode
from jaxtree.engine.strategy import Runs
from jaxtree.engine.sweeps import Measure, measure_sweep
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime import forks
from jaxtree.runtime.batches import rows_that_fit
from jaxtree.runtime.platforms import by_platform
from jaxtree.runtime.rows import Rows
from jaxtree.runtime.user_code import explaining_fields, user_code


def run_traced(
    measure: Measure, book: Trade, lattice: Lattice, mesh: Mesh | None, batch: int | None
) -> Any:
    """Measure every trade. Results have the book's shape, and are NaN for an invalid trade."""
    leaves, structure = jax.tree.flatten((book, lattice))
    if user_code(structure).parts:
        refuse_other_leaves(leaves, structure)
    if mesh is not None:
        mesh = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    with user_code(structure) as version, explaining_fields(structure), usual_promotion():
        run = partial(measure_book, measure=measure, mesh=mesh, batch=batch, version=version)
        meshes = (jax.typeof(x).sharding.mesh for x in leaves if isinstance(x, Array))
        typed = next(
            (m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None
        )
        if typed is None:
            return run(book, lattice)
        # With explicit axes, every operation of the engine would have to state its sharding.
        with jax.sharding.use_abstract_mesh(typed):
            return jax.sharding.auto_axes(run, out_sharding=PartitionSpec())(book, lattice)


@partial(jax.jit, static_argnames=("measure", "mesh", "batch", "version"))
def measure_book(
    book: Trade,
    lattice: Lattice,
    measure: Measure,
    mesh: Mesh | None,
    batch: int | None,
    version: int,
) -> Any:
    """`version` is that of any user's code, and serves only to key JAX's cache of traces."""
    forks.refuse_if_forked()
    book = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), book)
    on_cpu, on_gpu = (partial(_measure_rows, measure, mesh, batch or x) for x in (1, None))
    # A user's code may close over a tracer, and so cannot be traced later.
    if batch or user_code(jax.tree.structure((book, lattice))).parts:
        return (on_cpu if jax.default_backend() == "cpu" else on_gpu)((book, lattice))
    return by_platform(on_cpu, on_gpu, (book, lattice))


def _measure_rows(
    measure: Measure, mesh: Mesh | None, batch: int | None, inputs: tuple[Trade, Lattice]
) -> Any:
    """With no `batch`, as many rows go side by side as memory allows."""
    book, lattice = inputs
    if batch != 1:
        # XLA would take seconds to fold each constant of the book, once for every row.
        book = jax.tree.map(lax.optimization_barrier, book).running(Runs.SIDE_BY_SIDE)
    leaves, structure = jax.tree.flatten(book)
    found = fields(book)
    rows = Rows.of(book, lattice, found)
    shared = [x.shape[len(field.shape) :] for x, field in zip(leaves, found, strict=True)]
    if math.prod(rows.shape) == 0:
        trade = jax.tree.unflatten(structure, map(jnp.ones, shared))
        like = jax.eval_shape(partial(measure_sweep, measure), trade, lattice)
        return jax.tree.map(lambda x: jnp.zeros(rows.shape + x.shape[1:]), like)

    varying = {
        i: rows.by_point(leaf) if rows.per_point[i] else rows.by_row(leaf, found[i].shape)
        for i, leaf in enumerate(leaves)
        if rows.per_point[i] or math.prod(found[i].shape) > 1
    }

    measure_row = _differentiable(measure, structure, lattice, rows)

    def one_row(row: dict[int, Array]) -> Any:
        return measure_row(
            *(row[i] if i in row else x.reshape(shared[i]) for i, x in enumerate(leaves))
        )

    first = {i: x[0] for i, x in varying.items()}
    if rows.count == 1:
        results = jax.tree.map(lambda x: x[None], one_row(first))
    else:
        batch = batch or rows_that_fit(one_row, first, lattice.memory_limit)
        results = _map_rows(one_row, varying, rows.count, mesh, batch)

    nan_if_bad = book.nan_unless_valid()
    results = jax.tree.map(
        lambda x: rows.restore(x) * nan_if_bad.reshape(nan_if_bad.shape + (1,) * (x.ndim - 2)),
        results,
    )
    if mesh is None or not mesh.is_multi_process:
        return results
    # Every process gets the whole result, and not only its own share.
    return lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))


def _differentiable(
    measure: Measure, structure: Any, lattice: Lattice, rows: Rows
) -> Callable[..., Any]:
    """From the leaves of one row to its results, in the quickest form that has every derivative."""

    def running(runs: Runs) -> Callable[..., Any]:
        def measure_row(*leaves: Array) -> Any:
            return measure_sweep(measure, structure.unflatten(leaves).running(runs), lattice)

        return measure_row

    counted, listed = running(Runs.COUNTED), running(Runs.LISTED)
    strategy = structure.unflatten([0.0] * structure.num_leaves).strategy
    counts = strategy.may_count and lattice.prefers_counted
    leaves = Leaves.of(structure, lattice, rows.per_point)
    if any(rows.per_point):
        in_turn = strategy.runs is not Runs.SIDE_BY_SIDE
        return by_forward_mode(counted if counts else listed, leaves, in_turn)
    # A user's code may close over a tracer, which a custom derivative would not see.
    if counts and not user_code(structure).parts:
        return by_forward_mode(counted, leaves, in_turn=True, reversible=listed)
    # Reverse mode then holds the slices of one row at a time.
    return listed if rows.count == 1 else jax.checkpoint(listed)


def _map_rows(
    one_row: Any, rows: dict[int, Array], count: int, mesh: Mesh | None, batch: int
) -> Any:
    """Batches go one after another, which bounds memory in reverse mode too."""

    def run(rows: dict[int, Array]) -> Any:
        if batch == 1:
            return lax.map(one_row, rows)
        length = len(next(iter(rows.values())))
        size = math.ceil(length / math.ceil(length / batch))
        batches = jax.tree.map(lambda x: _padded(x, size).reshape(-1, size, *x.shape[1:]), rows)
        results = lax.map(jax.vmap(one_row), batches)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], results)

    if mesh is None or mesh.size == 1:
        return run(rows)

    spec = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    results = sharded(jax.tree.map(lambda x: _padded(x, mesh.size), rows))
    return jax.tree.map(lambda x: x[:count], results)


def _padded(rows: Array, multiple: int) -> Array:
    return jnp.concatenate([rows, jnp.repeat(rows[-1:], -len(rows) % multiple, 0)])
