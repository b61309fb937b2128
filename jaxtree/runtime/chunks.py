"""Run a book whose values are known: in chunks, on as many cores as its memory allows."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.core.checks import TooLarge
from jaxtree.core.precision import x64_is_on
from jaxtree.core.recent import Recent
from jaxtree.core.terms import refuse_other_leaves
from jaxtree.engine.sweeps import Measure, traits_of
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime import drafts, settings
from jaxtree.runtime.batches import is_quicker_on_host, known_batch
from jaxtree.runtime.devices import devices_for
from jaxtree.runtime.hosts import agree
from jaxtree.runtime.packing import Packing
from jaxtree.runtime.programs import (
    MOST_OF_USERS,
    MOST_OWN,
    Program,
    drafts_account,
    is_at_hand,
    program_for,
)
from jaxtree.runtime.progress import TRADES, Progress, count_trades
from jaxtree.runtime.rows import allows_room, is_heavy
from jaxtree.runtime.table_function import Signature
from jaxtree.runtime.user_code import user_code
from jaxtree.runtime.workers import Pace, is_brief, share_out
from jaxtree.runtime.xla_options import Options, cpu_options


class Request(NamedTuple):
    """All that a `Job` is settled from."""

    measure: Measure
    structure: Any  # of the book and the lattice
    shapes: tuple[tuple[int, ...], ...]  # of their leaves
    place: Any  # a mesh, a device or a platform, if one was chosen
    batch: int | None
    marked: int | None  # how many rows are to be run, where the program depends on that
    options: Options
    version: int = 0  # of any user's code
    draft: bool = False


_jobs: Recent[Request, "Job"] = Recent(MOST_OWN)
_jobs_of_users: Recent[Request, "Job"] = Recent(MOST_OF_USERS)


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
    request, leaves = _request(measure, book, lattice, mesh, batch, only)
    if (job := _jobs.get(request)) is not None and job.is_ready:
        return job.run(leaves, only)
    with user_code(request.structure) as version:
        job = _job(request._replace(version=version), leaves)
        return _drafted_or_not(job, lattice, leaves, only)


def signature_of(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Signature:
    """Of the optimised program that `run_known` would take."""
    return _job(*_request(measure, book, lattice, mesh, batch, None)).signature


def _request(
    measure: Measure,
    book: Trade,
    lattice: Lattice,
    mesh: Mesh | None,
    batch: int | None,
    only: np.ndarray | None,
) -> tuple[Request, list[Any]]:
    on_cpu = jax.default_backend() == "cpu"
    roomy = on_cpu and batch in (None, 1) and book.strategy.may_count and allows_room(book)
    leaves, structure = jax.tree.flatten((book, lattice.with_room() if roomy else lattice))
    shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
    # A GPU's program depends on how many rows it is given.
    marked = None if only is None or on_cpu else known_batch(int(only.sum()))
    place = mesh or jax.default_device.value
    return Request(measure, structure, shapes, place, batch, marked, cpu_options()), leaves


def _job(request: Request, leaves: list[Any]) -> "Job":
    jobs = _jobs
    if user_code(request.structure).parts:
        refuse_other_leaves(leaves, request.structure)
        jobs = _jobs_of_users
    return jobs.get(request) or jobs.setdefault(request, Job(request))


def _drafted_or_not(
    job: "Job", lattice: Lattice, leaves: list[Any], only: np.ndarray | None
) -> Any:
    optimises = settings.optimises()
    if optimises or not job.may_draft or is_at_hand(job.signature):
        return job.run(leaves, only)
    account = drafts_account(job.signature)
    passes, packing = traits_of(job.signature.measure).passes, job.packing
    each = drafts.row_seconds(*lattice.size(), packing.dates, packing.points, passes)
    foreseen = math.inf if job.is_heavy else each * len(packing.select(only))
    if optimises is None and not account.allows(foreseen, has_derivatives=passes > 1):
        return job.run(leaves, only)
    draft = _job(job.request._replace(draft=True, options=cpu_options(False)), leaves)
    draft.program  # noqa: B018  (compiling is not to be counted)
    begun = time.perf_counter()
    results = draft.run(leaves, only)
    account.charge(time.perf_counter() - begun)
    return results


class Job:
    """All that can be settled about a run from the shapes of its book.

    It is kept, since for one trade the settling would take longer than the pricing.
    """

    def __init__(self, request: Request) -> None:
        measure, structure, shapes, place, batch, marked, options, version, draft = request
        book, lattice = structure.unflatten(np.broadcast_to(1.0, shape) for shape in shapes)
        self.request, self.is_ready, self.is_heavy = request, False, is_heavy(book)
        self.code, self.memory_limit = user_code(structure), lattice.memory_limit
        # A user's class may count the entries of a list.
        pads = not any(isinstance(part, type) for part in self.code.parts)
        self.packing = Packing(structure, shapes, pads and traits_of(measure).takes_padding, draft)
        rows, private = min(self.packing.count, marked or self.packing.count), not self.code.parts
        small = batch is None and is_quicker_on_host(rows, self.is_heavy, settings.cores())
        self.devices = devices_for(place, private, small)
        self.processes = len({device.process_index for device in self.devices})
        self.on_cpu = self.devices[0].platform == "cpu"
        usual = 1 if self.on_cpu else known_batch(math.ceil(rows / len(self.devices)))
        self.signature = Signature(
            measure,
            structure,
            self.packing.shapes,
            batch or usual,
            self.devices,
            options if self.on_cpu else (),
            draft,
            version,
        )
        # Processes that share a book must all choose alike, which a clock would not ensure.
        self.may_draft = self.on_cpu and self.processes == 1

    @property
    def program(self) -> Program:
        if not self.is_ready:
            self._program, self.is_ready = self._settled_program(), True
        return self._program

    def _settled_program(self) -> Program:
        """Its batch is halved as often as memory needs, unless the user chose it."""
        signature = self.signature
        while self.request.batch is None and signature.batch > 1:
            if (excess := program_for(signature).memory / self.memory_limit) <= 1:
                break
            halvings = math.ceil(math.log2(excess))
            signature = signature._replace(batch=max(signature.batch >> halvings, 1))
        program = program_for(signature)
        if program.memory > self.memory_limit:
            remedy = f", or raise memory_limit from {self.memory_limit / 1e9:g} GB"
            raise _too_large(program, remedy)
        self.batch, self.capacity = signature.batch, signature.capacity
        alone = len(self.devices) == self.batch == 1
        self.fits_one_call = alone and 0 < self.packing.count <= self.capacity
        self.numbers = sum(map(math.prod, program.layout.shapes))
        return program

    def run(self, leaves: list[Any], only: np.ndarray | None) -> Any:
        packing, program = self.packing, self.program
        if only is None and self.fits_one_call and is_brief(packing.count, program.pace):
            # Sharing out so little would take longer than running it.
            found = self._measure(packing.whole(leaves, self.capacity))
            numbers = found[: packing.count, :, : packing.points].swapaxes(0, 1)
            numbers = numbers if packing.is_plain else numbers.copy()  # which can be written to
            count_trades(packing.sweep * packing.rows.count)
        else:
            numbers = np.full((self.numbers, packing.count, packing.points), np.nan)
            if packing.count:
                self._fill(numbers, leaves, only)
        return program.layout.structure.unflatten(packing.unpack(numbers, program.layout.shapes))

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
                raise _too_large(
                    self.program, " or cores, since the machine ran out of memory"
                ) from None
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


def _too_large(program: Program, remedy: str) -> TooLarge:
    needed = program.memory / 1e9
    return TooLarge(f"one trade needs {needed:.3g} GB of memory: use fewer steps{remedy}")
