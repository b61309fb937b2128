"""The command, and its exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from functools import lru_cache
from typing import Annotated

import typer

from jaxtree import __version__
from jaxtree.cli.flags import flag
from jaxtree.cli.quote_commands import calibrate, chain, surface
from jaxtree.cli.research_commands import converge, tree
from jaxtree.cli.trade_commands import compile_ahead, price, quantize, risk, sweep
from jaxtree.core.checks import InputError, InputWarning, TableWarning
from jaxtree.io.messages import report
from jaxtree.io.output import ClosedPipe
from jaxtree.io.unpacking import remove_copies
from jaxtree.runtime.one_job import one_job

app = typer.Typer(
    help="Price options on lattices, with Greeks by automatic differentiation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxtree {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        flag("Show the version and exit.", "--version", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    # A book's rows and the flags have warnings of their own, which name the cell.
    warnings.simplefilter("ignore", InputWarning)
    warnings.simplefilter("always", TableWarning)
    warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))


@lru_cache(1024)
def _warn_once(message: str) -> None:
    report(f"warning: {message}")


for command in (sweep, price, risk, tree, converge, quantize, chain, calibrate, surface):
    app.command()(command)
app.command("compile")(compile_ahead)


def main() -> None:
    # Importing and tracing make many objects and little garbage; looking for it takes a second.
    gc.set_threshold(1_000_000, 50, 50)
    atexit.register(gc.freeze)
    atexit.register(_flush_messages)
    # Unwinding, unlike being killed, removes a half-written file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal needs its own encoding, but a file or a pipe gets what --output would.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace", write_through=False)
    try:
        with one_job():
            app()
    except (InputError, OSError, ClosedPipe) as error:
        # Python would fail again when it flushes at exit.
        if not isinstance(error, InputError) and sys.stdout is not None:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, ClosedPipe):
            sys.exit(141)  # as a shell reports SIGPIPE
        report(f"error: {error}")
        sys.exit(2)
    except MemoryError:
        report("error: the machine ran out of memory: use fewer steps, or a smaller file")
        sys.exit(2)
    except SystemExit as leaving:
        # Interrupted, so wait neither for a trade that is still running nor for other processes.
        if leaving.code in (130, 143):
            _exit_at_once(int(leaving.code))
        raise
    except RuntimeError as error:
        if "--coordinator" not in " ".join(sys.argv):
            raise
        # A clean exit would wait for the process that is gone.
        report(f"error: the run across processes failed, or one of them died: {error}")
        _exit_at_once(2)


def _exit_at_once(status: int) -> None:
    remove_copies()
    _flush_messages()
    os._exit(status)


def _flush_messages() -> None:
    """If they cannot be written, Python's own last try would change the exit status."""
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
