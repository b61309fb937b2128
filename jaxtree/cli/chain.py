"""`jaxtree chain`."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.results import write_results
from jaxtree.io.column import rows_by
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.tables.chains.snapshot import out_of_the_money
from jaxtree.tables.chains.vols import VOLS
from jaxtree.tables.results import Part, Parts

PLOTTED = ("strike", "forward", "bid", "years", *VOLS)


def write_chain(results: Parts, output: Output, plot: Path | None) -> int:
    """Return how many rows could not be read."""
    counts: Counter[str] = Counter()
    sessions: dict[tuple[str, str], None] = {}  # the first two underlyings or days
    shown: list[dict[str, Any]] = []

    def watch(part: Part) -> None:
        counts.update({name: len(x) for (name,), x in rows_by(part.cells["status"]).items()})
        for cells in zip(*part.columns.values(), strict=True) if plot else ():
            row = dict(zip(part.columns, cells, strict=True))
            key = row["underlying"], (row["date"] or "")[:10]
            if row["status"] == "ok" and len(sessions) < 2:
                sessions[key] = None
            if row["status"] == "ok" and key == next(iter(sessions)):
                shown.append(row)

    failed = write_results(results, output, watch)
    by_status = ", ".join(f"{count:,} {name}" for name, count in counts.most_common())
    report(f"{counts.total():,} contracts: {by_status}")
    if plot:
        title = " ".join(next(iter(sessions), ())).strip()
        if len(sessions) > 1:
            report(f"warning: the plot is of {title} alone: choose with --underlying and --as-of")
        _plot(plot, title, shown)
    return failed


def _plot(path: Path, title: str, rows: list[dict[str, Any]]) -> None:
    strike, forward, bid, years, *vols = (np.array([x[k] for x in rows], float) for k in PLOTTED)
    sign = np.array([1 if row["right"] == "call" else -1 for row in rows])
    outside = out_of_the_money(sign, strike, forward, bid, years)
    plots.smiles(path, title, *(x[outside] for x in (years, strike, sign, *vols)))
