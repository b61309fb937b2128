"""Run a book whose values are known: in chunks, on as many cores as its memory allows."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.core.checks import TooLarge
from jaxtree.core.precision import x64_is_on
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime import settings
from jaxtree.runtime.batches import is_quicker_on_host, known_batch
from jaxtree.runtime.devices import devices_for
from jaxtree.runtime.hosts import agree
from jaxtree.runtime.packing import Packing
from jaxtree.runtime.programs import Signature, program_for
from jaxtree.runtime.progress import TRADES, Progress, count_trades
from jaxtree.runtime.rows import is_heavy
from jaxtree.runtime.user_code import user_code
from jaxtree.runtime.workers import Pace, is_brief, share_out
from jaxtree.runtime.xla_options import Options, cpu_options


def run_known(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None = None,
    batch: int | None = None,
    only: np.ndarray | None = None,
) -> Any:
    """Measure the trades that `only` marks, or all, into NumPy arrays of the book's shape.

    An invalid trade is NaN, and so may be one that is not marked.
    """
    leaves, structure = jax.tree.flatten((book, lattice))
    shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
    place = mesh or jax.default_device.value
    # A GPU's program depends on how many rows it is given.
    marked = (
        None if only is None or jax.default_backend() == "cpu" else known_batch(int(only.sum()))
    )
    settled = measure, structure, shapes, place, batch, marked, cpu_options()
    if not (code := user_code(structure)).parts:
        return _job(*settled, 0).run(leaves, only)
    with code as version:
        return _job(*settled, version).run(leaves, only)


class Job:
    """All that can be settled about a run from the shapes of its book.

    It is kept, since for one trade the settling would take longer than the pricing.
    """

    def __init__(
        self,
        measure: Measure,
        structure: Any,
        shapes: tuple[tuple[int, ...], ...],
        place: Any,
        batch: int | None,
        marked: int | None,
        options: Options,
        version: int,
    ) -> None:
        book, lattice = structure.unflatten([0.0] * len(shapes))
        self.code, self.memory_limit = user_code(structure), lattice.memory_limit
        # A user's class may count the entries of a list.
        pads = not any(isinstance(part, type) for part in self.code.parts)
        self.packing = Packing(structure, shapes, pads)
        rows, private = min(self.packing.count, marked or self.packing.count), not self.code.parts
        small = batch is None and is_quicker_on_host(rows, is_heavy(book), settings.cores())
        self.devices = devices_for(place, private, small)
        self.processes = len({device.process_index for device in self.devices})
        self.on_cpu = self.devices[0].platform == "cpu"
        usual = 1 if self.on_cpu else known_batch(math.ceil(rows / len(self.devices)))
        signature = Signature(
            measure,
            structure,
            self.packing.shapes,
            batch or usual,
            self.devices,
            options if self.on_cpu else (),
            version,
        )
        signature = signature if batch else _within_memory(signature, self.memory_limit)
        self.batch, self.capacity = signature.batch, signature.capacity
        self.program = program_for(signature)
        alone = len(self.devices) == self.batch == 1
        self.fits_one_call = alone and 0 < self.packing.count <= self.capacity
        self.numbers = sum(map(math.prod, self.program.shapes))
        if self.program.memory > self.memory_limit:
            raise self._too_large(f", or raise memory_limit from {self.memory_limit / 1e9:g} GB")

    def run(self, leaves: list[Any], only: np.ndarray | None) -> Any:
        packing, program = self.packing, self.program
        if only is None and self.fits_one_call and is_brief(packing.count, program.pace):
            # Sharing out so little would take longer than running it.
            found = self._measure(packing.whole(leaves, self.capacity))
            numbers = found[: packing.count, :, : packing.points].swapaxes(0, 1).copy()
            count_trades(packing.sweep * packing.rows.count)
        else:
            numbers = np.full((self.numbers, packing.count, packing.points), np.nan)
            if packing.count:
                self._fill(numbers, leaves, only)
        return program.structure.unflatten(packing.unpack(numbers, program.shapes))

    def _fill(self, numbers: np.ndarray, leaves: list[Any], only: np.ndarray | None) -> None:
        chosen, table = self.packing.select(only), self.packing.tables(leaves, self.capacity)

        def work(chunk: slice) -> None:
            filled = rows = chosen[chunk]
            if self.batch > 1:  # empty rows beside filled ones could keep their loops running
                filled = np.pad(rows, (0, -len(rows) % (self.batch * len(self.devices))), "edge")
            found = self._measure(table(filled))[: len(rows), :, : self.packing.points]
            numbers[:, chunk if only is None else rows] = found.swapaxes(0, 1)

        self._share(work, len(chosen), whole=only is None)

    def _measure(self, table: np.ndarray) -> np.ndarray:
        if self.processes > 1:
            agree(table.tobytes() + repr(self.code.description).encode())
        try:
            if x64_is_on():
                return np.asarray(self.program.run(table))
            with jax.enable_x64():
                return np.asarray(self.program.run(table))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower():
                raise self._too_large(" or cores, since the machine ran out of memory") from None
            raise

    def _share(self, work: Callable[[slice], None], count: int, whole: bool) -> None:
        packing, pace, capacity = self.packing, self.program.pace, self.capacity
        least, workers = self.batch, 1
        affordable = int(min(self.memory_limit / max(self.program.memory, 1), 1e6))
        if len(self.devices) > 1:
            if self.on_cpu and affordable * self.processes < len(self.devices):
                capacity = affordable * self.processes
            # Every process must cut the same chunks, so their size cannot depend on the clock.
            least, pace = capacity, Pace()
        elif self.on_cpu and not is_brief(count, pace):
            workers = min(settings.cores(), affordable)
        total = packing.trades_in(count)
        with (
            Progress(TRADES if whole else "trades repriced", total) as progress,
            closing(share_out(work, count, capacity, workers, pace, least)) as running,
        ):
            for done in running:
                progress.reach(packing.trades_in(done))

    def _too_large(self, remedy: str) -> TooLarge:
        needed = self.program.memory / 1e9
        return TooLarge(f"one trade needs {needed:.3g} GB of memory: use fewer steps{remedy}")


def _within_memory(signature: Signature, limit: float) -> Signature:
    """With its batch halved as often as needed."""
    while signature.batch > 1 and (excess := program_for(signature).memory / limit) > 1:
        halvings = math.ceil(math.log2(excess))
        signature = signature._replace(batch=max(signature.batch >> halvings, 1))
    return signature


_job = lru_cache(256)(Job)
