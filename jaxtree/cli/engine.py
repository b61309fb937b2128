"""Set JAX up for the command, and price batches with it."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.checks import InputError
from jaxtree.compilation import keep_on_disk, run_compiled
from jaxtree.induction import Trade
from jaxtree.lattices import binomial, trinomial
from jaxtree.lattices.accurate import DEFAULT_STEPS, Accurate
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.simplex import FourBranch, Simplex
from jaxtree.market import Market
from jaxtree.pricing import DOUBTFUL, measure_price, relative_doubt
from jaxtree.sensitivities import MeasureGreeks
from jaxtree.terms import batch_shape, broadcast, single_choice

GREEKS = ("delta", "gamma", "vega", "rho", "theta")

# Unless steps are given, a price whose doubt is this share of the spot is redone with more.
REDO = 2e-5
REDO_FACTORS = (4, 16, 64)

SMALL_SWEEP = 128

SEVERAL_ASSETS = ("four_branch", "simplex", "mirrored_simplex")

Results = dict[str, np.ndarray]


@dataclass(frozen=True)
class Engine:
    lattice: Lattice
    mesh: Mesh | None

    def finer(self, book: Trade) -> list[Lattice]:
        automatic = isinstance(self.lattice, Accurate) and self.lattice.steps is None
        if not automatic or not isinstance(book.market, Market):
            return []
        return [Accurate(DEFAULT_STEPS * factor) for factor in REDO_FACTORS]

    def sweep(self, book: Trade) -> Results:
        """Prices and Greeks of a book whose strikes may share a rollback."""
        self.lattice.for_market(book.market)
        small = math.prod(batch_shape(book)) <= SMALL_SWEEP
        for lattice in (self.lattice, *self.finer(book)):
            mesh = None if lattice.shares else self.mesh
            # A small sweep takes milliseconds either way, but the user waits for the compiler.
            hurry = lattice is self.lattice and bool(self.finer(book)) and small
            results = jax.device_get(run_compiled(MeasureGreeks(), book, lattice, mesh, hurry))
            if not (relative_doubt(book, results) > REDO).any():
                break
        return results

    def rows(self, book: Trade, greeks: bool, batch: int, done: Callable[[int], None]) -> Results:
        """One result per row, in batches of one shape so that any number of rows compiles once."""
        book = broadcast(book, flat=True)
        results = self._batches(book, self.lattice.for_market(book.market), greeks, batch, done)
        for lattice in self.finer(book):
            (redo,) = np.nonzero(relative_doubt(book, results) > REDO)
            if len(redo):
                better = self._batches(pick(book, redo), lattice, greeks, 1, lambda _: None)
                for name, values in better.items():
                    results[name][redo] = values
        return results

    def _batches(
        self, book: Trade, lattice: Lattice, greeks: bool, size: int, done: Callable[[int], None]
    ) -> Results:
        """`size` rows go to each device at a time."""
        measure = MeasureGreeks() if greeks else measure_price
        count = len(book.contract.expiry)
        # A large slice has XLA use every core by itself, and one per device would fill the memory.
        mesh = self.mesh if getattr(book.market, "assets", 1) <= 3 else None
        size *= mesh.size if mesh else 1
        parts = []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            parts.append(run_compiled(measure, pick(book, rows), lattice, mesh))
            # Waiting for the batch before this one keeps the devices busy.
            jax.block_until_ready(parts[-2:-1])
            done(min(size, count - first))
        return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def pick(book: Trade, rows: np.ndarray) -> Trade:
    return jax.tree.map(lambda leaf: leaf[rows], book)


def doubt_messages(book: Trade, results: Results) -> dict[int, str]:
    return {
        int(row): f"the price may be off by up to {results['doubt'][row]:.2g}: raise --steps"
        for row in np.flatnonzero(relative_doubt(book, results) > DOUBTFUL)
    }


def start(lattice: str, steps: int | None, stretch: float | None, gigabytes: float = 4) -> Engine:
    """Switch on float64, one JAX device per core and the disk cache."""
    chosen = _lattice(lattice.lower().replace("-", "_"), steps, stretch, gigabytes * 1e9)
    jax.config.update("jax_enable_x64", True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if jax.config.jax_num_cpu_devices < 0 and "device_count" not in os.getenv("XLA_FLAGS", ""):  # type: ignore[attr-defined]
        jax.config.update("jax_num_cpu_devices", cores or 1)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow lowering down
    keep_on_disk(_cache_folder())
    devices = jax.devices()
    return Engine(chosen, Mesh(np.array(devices), ("trades",)) if len(devices) > 1 else None)


def _cache_folder() -> Path | None:
    if (chosen := os.getenv("JAXTREE_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxtree"


def _lattice(name: str, steps: int | None, stretch: float | None, memory: float) -> Lattice:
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
