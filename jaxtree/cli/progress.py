"""Progress on standard error: a bar on a terminal, and otherwise a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
