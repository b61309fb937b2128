"""The command line: flags, help and exit statuses."""

import atexit
import gc
import os
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtree.checks import InputError
from jaxtree.io.output import Format

app = typer.Typer(
    help="Price options on lattices, with Greeks by automatic differentiation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def flag(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, show_default=False, **settings)


RIGHT = flag("call or put.")
EXERCISE = flag("european (the default), american or bermudan.")
SPOT = flag("Today's price of the asset.")
EXPIRY = flag("Years from today, or a date with --as-of.")
RATE = flag("Continuously compounded: 0.05 for 5%.")
VOL = flag("Annual: 0.25 for 25%.")
DIV_YIELD = flag("Dividend yield or foreign rate; 0 if not given.")

AsOf = Annotated[datetime | None, flag("Today's date.", formats=["%Y-%m-%d"], metavar="YYYY-MM-DD")]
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
Form = Annotated[
    Format | None, flag("By default a table, or as --output's ending says.", "--format")
]
Output = Annotated[Path | None, flag("Write to this file.", "--output", "-o")]
Plot = Annotated[Path | None, flag("Draw the results into this file (.png, .svg or .pdf).")]


@app.command()
def sweep(
    right: Annotated[str, RIGHT],
    spot: Annotated[float, SPOT],
    strikes: Annotated[str, flag("FIRST:LAST:COUNT, as in 70:130:61, or a list: 90,100,110.")],
    expiry: Annotated[str, EXPIRY],
    rate: Annotated[float, RATE],
    vol: Annotated[float, VOL],
    div_yield: Annotated[float, DIV_YIELD] = 0.0,
    exercise: Annotated[str, EXERCISE] = "european",
    exercise_times: Annotated[str | None, flag("A Bermudan's dates: 0.25,0.5,0.75.")] = None,
    as_of: AsOf = None,
    lattice: LatticeName = "accurate",
    steps: Steps = None,
    stretch: Stretch = None,
    form: Form = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Print prices and Greeks for a sweep of strikes."""
    from jaxtree.cli.engine import start
    from jaxtree.cli.sweep import run_sweep

    terms = {"right": right, "exercise": exercise, "expiry": expiry, "times": exercise_times}
    market = {"spot": spot, "rate": rate, "vol": vol, "div_yield": div_yield}
    engine = start(lattice, steps, stretch)
    run_sweep(engine, strikes, terms, market, as_of and as_of.date(), form, output, plot)


@app.command()
def price(
    file: Annotated[Path, typer.Argument(help="A book of trades: CSV, JSON or JSON Lines.")],
    greeks: Annotated[bool, flag("Add delta, gamma, vega, rho and theta.", "--greeks")] = False,
    right: Annotated[str | None, RIGHT] = None,
    exercise: Annotated[str | None, EXERCISE] = None,
    spot: Annotated[float | None, SPOT] = None,
    strike: Annotated[float | None, flag("The strike.")] = None,
    expiry: Annotated[str | None, EXPIRY] = None,
    rate: Annotated[float | None, RATE] = None,
    vol: Annotated[float | None, VOL] = None,
    div_yield: Annotated[float | None, DIV_YIELD] = None,
    as_of: AsOf = None,
    lattice: LatticeName = "accurate",
    steps: Steps = None,
    stretch: Stretch = None,
    memory_limit: Annotated[
        float, flag("Refuse a tree that needs more gigabytes; 4 if not given.")
    ] = 4,
    form: Form = None,
    output: Output = None,
) -> None:
    """Price a book, one trade per row. Flags fill the fields that a row leaves out.

    The exit status is 0 if every row was priced, 1 if some were not (the rest are still written)
    and 2 if the file or the flags could not be used.
    """
    from jaxtree.cli.book import run_book
    from jaxtree.cli.engine import start

    given = {"right": right, "exercise": exercise, "spot": spot, "strike": strike, "expiry": expiry}
    given |= {"rate": rate, "vol": vol, "div_yield": div_yield}
    flags = {name: value for name, value in given.items() if value is not None}
    engine = start(lattice, steps, stretch, memory_limit)
    failures = run_book(engine, file, flags, as_of and as_of.date(), greeks, form, output)
    raise typer.Exit(1 if failures else 0)


def main() -> None:
    # Importing and tracing make many objects and little garbage; looking for it takes a second.
    gc.set_threshold(1_000_000, 50, 50)
    atexit.register(gc.freeze)
    try:
        app()
    except BrokenPipeError:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
