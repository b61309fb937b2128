"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxtree.core.checks import InputError
from jaxtree.io.output import Format


def flag(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, show_default=False, **settings)


# Numbers are taken as text, to be read as the cells of a file are: 25% is as good as 0.25.
RIGHT = flag("call or put.")
EXERCISE = flag("european (the default), american or bermudan.")
SPOT = flag("Today's price of the asset.", metavar="NUMBER")
EXPIRY = flag("Years from today, or a date or timestamp with --as-of.")
RATE = flag(
    "Continuously compounded: 0.05 or 5%; or a curve of zero rates: 3m:4%,1y:4.2%.",
    metavar="NUMBER",
)
VOL = flag("Annual: 0.25 or 25%.", metavar="NUMBER")
DIV_YIELD = flag("Dividend yield or foreign rate; 0 if not given.", metavar="NUMBER")

Strike = Annotated[str | None, flag("The strike.", metavar="NUMBER")]
ExerciseTimes = Annotated[str | None, flag("A Bermudan's dates: 0.25,0.5,0.75.")]
BookSpots = Annotated[
    list[str] | None,
    flag("Today's price of the asset; or repeat it for each.", metavar="[TICKER=]NUMBER"),
]
Implied = Annotated[
    bool, flag("Price each row that has a mark at the vol that gives it.", "--implied")
]
MemoryLimit = Annotated[
    float, flag("The gigabytes that all the cores' trees may take; 4 if not given.")
]
Overflow = Annotated[str | None, flag("saturate (the default) or wrap.")]

AsOf = Annotated[
    str | None,
    flag("Today's date, which means the close, or a timestamp: 2027-03-19T10:30.", metavar="DATE"),
]
DayCount = Annotated[
    str | None,
    flag(
        "actual/365 (the default), actual/360, or business: variance then accrues on the 252 "
        "trading days of a year, and interest on every day."
    ),
]
ExpiryTime = Annotated[
    str | None,
    flag(
        "The time of day that a date stands for, and the exchange's zone: 16:15, or "
        "'15:30 Asia/Kolkata'. 16:00 in New York if not given.",
        metavar="TIME",
    ),
]
Calendar = Annotated[str | None, flag("The exchange whose business days count; XNYS if not given.")]
DeskUnits = Annotated[
    bool,
    flag(
        "Give vega and rho per point (0.01), and theta per day of the day count. Without it they "
        "are per 1.00 and per year. Delta and gamma are always per 1 of the spot.",
        "--desk-units",
    ),
]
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
    Path,
    typer.Argument(
        help="Trades as CSV, TSV, JSON, JSON Lines, xlsx or Parquet; - for standard input."
    ),
]
Encoding = Annotated[str | None, flag("The file's encoding, if it is found wrongly.")]
Decimal = Annotated[str | None, flag("The decimal mark, . or , if the file leaves it in doubt.")]
DayFirst = Annotated[bool | None, flag("How to read 03/04/2027.", "--day-first/--month-first")]
Sheet = Annotated[
    str | None, flag("The sheet of a workbook, or the file in a zip, that has several.")
]
Columns = Annotated[
    list[str] | None,
    flag(
        "The column that holds a field; repeat for each. With no header, the field is not read.",
        "--column",
        metavar="FIELD=HEADER",
    ),
]
StrikesIn = Annotated[
    str | None,
    flag("whole, hundredths or thousandths. By default the prices and the spot show it."),
]
PricesIn = Annotated[
    str | None, flag("money, or coin: shares of the underlying. By default the prices show it.")
]
BookExercise = Annotated[
    str | None,
    flag("For rows that do not say. By default european, or as a listed symbol implies."),
]

DividendModel = Annotated[
    str | None,
    flag("spot (the default), or escrowed: the vol is that of the spot less its dividends."),
]
UnderlyingType = Annotated[
    str | None,
    flag("spot (the default), or futures: the price does not drift, and rho holds it fixed."),
]
Model = Annotated[
    str | None, flag("lognormal (the default), or normal, for futures: the vol is money.")
]
SavedMarket = Annotated[
    Path | None, flag("A market saved by `jaxtree calibrate` or `jaxtree surface`.")
]
MarketFile = Annotated[Path, flag("The market file to write.", "--output", "-o")]
DeltaType = Annotated[
    str | None,
    flag(
        "For vols by delta: spot (the default) or forward, with -premium-adjusted after it if so."
    ),
]

Chains = Annotated[
    list[Path],
    typer.Argument(help="Quotes as a vendor gives them, or a plain table."),
]
Dividends = Annotated[
    list[str] | None,
    flag("An ex-date and its cash; repeat for each.", "--dividend", metavar="[TICKER=]DATE:CASH"),
]
ChainSpots = Annotated[
    list[str] | None,
    flag(
        "The price of the underlying, in place of the file's; repeat for each. Or implied, to take "
        "it from put-call parity.",
        "--spot",
        metavar="[TICKER=]NUMBER",
    ),
]
ChainExercise = Annotated[
    str | None,
    flag("american or european, for rows that do not say. By default only indexes are European."),
]
ChainExpiry = Annotated[str | None, flag("The expiry, if the file has none.", metavar="DATE")]
Underlying = Annotated[str | None, flag("Take only this underlying.", metavar="TICKER")]


def given(**flags: Any) -> dict[str, Any]:
    return {name: text for name, text in flags.items() if text is not None}


def timing(
    as_of: str | None, day_count: str | None, expiry_time: str | None, calendar: str | None
) -> dict[str, Any]:
    return given(as_of=as_of, day_count=day_count, expiry_time=expiry_time, calendar=calendar)


def reading(
    encoding: str | None,
    decimal: str | None,
    day_first: bool | None,
    sheet: str | None,
    columns: list[str] | None,
) -> dict[str, Any]:
    """As the options of `price_book` and `chain_vols`."""
    if faulty := [text for text in columns or () if "=" not in text]:
        raise InputError(f"--column is '{faulty[0]}': give FIELD=HEADER, as in strike=K")
    pairs = (text.split("=", 1) for text in columns or ())
    return {
        "encoding": encoding,
        "decimal": {"point": ".", "dot": ".", "comma": ","}.get(decimal or "", decimal),
        "day_first": day_first,
        "sheet": sheet,
        "columns": {field.strip().lower().replace("-", "_"): header for field, header in pairs},
    }
