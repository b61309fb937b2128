"""Progress on standard error: a bar on a terminal, and otherwise a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxtree.io.messages import report

QUIET_SECONDS = 5.0


@contextmanager
def progress(what: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how many more of `what` are done."""
    if sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        counter = bars.TextColumn("{task.completed:,.0f} " + what) if what else "working"
        columns = bars.SpinnerColumn(), counter, bars.BarColumn(), bars.TimeElapsedColumn()
        # Results that go to the same terminal are printed above the bar.
        with bars.Progress(
            *columns,
            console=Console(stderr=True, soft_wrap=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar:
            task = bar.add_task(what, total=total)
            yield lambda count: bar.advance(task, count)
        return

    done, reported = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, reported
        done += count
        if time.monotonic() - reported > QUIET_SECONDS:
            print(f"{done:,}{f' of {total:,}' if total else ''} {what}", file=sys.stderr)
            reported = time.monotonic()

    yield advance


class Reporter:
    """Prints the first few failures and warnings, and counts the rest."""

    SHOWN = 10

    def __init__(self) -> None:
        self.counts = {"error": 0, "warning": 0}

    def _note(self, kind: str, message: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= self.SHOWN:
            report(f"{kind}: {message}")

    def failure(self, message: str) -> None:
        self._note("error", message)

    def warning(self, message: str) -> None:
        self._note("warning", message)

    def finish(self) -> int:
        """Return how many rows failed."""
        for kind, count in self.counts.items():
            if count > self.SHOWN:
                report(f"{count:,} rows have {kind}s in all")
        return self.counts["error"]
