"""Compile the measurement of a book, and for the command keep the result on disk."""

import hashlib
import os
import pickle
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh

from jaxtree.engine.kernel import xla_is_known
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.graph import Layout, measure_book, rows_at_once

Options = tuple[tuple[str, Any], ...]

# Wide vectors are a quarter faster where the CPU has them; the older emitters compile faster.
CPU_OPTIONS: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_use_fusion_emitters", False),
)
QUICK_COMPILE: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),  # splitting then costs more than it saves
)

_disk: "DiskCache | None" = None

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def run_compiled(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None,
    quick_compile: bool = False,
    batch: int | None = None,
) -> Any:
    """`quick_compile` halves the time to compile but makes a run ten times slower."""
    layout = Layout(mesh, batch or rows_at_once(book), quick_compile)
    # Only the outermost jit may have options, and a caller's jit traces even known values.
    if get_opaque_trace_state() != _UNTRACED:
        return _compiler()(measure, book, lattice, layout)
    options = CPU_OPTIONS + QUICK_COMPILE * quick_compile if xla_is_known() else ()
    if _disk is not None:
        return _disk.load(options, measure, book, lattice, layout)(book, lattice)
    return _compiler(options)(measure, book, lattice, layout)


@cache
def _compiler(options: Options = ()) -> Any:
    settings = dict(options) or None
    return jax.jit(measure_book, static_argnames=("measure", "layout"), compiler_options=settings)


def keep_on_disk(folder: Path | None) -> None:
    """Reuse compiled programs across processes. It suits built-in contracts only."""
    global _disk
    _disk = DiskCache(folder) if folder else None


class DiskCache:
    """JAX's own cache is looked up after tracing, which here takes longer than importing JAX.

    This one is keyed by what decides the trace. A file that cannot be read or written is a miss.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[str, Any] = {}

    def load(
        self, options: Options, measure: Measure, book: Trade, lattice: Lattice, layout: Layout
    ) -> Any:
        leaves, structure = jax.tree.flatten((book, lattice))
        name = getattr(measure, "__qualname__", None) or repr(measure)
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
        described = repr(
            (_environment(), options, name, str(structure), repr(lattice), shapes, layout)
        )
        key = hashlib.sha256(described.encode()).hexdigest()
        if key not in self.loaded:
            self.loaded[key] = self._read(key, book, lattice) or self._write(
                key, _compiler(options).lower(measure, book, lattice, layout).compile()
            )
        return self.loaded[key]

    def _read(self, key: str, book: Trade, lattice: Lattice) -> Any:
        try:
            # Like any cache of machine code, this trusts whoever can write to the folder.
            digest, _, payload = (self.folder / key).read_bytes().partition(b"\n")
            if digest != hashlib.sha256(payload).hexdigest().encode():
                return None
            code, outputs, devices = pickle.loads(payload)
            inputs = jax.tree.structure(((book, lattice), {}))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:devices]
            )
        except (OSError, pickle.UnpicklingError, RuntimeError, ValueError):
            return None

    def _write(self, key: str, compiled: Any) -> Any:
        with suppress(OSError):
            code, _, outputs = serialize_executable.serialize(compiled)
            devices = len(compiled.runtime_executable().local_devices())
            payload = pickle.dumps((code, outputs, devices))
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
                file.write(hashlib.sha256(payload).hexdigest().encode() + b"\n" + payload)
            os.replace(file.name, self.folder / key)
        return compiled


@cache
def _environment() -> tuple[Any, ...]:
    """Everything but the call itself that compiled code depends on."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    processor: Any = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.local_devices()[0].device_kind
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return source.hexdigest(), processor, settings, device, versions, xla_is_known()
