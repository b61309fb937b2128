"""The command line: flags, help and exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtree.checks import InputError
from jaxtree.cli.mistakes import read_flag
from jaxtree.io.cells import Notation
from jaxtree.io.output import Format, Output
from jaxtree.io.tables import ReadOptions, report

app = typer.Typer(
    help="Price options on lattices, with Greeks by automatic differentiation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def flag(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, show_default=False, **settings)


# Numbers are taken as text, to be read as the cells of a file are: 25% is as good as 0.25.
RIGHT = flag("call or put.")
EXERCISE = flag("european (the default), american or bermudan.")
SPOT = flag("Today's price of the asset.", metavar="NUMBER")
EXPIRY = flag("Years from today, or a date with --as-of.")
RATE = flag("Continuously compounded: 0.05 or 5%.", metavar="NUMBER")
VOL = flag("Annual: 0.25 or 25%.", metavar="NUMBER")
DIV_YIELD = flag("Dividend yield or foreign rate; 0 if not given.", metavar="NUMBER")

AsOf = Annotated[str | None, flag("Today's date.", metavar="DATE")]
LatticeName = Annotated[
    str,
    flag(
        "accurate (the default); binomial: crr, crr_exact_moments, jarrow_rudd, jarrow_rudd_equal, "
        "tian, additive, leisen_reimer; trinomial: boyle, two_half_steps; "
        "several assets: four_branch, simplex, mirrored_simplex.",
        "--lattice",
    ),
]
Steps = Annotated[
    int | None,
    flag(
        "Time steps. If not given: as many as accuracy needs, or 1,000 on a textbook lattice "
        "(200 for several assets)."
    ),
]
Stretch = Annotated[float | None, flag("The λ of the boyle lattice; √3 if not given.")]
Device = Annotated[str | None, flag("cpu or gpu; a GPU if JAX finds one.")]
Form = Annotated[
    Format | None, flag("By default a table, or as --output's ending says.", "--format")
]
OutputFile = Annotated[Path | None, flag("Write to this file.", "--output", "-o")]
Plot = Annotated[Path | None, flag("Draw the results into this file (.png, .svg or .pdf).")]

Book = Annotated[
    Path, typer.Argument(help="Trades as CSV, TSV, JSON, JSON Lines or xlsx; - for standard input.")
]
Encoding = Annotated[str | None, flag("The file's encoding, if it is found wrongly.")]
Decimal = Annotated[str | None, flag("The decimal mark, . or , if the file leaves it in doubt.")]
DayFirst = Annotated[bool | None, flag("How to read 03/04/2027.", "--day-first/--month-first")]
Sheet = Annotated[str | None, flag("The sheet of a workbook that has several.")]

Chains = Annotated[
    list[Path],
    typer.Argument(help="Quotes from Cboe, yfinance or OptionMetrics, or a plain table."),
]
Dividends = Annotated[
    list[str] | None,
    flag("An ex-date and its cash; repeat for each.", "--dividend", metavar="DATE:CASH"),
]
ChainExercise = Annotated[str, flag("american (the default) or european.")]


def _given(**flags: str | None) -> dict[str, str]:
    return {name: text for name, text in flags.items() if text is not None}


def _today(as_of: str | None, day_first: bool | None = None) -> date | None:
    return None if as_of is None else read_flag("as_of", as_of, Notation(day_first=day_first).date)


def _reading(
    encoding: str | None, decimal: str | None, day_first: bool | None, sheet: str | None
) -> ReadOptions:
    mark = {"point": ".", "dot": ".", "comma": ","}.get(decimal or "", decimal)
    if mark not in (None, ".", ","):
        raise InputError(f"--decimal is '{decimal}': give . or ,")
    return ReadOptions(encoding, mark, day_first, sheet)


@app.command()
def sweep(
    right: Annotated[str, RIGHT],
    spot: Annotated[str, SPOT],
    strikes: Annotated[str, flag("FIRST:LAST:COUNT, as in 70:130:61, or a list: 90,100,110.")],
    expiry: Annotated[str, EXPIRY],
    rate: Annotated[str, RATE],
    vol: Annotated[str, VOL],
    div_yield: Annotated[str | None, DIV_YIELD] = None,
    exercise: Annotated[str, EXERCISE] = "european",
    exercise_times: Annotated[str | None, flag("A Bermudan's dates: 0.25,0.5,0.75.")] = None,
    as_of: AsOf = None,
    lattice: LatticeName = "accurate",
    steps: Steps = None,
    stretch: Stretch = None,
    device: Device = None,
    form: Form = None,
    output: OutputFile = None,
    plot: Plot = None,
) -> None:
    """Print prices and Greeks for a sweep of strikes."""
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.cli.sweep import run_sweep

    flags = _given(right=right, exercise=exercise, exercise_times=exercise_times, expiry=expiry)
    flags |= _given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    engine = start(choose_lattice(lattice, steps, stretch), device)
    run_sweep(engine, strikes, flags, _today(as_of), Output(output, form), plot)


@app.command()
def price(
    file: Book,
    greeks: Annotated[bool, flag("Add delta, gamma, vega, rho and theta.", "--greeks")] = False,
    right: Annotated[str | None, RIGHT] = None,
    exercise: Annotated[str | None, EXERCISE] = None,
    spot: Annotated[str | None, SPOT] = None,
    strike: Annotated[str | None, flag("The strike.", metavar="NUMBER")] = None,
    expiry: Annotated[str | None, EXPIRY] = None,
    rate: Annotated[str | None, RATE] = None,
    vol: Annotated[str | None, VOL] = None,
    div_yield: Annotated[str | None, DIV_YIELD] = None,
    market: Annotated[Path | None, flag("A market saved by `jaxtree calibrate`.")] = None,
    as_of: AsOf = None,
    lattice: LatticeName = "accurate",
    steps: Steps = None,
    stretch: Stretch = None,
    memory_limit: Annotated[
        float, flag("Refuse a tree that needs more gigabytes; 4 if not given.")
    ] = 4,
    arithmetic: Annotated[
        str, flag("float64 (the default), float32, or fixed point as WORD.FRACTION bits: 32.20.")
    ] = "float64",
    rounding: Annotated[str | None, flag("truncate, half_up or half_even (the default).")] = None,
    overflow: Annotated[str | None, flag("saturate (the default) or wrap.")] = None,
    device: Device = None,
    coordinator: Annotated[str | None, flag("HOST:PORT of process 0, to share the book.")] = None,
    processes: Annotated[int, flag("How many processes share it.")] = 1,
    process_id: Annotated[int, flag("Which this is, from 0. Only process 0 writes.")] = 0,
    form: Form = None,
    output: OutputFile = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
) -> None:
    """Price a book, one trade per row. Flags fill the fields that a row leaves out.

    The exit status is 0 if every row was priced, 1 if some were not (the rest are still written)
    and 2 if the file or the flags could not be used.
    """
    from jaxtree.cli.book import open_book, run_book
    from jaxtree.cli.setup import choose_arithmetic, choose_lattice, start

    flags = _given(right=right, exercise=exercise, strike=strike, expiry=expiry)
    flags |= _given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    if coordinator is None and (processes, process_id) != (1, 0):
        raise InputError("--processes is given without --coordinator: give its HOST:PORT")
    results = Output(Path(os.devnull) if process_id else output, form)
    results.protect([file, market])
    engine = start(
        choose_lattice(lattice, steps, stretch, memory_limit),
        device,
        choose_arithmetic(arithmetic, rounding, overflow),
        (coordinator, processes, process_id) if coordinator else None,
    )
    book = open_book(
        file, _reading(encoding, decimal, day_first, sheet), flags, market, _today(as_of, day_first)
    )
    raise typer.Exit(1 if run_book(engine, book, greeks, results) else 0)


@app.command()
def quantize(
    file: Book,
    tolerance: Annotated[float, flag("The largest error to allow, against float64.", min=0)],
    lattice: Annotated[str, flag("A textbook lattice, as for `price`; crr if not given.")] = "crr",
    steps: Annotated[int, flag("Time steps; 500 if not given.")] = 500,
    as_of: AsOf = None,
    form: Form = None,
    output: OutputFile = None,
    plot: Plot = None,
    folder: Annotated[
        Path | None, flag("Write golden vectors for $readmemh here.", "--hex")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
) -> None:
    """Find the narrowest fixed-point format that prices a book within a tolerance.

    The exit status is 1 if no format of up to 32 bits does.
    """
    from jaxtree.cli.book import open_book
    from jaxtree.cli.quantize import run_quantize
    from jaxtree.cli.setup import choose_lattice, start

    for path in (output, plot):
        Output(path, form).protect([file])
    engine = start(choose_lattice(lattice, steps), None)
    book = open_book(
        file, _reading(encoding, decimal, day_first, sheet), {}, None, _today(as_of, day_first)
    )
    raise typer.Exit(
        0 if run_quantize(engine, book, tolerance, Output(output, form), plot, folder) else 1
    )


@app.command()
def chain(
    files: Chains,
    rate: Annotated[str, RATE],
    spot: Annotated[str | None, SPOT] = None,
    as_of: AsOf = None,
    dividends: Dividends = None,
    div_yield: Annotated[str, DIV_YIELD] = "0",
    exercise: ChainExercise = "american",
    steps: Steps = None,
    device: Device = None,
    form: Form = None,
    output: OutputFile = None,
    plot: Plot = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
) -> None:
    """Give the implied vols and Greeks of every contract in an option chain.

    A quote with no vol gets the reason as its status, and is no error.
    """
    from jaxtree.cli.chain import ChainFlags, load, run_chain
    from jaxtree.cli.setup import choose_lattice, start

    for path in (output, plot):
        Output(path, form).protect(files)
    engine = start(choose_lattice("accurate", steps), device)
    flags = ChainFlags(rate, spot, _today(as_of, day_first), div_yield, dividends or [], exercise)
    quoted = load(files, _reading(encoding, decimal, day_first, sheet), flags)
    raise typer.Exit(1 if run_chain(engine, quoted, Output(output, form), plot) else 0)


@app.command()
def calibrate(
    files: Chains,
    rate: Annotated[str, RATE],
    output: Annotated[Path, flag("The market file to write.", "--output", "-o")],
    spot: Annotated[str | None, SPOT] = None,
    as_of: AsOf = None,
    dividends: Dividends = None,
    exercise: ChainExercise = "american",
    min_days: Annotated[int, flag("The shortest expiry to fit; 14 if not given.")] = 14,
    max_days: Annotated[int, flag("The longest expiry to fit; 366 if not given.")] = 366,
    hold_out: Annotated[
        float, flag("The share of quotes to leave out, as a test.", min=0, max=0.9)
    ] = 0,
    smoothness: Annotated[
        float, flag("The penalty on a rough surface; 3 if not given.", min=0)
    ] = 3,
    iterations: Annotated[int, flag("The most iterations; 60 if not given.", min=1)] = 60,
    steps: Steps = None,
    device: Device = None,
    plot: Plot = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
) -> None:
    """Fit a local vol surface and an implied yield to a chain's out-of-the-money quotes.

    `jaxtree price --market FILE` then prices any one-asset product on it.
    """
    from jaxtree.cli.calibrate import FitFlags, run_calibrate
    from jaxtree.cli.chain import ChainFlags, load
    from jaxtree.cli.setup import choose_lattice, start

    for path in (output, plot):
        Output(path, None).protect(files)
    engine = start(choose_lattice("accurate", steps), device)
    flags = ChainFlags(rate, spot, _today(as_of, day_first), "0", dividends or [], exercise)
    quoted = load(files, _reading(encoding, decimal, day_first, sheet), flags)
    fitting = FitFlags(min_days, max_days, hold_out, smoothness, iterations)
    raise typer.Exit(1 if run_calibrate(engine, quoted, fitting, output, plot) else 0)


def main() -> None:
    # Importing and tracing make many objects and little garbage; looking for it takes a second.
    gc.set_threshold(1_000_000, 50, 50)
    atexit.register(gc.freeze)
    # Unwinding, unlike being killed, removes a half-written file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", write_through=False)
    try:
        app()
    except (InputError, OSError) as error:
        report(f"error: {error}")
        # Python would fail again when it flushes at exit.
        if isinstance(error, OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2)
    except RuntimeError as error:
        if "--coordinator" not in " ".join(sys.argv):
            raise
        # A clean exit would wait for the process that is gone.
        report(f"error: the run across processes failed, perhaps as one died: {error}")
        os._exit(2)
