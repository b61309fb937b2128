"""Compiled programs that measure a table of rows, however many of them are filled."""

import math
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtree.core.garbage import collection_paused
from jaxtree.core.precision import sharding_on
from jaxtree.engine.kernel import as_one_kernel
from jaxtree.engine.sweeps import Measure, measure_sweep
from jaxtree.runtime import disk_cache, settings
from jaxtree.runtime.progress import announcing
from jaxtree.runtime.user_code import user_code
from jaxtree.runtime.workers import Pace
from jaxtree.runtime.xla_options import UNOPTIMISED, Options, cpu_options

# A table holds this many rows for each device, or fewer if that would be more numbers.
MOST_ROWS, MOST_NUMBERS = 64, 8448

_compiling = threading.RLock()
_functions: dict[Any, Any] = {}


class Signature(NamedTuple):
    """All that tells one program from another. The length of the book is not part of it."""

    measure: Measure
    structure: Any  # of the trade and the lattice
    shapes: tuple[tuple[int, ...], ...]  # of the leaves of one row
    batch: int
    devices: tuple[Any, ...]
    options: Options
    version: int  # of any user's code

    @property
    def columns(self) -> int:
        return 1 + sum(map(math.prod, self.shapes))

    @property
    def capacity(self) -> int:
        batches = max(min(MOST_ROWS, MOST_NUMBERS // self.columns) // self.batch, 1)
        return batches * self.batch * len(self.devices)


@dataclass
class Program:
    """`run` takes a table of rows to an array of (rows, numbers in a result, points)."""

    run: Any
    structure: Any  # of the results
    shapes: list[tuple[int, ...]]  # of each result at one point
    memory: int  # the bytes that one device needs to work in
    pace: Pace = field(default_factory=Pace)


def program_for(signature: Signature) -> Program:
    # The lock has threads that want the same program compile it once.
    with _compiling, collection_paused():
        return _load_or_compile(signature)


@lru_cache(256)
def _load_or_compile(signature: Signature) -> Program:
    users = user_code(signature.structure)
    # Nothing could name a user's code so surely that another process may rely on the name.
    if users.parts or len(signature.devices) > 1:
        return Program(*_compile(signature))
    measure = getattr(signature.measure, "__qualname__", signature.measure)
    described = signature._replace(measure=measure, structure=users.description, devices=())
    return Program(*_kept_on_disk(described, signature.devices[0], partial(_compile, signature)))


def _kept_on_disk(described: Any, device: Any, compile_it: Callable[[], Any]) -> tuple[Any, ...]:
    """`compile_it` gives an executable, and then anything to keep with it."""
    if (folder := settings.cache_folder()) is None:
        return compile_it()
    name = disk_cache.entry_name(described, device)
    with suppress(Exception):
        if (payload := disk_cache.read(folder, name)) is not None:
            (code, inputs, outputs), *rest = pickle.loads(payload)
            load = serialize_executable.deserialize_and_load
            return load(code, inputs, outputs, device.client, [device]), *rest
    run, *rest = compile_it()
    with suppress(Exception):
        disk_cache.write(folder, name, pickle.dumps((serialize_executable.serialize(run), *rest)))
    return run, *rest


def call_compiled(function: Callable[..., Any], name: Any, *arguments: Any) -> np.ndarray:
    """One of our own functions of known arrays, compiled once and kept on disk under `name`."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves, device = [np.asarray(leaf, float) for leaf in leaves], jax.local_devices()[0]
    key = name, structure, tuple(leaf.shape for leaf in leaves), cpu_options()

    @announcing("compiling")
    def compile_it() -> tuple[Any]:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        with jax.disable_jit(False), jax.set_mesh(None), _without_stack_traces():
            options = dict(cpu_options()) if device.platform == "cpu" else None
            return (flat.lower(*leaves).compile(options),)

    with jax.enable_x64():
        with _compiling:
            if key not in _functions:
                described = name, user_code(structure).description, *key[2:]
                _functions[key] = _kept_on_disk(described, device, compile_it)[0]
        return np.asarray(_functions[key](*leaves))


@contextmanager
def _without_stack_traces() -> Iterator[None]:
    """Noting Python's stack for each operation slows compiling down, and swells the program."""
    setting = "jax_traceback_in_locations_limit"
    frames = jax.config.values[setting]
    jax.config.update(setting, 0)
    try:
        yield
    finally:
        jax.config.update(setting, frames)


@announcing("compiling")
def _compile(signature: Signature) -> tuple[Any, ...]:
    """The fields of a `Program`."""
    devices, batch = signature.devices, signature.batch
    results: list[Any] = []
    ends = np.cumsum([1, *map(math.prod, signature.shapes)]).tolist()
    merge = UNOPTIMISED[0] not in signature.options

    def measure_row(row: Array) -> Array:
        pieces = zip(ends[:-1], ends[1:], signature.shapes, strict=True)
        trade, lattice = signature.structure.unflatten(row[a:b].reshape(s) for a, b, s in pieces)
        alone = batch == 1 and devices[0].platform == "cpu"
        lattice = lattice.in_forward_mode() if alone else lattice.in_gpu_layout()
        found = measure_sweep(signature.measure, trade, lattice, merge)
        leaves, structure = jax.tree.flatten(found)
        # Terms that were changed as pytrees have not checked themselves.
        sound = trade.nan_unless_valid()
        results[:] = structure, [leaf.shape[1:] for leaf in leaves]
        return jnp.concatenate([leaf.reshape(len(leaf), -1).T * sound for leaf in leaves])

    def measure_table(table: Array) -> Array:
        batches = table if batch == 1 else table.reshape(-1, batch, signature.columns)
        # Traced once here, for both its shape and the loop.
        measure = jax.jit(measure_row if batch == 1 else jax.vmap(measure_row))
        like = measure.eval_shape(batches[0])

        def fill(k: Array, found: Array) -> Array:
            rows = lax.dynamic_index_in_dim(batches, k, keepdims=False)
            return lax.dynamic_update_index_in_dim(found, measure(rows), k, 0)

        filled = table[::batch, 0].sum().astype(int)
        blank = jnp.zeros((len(batches), *like.shape))
        loop = partial(lax.fori_loop, 0, filled, fill, blank)
        found = as_one_kernel(loop) if merge else loop()
        return found.reshape(len(table), *like.shape[-2:])

    def measure_on_mesh(table: Array) -> Array:
        """Rows are dealt to the devices in turn, so that a short table is shared evenly."""
        spec = PartitionSpec(None, "trades")
        found = jax.shard_map(
            lambda dealt: measure_table(dealt[:, 0])[:, None],
            mesh=mesh,
            in_specs=spec,
            out_specs=spec,
            check_vma=False,
        )(table.reshape(-1, len(devices), signature.columns))
        return found.reshape(len(table), *found.shape[2:])

    mesh, many = Mesh(np.array(devices), ("trades",)), len(devices) > 1
    whole = NamedSharding(mesh, PartitionSpec()) if many else sharding_on(devices[0])
    function = jax.jit(
        measure_on_mesh if many else measure_table, in_shardings=whole, out_shardings=whole
    )
    with jax.enable_x64(), jax.disable_jit(False), jax.set_mesh(None), _without_stack_traces():
        table = jax.ShapeDtypeStruct((signature.capacity, signature.columns), float)
        compiled = function.lower(table).compile(dict(signature.options))
    structure, shapes = results
    memory = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    return compiled, structure, shapes, memory
