"""`jaxtree chain`."""

from collections import Counter
from pathlib import Path

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.reporter import Reporter
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.runtime.progress import TRADES, Progress
from jaxtree.tables.chain import Quoted, out_of_the_money, vols_and_greeks
from jaxtree.tables.pricer import Pricer


def run_chain(pricer: Pricer, chain: Quoted, output: Output, plot: Path | None) -> int:
    """Write the vols and Greeks; return how many rows could not be read."""
    if plot:
        plots.check(plot)
    with Progress(TRADES, log=True):
        columns = vols_and_greeks(chain, pricer)
    reporter = Reporter()
    for quote in chain.quotes:
        if quote.fault:
            reporter.failure(f"{quote.source}: {quote.fault}")
    output.write(list(columns), [list(columns.values())])
    counts = ", ".join(f"{n:,} {name}" for name, n in Counter(columns["status"]).most_common())
    report(f"{len(chain.quotes):,} contracts: {counts}")
    if plot:
        mid, bid, ask = (np.array(columns[f"{x}_vol"], float) for x in ("implied", "bid", "ask"))
        plots.smiles(plot, chain, out_of_the_money(chain), mid, bid, ask)
    return reporter.finish()
