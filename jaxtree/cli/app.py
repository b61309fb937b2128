"""The commands, their help and their exit statuses. JAX is imported only once one runs."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxtree import __version__
from jaxtree.cli import flags
from jaxtree.cli.flags import flag
from jaxtree.core.checks import InputError, InputWarning, TableWarning
from jaxtree.io.messages import report
from jaxtree.io.output import ClosedPipe, Output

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
    warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")


@app.command()
def sweep(
    right: Annotated[str, flags.RIGHT],
    spot: Annotated[str, flags.SPOT],
    strikes: Annotated[str, flag("FIRST:LAST:COUNT, as in 70:130:61, or a list: 90,100,110.")],
    expiry: Annotated[str, flags.EXPIRY],
    rate: Annotated[str, flags.RATE],
    vol: Annotated[str, flags.VOL],
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    exercise: Annotated[str, flags.EXERCISE] = "european",
    exercise_times: Annotated[str | None, flag("A Bermudan's dates: 0.25,0.5,0.75.")] = None,
    desk_units: flags.DeskUnits = False,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    lattice: flags.LatticeName = "accurate",
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    stretch: flags.Stretch = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
) -> None:
    """Print prices and Greeks for a sweep of strikes."""
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.cli.sweep import run_sweep
    from jaxtree.tables.options import Timing

    fields = flags.given(
        right=right, exercise=exercise, exercise_times=exercise_times, expiry=expiry
    )
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    pricer = start(choose_lattice(lattice, steps, stretch, tolerance=tolerance), device, cores)
    clock = Timing.take(
        flags.given(as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar)
    ).clock()
    run_sweep(pricer, strikes, fields, clock, desk_units, Output(output, form), plot)


@app.command()
def price(
    file: flags.Book,
    greeks: Annotated[bool, flag("Add delta, gamma, vega, rho and theta.", "--greeks")] = False,
    desk_units: flags.DeskUnits = False,
    right: Annotated[str | None, flags.RIGHT] = None,
    exercise: Annotated[str | None, flags.EXERCISE] = None,
    spot: Annotated[str | None, flags.SPOT] = None,
    strike: Annotated[str | None, flag("The strike.", metavar="NUMBER")] = None,
    expiry: Annotated[str | None, flags.EXPIRY] = None,
    rate: Annotated[str | None, flags.RATE] = None,
    vol: Annotated[str | None, flags.VOL] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    market: Annotated[Path | None, flag("A market saved by `jaxtree calibrate`.")] = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    lattice: flags.LatticeName = "accurate",
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    stretch: flags.Stretch = None,
    memory_limit: Annotated[
        float, flag("The gigabytes that all the cores' trees may take; 4 if not given.")
    ] = 4,
    arithmetic: Annotated[
        str, flag("float64 (the default), float32, or fixed point as WORD.FRACTION bits: 32.20.")
    ] = "float64",
    rounding: Annotated[str | None, flag("truncate, half_up or half_even (the default).")] = None,
    overflow: Annotated[str | None, flag("saturate (the default) or wrap.")] = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    coordinator: Annotated[str | None, flag("HOST:PORT of process 0, to share the book.")] = None,
    processes: Annotated[int, flag("How many processes share it.")] = 1,
    process_id: Annotated[int, flag("Which this is, from 0. Only process 0 writes.")] = 0,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
) -> None:
    """Price a book, one trade per row. Flags fill the fields that a row leaves out.

    The exit status is 0 if every row was priced, 1 if some were not (the rest are still written)
    and 2 if the file or the flags could not be used.
    """
    from jaxtree.cli.results import write_results
    from jaxtree.cli.setup import choose_arithmetic, choose_lattice, start
    from jaxtree.tables.book import price_book

    fields = flags.given(right=right, exercise=exercise, strike=strike, expiry=expiry)
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    if coordinator is None and (processes, process_id) != (1, 0):
        raise InputError("--processes is given without --coordinator: give its HOST:PORT")
    results = Output(Path(os.devnull) if process_id else output, form)
    results.protect([file, market])
    pricer = start(
        choose_lattice(lattice, steps, stretch, memory_limit, tolerance),
        device,
        cores,
        choose_arithmetic(arithmetic, rounding, overflow),
        (coordinator, processes, process_id) if coordinator else None,
    )
    fields |= flags.given(
        as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar
    )
    fields |= flags.reading(encoding, decimal, day_first, sheet, columns) | pricer._asdict()
    priced = price_book(
        file, greeks=greeks, desk_units=desk_units, into="parts", market=market, **fields
    )
    raise typer.Exit(1 if write_results(priced, results) else 0)


@app.command()
def quantize(
    file: flags.Book,
    tolerance: Annotated[float, flag("The largest error to allow, against float64.", min=0)],
    lattice: Annotated[str, flag("A textbook lattice, as for `price`; crr if not given.")] = "crr",
    steps: Annotated[int, flag("Time steps; 500 if not given.")] = 500,
    cores: flags.Cores = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
    folder: Annotated[
        Path | None, flag("Write golden vectors for $readmemh here.", "--hex")
    ] = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
) -> None:
    """Find the narrowest fixed-point format that prices a book within a tolerance.

    The exit status is 1 if no format of up to 32 bits does.
    """
    from jaxtree.cli.quantize import run_quantize
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.book import open_book

    Output(output, form).protect([file])
    if plot:
        Output(plot, None).protect([file])
    pricer = start(choose_lattice(lattice, steps), None, cores)
    timing = flags.given(
        as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar
    )
    book = open_book(file, **timing, **flags.reading(encoding, decimal, day_first, sheet, columns))
    raise typer.Exit(
        0 if run_quantize(pricer, book, tolerance, Output(output, form), plot, folder) else 1
    )


@app.command()
def chain(
    files: flags.Chains,
    rate: Annotated[str | None, flags.RATE] = None,
    spot: flags.ChainSpots = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    dividends: flags.Dividends = None,
    div_yield: Annotated[
        str | None,
        flag(
            "Dividend yield or foreign rate; 0 if not given. Or implied: for each underlying, date "
            "and expiry, that at which call and put vols agree near the money.",
            metavar="NUMBER",
        ),
    ] = None,
    desk_units: flags.DeskUnits = False,
    exercise: flags.ChainExercise = None,
    expiry: flags.ChainExpiry = None,
    underlying: flags.Underlying = None,
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
) -> None:
    """Give the implied vols and Greeks of every contract in an option chain.

    A quote with no vol gets the reason as its status, and is no error. The files may hold many
    underlyings and dates; --as-of then selects one date.
    """
    from jaxtree.cli import plots
    from jaxtree.cli.chain import write_chain
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.chains.vols import chain_vols

    Output(output, form).protect(files)
    if plot:
        Output(plot, None).protect(files)
        plots.check(plot)
    pricer = start(choose_lattice("accurate", steps, tolerance=tolerance), device, cores)
    terms = flags.given(rate=rate, spot=spot, div_yield=div_yield, dividends=dividends)
    terms |= flags.given(exercise=exercise, expiry=expiry, underlying=underlying)
    terms |= flags.given(
        as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar
    )
    terms |= flags.reading(encoding, decimal, day_first, sheet, columns)
    vols = chain_vols(
        files,
        desk_units=desk_units,
        into="parts",
        lattice=pricer.lattice,
        mesh=pricer.mesh,
        **terms,
    )
    raise typer.Exit(1 if write_chain(vols, Output(output, form), plot) else 0)


@app.command()
def calibrate(
    files: flags.Chains,
    output: Annotated[Path, flag("The market file to write.", "--output", "-o")],
    rate: Annotated[str | None, flags.RATE] = None,
    spot: flags.ChainSpots = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    dividends: flags.Dividends = None,
    exercise: flags.ChainExercise = None,
    expiry: flags.ChainExpiry = None,
    underlying: flags.Underlying = None,
    min_days: Annotated[int, flag("The shortest expiry to fit; 14 if not given.")] = 14,
    max_days: Annotated[int, flag("The longest expiry to fit; 366 if not given.")] = 366,
    hold_out: Annotated[
        float, flag("The share of quotes to leave out, as a test.", min=0, max=0.9)
    ] = 0,
    smoothness: Annotated[
        float, flag("The penalty on a rough surface; 3 if not given.", min=0)
    ] = 3,
    iterations: Annotated[int, flag("The most iterations; 60 if not given.", min=1)] = 60,
    steps: flags.Steps = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    plot: flags.Plot = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
) -> None:
    """Fit a local vol surface and an implied yield to a chain's out-of-the-money quotes.

    `jaxtree price --market FILE` then prices any one-asset product on it.
    """
    from jaxtree.cli.calibrate import run_calibrate
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.chains.terms import ChainTerms
    from jaxtree.tables.surface import FitOptions

    for path in filter(None, (output, plot)):
        Output(path, None).protect(files)
    pricer = start(choose_lattice("accurate", steps), device, cores, graph=True)
    terms = flags.given(rate=rate, spot=spot, dividends=dividends)
    terms |= flags.given(exercise=exercise, expiry=expiry, underlying=underlying)
    terms |= flags.given(
        as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar
    )
    terms |= flags.reading(encoding, decimal, day_first, sheet, columns)
    fitting = FitOptions(min_days, max_days, hold_out, smoothness, iterations)
    raise typer.Exit(
        1 if run_calibrate(pricer, files, ChainTerms(**terms), fitting, output, plot) else 0
    )


def main() -> None:
    # Importing and tracing make many objects and little garbage; looking for it takes a second.
    gc.set_threshold(1_000_000, 50, 50)
    atexit.register(gc.freeze)
    # Unwinding, unlike being killed, removes a half-written file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal needs its own encoding, but a file or a pipe gets what --output would.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace", write_through=False)
    try:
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
            sys.stderr.flush()
            os._exit(int(leaving.code))
        raise
    except RuntimeError as error:
        if "--coordinator" not in " ".join(sys.argv):
            raise
        # A clean exit would wait for the process that is gone.
        report(f"error: the run across processes failed, or one of them died: {error}")
        os._exit(2)
