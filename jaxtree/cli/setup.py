"""Set JAX up for the command, and turn flags into a lattice."""

import os
import re
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.arithmetic.fixed_point import FixedPoint
from jaxtree.arithmetic.float32 import Float32
from jaxtree.cli.engine import Engine
from jaxtree.core.checks import InputError
from jaxtree.core.terms import single_choice
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.lattices.several_assets.simplex import FourBranch, Simplex
from jaxtree.lattices.textbook import binomial, trinomial
from jaxtree.runtime.compilation import keep_on_disk
from jaxtree.runtime.hosts import connect

SEVERAL_ASSETS = ("four_branch", "simplex", "mirrored_simplex")


def start(
    lattice: Lattice,
    device: str | None,
    arithmetic: Arithmetic | None = None,
    hosts: tuple[str, int, int] | None = None,
) -> Engine:
    """Switch on float64, one JAX device per core and the disk cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow lowering down
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.getenv("XLA_FLAGS", ""):
        jax.config.update("jax_num_cpu_devices", cores or 1)
    if device is not None:
        wanted = single_choice("--device", device.lower(), ("cpu", "gpu", "cuda"))
        jax.config.update("jax_platforms", "cpu" if wanted == "cpu" else "cuda")
    if hosts is None:
        keep_on_disk(_cache_folder())
    else:
        # Gloo prints to standard output, which must hold only results.
        sys.stdout = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115
        os.dup2(2, 1)
        connect(*hosts)
    try:
        devices = jax.devices()
    except (RuntimeError, AssertionError):
        raise InputError(
            f"--device is '{device}', but JAX finds no such device: a GPU needs an NVIDIA driver "
            'and pip install ".[cuda]" in the jaxtree folder'
        ) from None
    mesh = Mesh(np.array(devices), ("trades",)) if len(devices) > 1 else None
    return Engine(lattice, mesh, arithmetic or FLOAT64)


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


def _cache_folder() -> Path | None:
    if (chosen := os.getenv("JAXTREE_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxtree"


def choose_lattice(
    name: str, steps: int | None, stretch: float | None = None, gigabytes: float = 4
) -> Lattice:
    name, memory = name.lower().replace("-", "_"), gigabytes * 1e9
    single_choice(
        "--lattice", name, ("accurate", *binomial.SCHEMES, *trinomial.SCHEMES, *SEVERAL_ASSETS)
    )
    if stretch is not None and name != "boyle":
        raise InputError(f"--stretch is given, but {name} has none: use --lattice boyle")
    if name == "accurate":
        return Accurate(steps, memory)
    if name == "four_branch":
        return FourBranch(200 if steps is None else steps, memory)
    if name in SEVERAL_ASSETS:
        return Simplex(
            200 if steps is None else steps, mirror=name != "simplex", memory_limit=memory
        )
    if steps is None:
        steps = 1001 if name == "leisen_reimer" else 1000
    if name in binomial.SCHEMES:
        return binomial.Binomial(steps, name)
    return trinomial.Trinomial(steps, name, stretch)
