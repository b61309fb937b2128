"""Set JAX up for the command, and turn flags into a lattice."""

import os
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.arithmetic.fixed_point import FixedPoint
from jaxtree.arithmetic.float32 import Float32
from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.lattices.named import NAMES, SEVERAL_ASSETS, lattice_named, steps_near
from jaxtree.runtime import settings
from jaxtree.runtime.hosts import connect
from jaxtree.runtime.settings import configure
from jaxtree.tables.pricer import Pricer


def start(
    lattice: Lattice,
    device: str | None,
    cores: int | None,
    arithmetic: Arithmetic = FLOAT64,
    hosts: tuple[str, int, int] | None = None,
) -> Pricer:
    configure(cores=cores)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if hosts and not chosen:
        jax.config.update("jax_num_cpu_devices", settings.cores())
    if device is not None:
        wanted = single_choice("--device", device, ("cpu", "gpu", "cuda"))
        jax.config.update("jax_platforms", "cpu" if wanted == "cpu" else "cuda")
    if hosts is not None:
        # Gloo prints to standard output, which must hold only results.
        sys.stdout = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115
        os.dup2(2, 1)
        connect(*hosts)
    try:
        devices = jax.devices()
    except (RuntimeError, AssertionError):
        if not (asked := device or os.getenv("JAX_PLATFORMS")):
            raise
        raise InputError(
            f"{'--device' if device else 'JAX_PLATFORMS'} is '{asked}', but JAX finds no such "
            'device: a GPU needs an NVIDIA driver and pip install ".[cuda]" in the jaxtree folder'
        ) from None
    mesh = Mesh(np.array(devices), ("trades",)) if len(devices) > 1 else None
    return Pricer(lattice, arithmetic, mesh)


def choose_arithmetic(name: str, rounding: str | None, overflow: str | None) -> Arithmetic:
    if bits := re.fullmatch(r"(\d+)\.(\d+)", name):
        rounding = (rounding or "half_even").replace("-", "_")
        return FixedPoint(int(bits[1]), int(bits[2]), rounding, overflow or "saturate")
    if name not in ("float64", "float32") or rounding or overflow:
        raise InputError(
            f"--arithmetic is '{name}': give float64, float32, or WORD.FRACTION bits such as "
            "32.20, which alone takes --rounding and --overflow"
        )
    return Float32() if name == "float32" else FLOAT64


def choose_lattice(
    name: str,
    steps: int | None,
    stretch: float | None = None,
    gigabytes: float = 4,
    tolerance: float | None = None,
) -> Lattice:
    name, memory = name.lower().replace("-", "_"), gigabytes * 1e9
    single_choice("--lattice", name, NAMES)
    if stretch is not None and name != "boyle":
        raise InputError(f"--stretch is given, but {name} has none: use --lattice boyle")
    if name == "accurate":
        return Accurate(steps, memory, tolerance=tolerance)
    if tolerance is not None:
        raise InputError(
            f"--tolerance is given, but {name} has no estimate of its error: leave out --lattice"
        )
    if steps is None:
        steps = 200 if name in SEVERAL_ASSETS else steps_near(name, 1000)
    return lattice_named(name, steps, stretch, memory)
