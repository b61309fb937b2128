"""Share the rows of a book among threads, in chunks short enough for Ctrl-C to be felt."""

import atexit
import math
import queue
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass

# What a chunk aims to take, and the least work that is worth starting threads for.
CHUNK_SECONDS, THREAD_SECONDS = 0.05, 0.0015


@dataclass
class Pace:
    """How long a row of one program took when it last ran."""

    seconds: float = math.inf


def is_brief(rows: int, pace: Pace) -> bool:
    return rows * pace.seconds < THREAD_SECONDS


def share_out(
    work: Callable[[slice], None],
    rows: int,
    capacity: int,
    workers: int,
    pace: Pace,
    least: int = 1,
) -> Generator[int, None, None]:
    """Call `work` on slices of the rows: of `capacity` at most, and but for the last of `least`.

    It yields how many rows are done, at least five times a second.

    XLA frees the interpreter's lock, so plain threads fill the cores. It cannot be interrupted,
    so slow work stays off the calling thread, and runs on daemons that do not hold up an exit as
    a `ThreadPoolExecutor`'s threads would.
    """
    if rows <= capacity and is_brief(rows, pace):
        yield _timed(work, slice(0, rows), pace)
        return
    workers = min(workers, -(-rows // least))
    lock, taken = threading.Lock(), 0
    finished: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()

    def next_chunk() -> slice | None:
        nonlocal taken
        with lock:
            # Chunks shrink towards the end, so that the workers finish together.
            share = max((rows - taken) / workers, THREAD_SECONDS / 2 / pace.seconds)
            size = max(math.ceil(min(CHUNK_SECONDS / pace.seconds, share, capacity)), least)
            first, taken = taken, min(taken + size, rows)
            return slice(first, taken) if first < rows else None

    def keep_working() -> None:
        try:
            while chunk := next_chunk():
                finished.put(_timed(work, chunk, pace))
        except BaseException as error:
            finished.put(error)

    if workers == 1 and least * pace.seconds < 2 * CHUNK_SECONDS:
        while chunk := next_chunk():
            _timed(work, chunk, pace)
            yield chunk.stop
        return
    try:
        for _ in range(workers):
            threading.Thread(target=keep_working, name="jaxtree", daemon=True).start()
        done = 0
        while done < rows:
            try:
                outcome = finished.get(timeout=0.2)
            except queue.Empty:
                outcome = 0
            if isinstance(outcome, BaseException):
                raise outcome
            done += outcome
            yield done
    finally:
        with lock:
            taken = rows


@atexit.register
def _let_chunks_end() -> None:
    """After Ctrl-C, a daemon that came back from XLA as Python shut down would abort it."""
    deadline = time.monotonic() + 1
    for thread in threading.enumerate():
        if thread.name == "jaxtree":
            thread.join(max(deadline - time.monotonic(), 0))


def _timed(work: Callable[[slice], None], chunk: slice, pace: Pace) -> int:
    begun, rows = time.perf_counter(), chunk.stop - chunk.start
    work(chunk)
    pace.seconds = max(time.perf_counter() - begun, 1e-6) / rows
    return rows
