"""`jaxtree risk`."""

from pathlib import Path

from jaxtree.cli import plots
from jaxtree.cli.results import write_results
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.tables.results import Part, Parts


def write_risk(results: Parts, output: Output, plot: Path | None) -> int:
    """Return how many positions could not be priced."""
    parts: list[Part] = []
    failed = write_results(results, output, parts.append)
    if plot:
        columns = parts[0].columns
        rows = [
            dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)
        ]
        if left_out := plots.scenarios(plot, [x for x in rows if x.get("level") != "position"]):
            report(f"warning: the plot lacks {left_out:,} panels: give fewer underlyings or days")
    return failed
