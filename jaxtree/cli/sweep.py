"""`jaxtree sweep`."""

import json
from datetime import date
from pathlib import Path

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.engine import GREEKS, Engine, error_messages
from jaxtree.cli.progress import progress
from jaxtree.core.checks import InputError
from jaxtree.io.cells import Notation
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.measures.price import raise_on_failure
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.products import FIELDS, PRODUCTS

MAX_STRIKES = 10_000_000


def run_sweep(
    engine: Engine,
    strike_range: str,
    flags: dict[str, str],
    as_of: date | None,
    output: Output,
    plot: Path | None,
) -> None:
    notation, strikes = Notation(as_of, "?"), parse_strikes(strike_range)
    if times := flags.get("exercise_times"):
        flags["exercise_times"] = times if "[" in times else json.dumps(times.split(","))
    given = {n: read_flag(n, text, getattr(notation, FIELDS[n])) for n, text in flags.items()}
    book = PRODUCTS["vanilla"].build(given | {"strike": strikes})
    output.protect([])
    if plot:
        plots.check(plot)

    with progress(""):
        results = engine.sweep(book)
    raise_on_failure(book, engine.lattice, results["price"])
    for row, message in error_messages(book, results).items():
        report(f"warning: at strike {strikes[row]:g} {message}")
    columns = {"strike": strikes} | {name: results[name] for name in ("price", *GREEKS)}
    output.write(list(columns), [[column.tolist() for column in columns.values()]])
    if plot:
        numbers = ", ".join(f"{name} {x:g}" for name, x in given.items() if isinstance(x, float))
        plots.sweep(plot, columns, f"{given['exercise'].capitalize()} {given['right']}s: {numbers}")


def parse_strikes(text: str) -> np.ndarray:
    try:
        if ":" not in text:
            return np.array([float(part) for part in text.split(",")])
        first, last, count = text.split(":")
        if 1 + (float(first) != float(last)) <= int(count) <= MAX_STRIKES:
            # Rounding drops the stray last digit of a step such as 0.1.
            return np.array(
                [float(f"{k:.15g}") for k in np.linspace(float(first), float(last), int(count))]
            )
    except ValueError:
        pass
    raise InputError(
        f"--strikes is '{text}': give FIRST:LAST:COUNT with a count from 2 to {MAX_STRIKES:,}, "
        "as in 70:130:61, or a list such as 90,100,110"
    )
