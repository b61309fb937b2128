"""`jaxtree sweep`."""

import sys
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.checks import InputError
from jaxtree.cli import plots
from jaxtree.cli.engine import GREEKS, Engine, doubt_messages
from jaxtree.cli.progress import progress
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.induction import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.output import Format, destination, format_for, write
from jaxtree.market import Market
from jaxtree.pricing import raise_on_failure

MAX_STRIKES = 10_000_000


def run_sweep(
    engine: Engine,
    strike_range: str,
    terms: dict[str, Any],
    market: dict[str, float],
    as_of: date | None,
    form: Format | None,
    output: Path | None,
    plot: Path | None,
) -> None:
    notation = Notation(as_of)

    def time(flag: str, text: str) -> float:
        try:
            return notation.time(text)
        except ValueError as remedy:
            raise InputError(f"{flag} has '{text}': {remedy}") from None

    strikes = parse_strikes(strike_range)
    times = terms["times"] and [time("--exercise-times", t) for t in terms["times"].split(",")]
    right, exercise = notation.name(terms["right"]), notation.name(terms["exercise"])
    contract = Vanilla(right, strikes, time("--expiry", terms["expiry"]), exercise, times)
    book = Trade(contract, Market(**market))
    if plot:
        plots.check(plot)

    with destination(output) as stream:
        with progress(""):
            results = engine.sweep(book)
        raise_on_failure(book, engine.lattice, results["price"])
        for row, message in doubt_messages(book, results).items():
            print(f"warning: at strike {strikes[row]:g} {message}", file=sys.stderr)
        columns = {"strike": strikes} | {name: results[name] for name in ("price", *GREEKS)}
        chunk = [column.tolist() for column in columns.values()]
        write(stream, form or format_for(output), list(columns), [chunk])
    if plot:
        title = f"{exercise.capitalize()} {right}s, expiry {float(contract.expiry):g}, "
        plots.sweep(plot, columns, title + ", ".join(f"{k} {v:g}" for k, v in market.items()))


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
