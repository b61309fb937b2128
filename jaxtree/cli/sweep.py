"""`jaxtree sweep`."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.one_trade import fields_of_flags
from jaxtree.cli.reporter import Reporter
from jaxtree.core.alerts import held
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.io.output import Output
from jaxtree.io.ranges import read_range
from jaxtree.measures.greeks import GREEKS, greeks
from jaxtree.reading.timing import Timing
from jaxtree.runtime.progress import TRADES, Progress
from jaxtree.tables.pricer import Pricer, accuracy_messages
from jaxtree.tables.products import build_trade

# Beyond this it is writing the rows that takes the time. Python has no limit.
MAX_STRIKES = 1_000_000


def run_sweep(
    pricer: Pricer,
    strike_range: str,
    flags: dict[str, str],
    timing: Timing,
    desk_units: bool,
    output: Output,
    plot: Path | None,
) -> None:
    given, strikes = fields_of_flags(flags, timing), parse_strikes(strike_range)
    with timing.clock() or nullcontext():
        book = build_trade("vanilla", given | {"strike": strikes})[0]
    output.protect([], plot)
    plots.check(plot)

    with Progress(TRADES, len(strikes), log=True), held(AccuracyWarning) as caught:
        found = greeks(book.contract, book.market, pricer.lattice, mesh=pricer.mesh)
    if desk_units:
        found = found.in_desk_units(timing.days_in_year)
    results = found.to_dict()
    reporter = Reporter()
    for warning in caught:
        if warning.errors is None or warning.greek_errors is None:
            reporter.warning(str(warning))
            continue
        for row, text in accuracy_messages(warning.errors, warning.greek_errors).items():
            reporter.warning(f"at strike {strikes[row]:g} {text}")
    reporter.finish()
    columns = {"strike": strikes} | {name: results[name] for name in ("price", *GREEKS)}
    output.write(list(columns), [[column.tolist() for column in columns.values()]])
    if plot:
        numbers = ", ".join(f"{name} {x:g}" for name, x in given.items() if isinstance(x, float))
        plots.sweep(plot, columns, f"{given['exercise'].capitalize()} {given['right']}s: {numbers}")


def parse_strikes(text: str) -> np.ndarray:
    try:
        return np.array(read_range(text, float, MAX_STRIKES))
    except ValueError:
        raise InputError(
            f"--strikes is '{text}': give FIRST:LAST:COUNT with a count from 2 to {MAX_STRIKES:,}, "
            "as in 70:130:61, or a list such as 90,100,110"
        ) from None
