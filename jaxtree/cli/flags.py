"""The flags that several commands share."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtree.core.checks import InputError
from jaxtree.io.cells import Notation
from jaxtree.io.output import Format
from jaxtree.io.tables import ReadOptions
from jaxtree.tables.mistakes import read_flag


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
Tolerance = Annotated[
    float | None,
    flag(
        "The error allowed, as a share of the spot; 1e-5 for one asset if not given. "
        "A trade gets the steps that it needs, or a warning."
    ),
]
Stretch = Annotated[float | None, flag("The λ of the boyle lattice; √3 if not given.")]
Device = Annotated[str | None, flag("cpu or gpu; a GPU if JAX finds one.")]
Cores = Annotated[int | None, flag("The most cores to use; all if not given.", min=1)]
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


def given(**flags: str | None) -> dict[str, str]:
    return {name: text for name, text in flags.items() if text is not None}


def today(as_of: str | None, day_first: bool | None = None) -> date | None:
    return None if as_of is None else read_flag("as_of", as_of, Notation(day_first=day_first).date)


def reading(
    encoding: str | None, decimal: str | None, day_first: bool | None, sheet: str | None
) -> ReadOptions:
    mark = {"point": ".", "dot": ".", "comma": ","}.get(decimal or "", decimal)
    if mark not in (None, ".", ","):
        raise InputError(f"--decimal is '{decimal}': give . or ,")
    return ReadOptions(encoding, mark, day_first, sheet)
