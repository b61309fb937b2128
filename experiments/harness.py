"""What the benchmarks and studies share: settings, timing and tables."""

import argparse
import csv
import importlib
import os
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

import jaxtree as jt

ROOT = Path(__file__).parent.parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start() -> None:
    """Call before any computation: float64, and one JAX device per core."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CORES)


def _names(package: ModuleType) -> list[str]:
    return [found.name for found in pkgutil.iter_modules(package.__path__) if found.name[0] != "_"]


def parser(package: ModuleType, description: str) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.add_argument("names", nargs="*", help=f"any of {', '.join(_names(package))}; all if none")
    found.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    return found


def chosen(package: ModuleType, names: list[str]) -> Iterator[tuple[str, ModuleType]]:
    if unknown := set(names) - set(_names(package)):
        sys.exit(f"nothing is called {min(unknown)}: choose among {', '.join(_names(package))}")
    for name in names or _names(package):
        yield name, importlib.import_module(f"{package.__name__}.{name}")


def every_core() -> Mesh:
    return Mesh(np.array(jax.devices()), ("trades",))


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best warm run
    first: float  # the first run less that: mostly compilation


def race(*runs: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Time the runs in turn, round after round, so that noise falls on all of them alike."""

    def once(run: Callable[[], Any]) -> tuple[Any, float]:
        begun = time.perf_counter()
        result = jax.block_until_ready(run())
        return result, time.perf_counter() - begun

    firsts = [once(run) for run in runs]
    best = np.min([[once(run)[1] for run in runs] for _ in range(rounds)], axis=0)
    return [
        Timing(result, warm, max(first - warm, 0))
        for (result, first), warm in zip(firsts, best, strict=True)
    ]


def peak_memory(*arguments: str) -> tuple[float, int]:
    """Run Python on the arguments; return the seconds it took and its peak resident megabytes."""
    # A child's peak starts from its parent's, so a small process goes in between.
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    begun = time.perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-c", measure, *arguments])
    return time.perf_counter() - begun, int(kilobytes) // 1000


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def duration(seconds: float) -> str:
    unit, size = next(x for x in (("s", 1), ("ms", 1e-3), ("µs", 0.0)) if seconds >= x[1])
    return f"{float(f'{seconds / (size or 1e-6):.3g}'):g} {unit}"


COMPARISON = ("Work", "Peer", "Ours", "Error", "Peer's", "Error", "Ratio", "Target", "Compile")


def compare(
    work: str, peer: str, ours: Timing, theirs: Timing, exact: Any, target: float | None = None
) -> list[str]:
    """A row of `COMPARISON`, with times per option and RMS errors."""
    count, ratio = np.size(exact), theirs.seconds / ours.seconds
    goal = "" if target is None else f"≥ {target:g}x" + ("" if ratio >= target else ", **missed**")
    return [
        work,
        peer,
        duration(ours.seconds / count),
        f"{rms(np.asarray(ours.result) - exact):.1e}",
        duration(theirs.seconds / count),
        f"{rms(np.asarray(theirs.result) - exact):.1e}",
        f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2g}x",
        goal,
        f"{ours.first:.1f} s",
    ]


def standard_book(rows: int | None = None) -> tuple[jt.Vanilla, jt.Market, np.ndarray]:
    """256 random American puts, and their prices from QuantLib's high-precision QdFp engine."""
    with open(ROOT / "tests/data/standard_book.csv") as file:
        records = list(csv.DictReader(file))[:rows]

    def column(name: str) -> np.ndarray:
        return np.array([float(record[name]) for record in records])

    puts = jt.Vanilla("put", column("strike"), column("expiry"), "american")
    market = jt.Market(*map(column, ("spot", "rate", "vol", "div_yield")))
    return puts, market, column("ref_price")
