"""`jaxtree chain`: implied vols and Greeks of downloaded quotes."""

from collections import Counter
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.engine import GREEKS, Engine
from jaxtree.cli.progress import Reporter, progress
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.implied_vol import OK, STATUSES
from jaxtree.tables.chain import Quoted, implied_vols, out_of_the_money


def run_chain(engine: Engine, chain: Quoted, output: Output, plot: Path | None) -> int:
    """Write the vols and Greeks; return how many rows could not be read."""
    if plot:
        plots.check(plot)
    quotes, count, reporter = chain.quotes, len(chain.quotes), Reporter()
    with progress("vols and Greeks", 4 * count) as done:
        (mid, codes), (bid, _), (ask, _) = (
            implied_vols(engine, chain, x, done) for x in (chain.mid, chain.bid, chain.ask)
        )
        numbers = {"mid": chain.mid, "implied_vol": mid, "bid_vol": bid, "ask_vol": ask}
        numbers |= {name: np.full(count, np.nan) for name in GREEKS}
        if len(rows := np.flatnonzero(codes == OK)):
            found = engine.measure(MeasureGreeks(), chain.book(rows, mid[rows]), done)
            for name in GREEKS:
                numbers[name][rows] = found[name]

    status = [
        "invalid" if quote.fault else STATUSES[code]
        for quote, code in zip(quotes, codes, strict=True)
    ]
    for quote in quotes:
        if quote.fault:
            reporter.failure(f"{quote.source}: {quote.fault}")
    columns: dict[str, list[Any]] = {
        name: [getattr(q, name) for q in quotes]
        for name in ("symbol", "right", "strike", "expiry", "bid", "ask")
    }
    columns["expiry"] = [x.isoformat() if isinstance(x, date) else x for x in columns["expiry"]]
    columns["years"] = [
        None if q.fault else x for q, x in zip(quotes, chain.contracts.expiry.tolist(), strict=True)
    ]
    columns |= {
        name: [None if x != x else x for x in values.tolist()] for name, values in numbers.items()
    }
    crossed = chain.bid > chain.ask
    columns |= {
        "status": status,
        "message": [
            q.fault or "the bid is above the ask" * bool(x)
            for q, x in zip(quotes, crossed, strict=True)
        ],
    }
    output.write(list(columns), [list(columns.values())])
    report(
        f"{count:,} contracts: "
        + ", ".join(f"{n:,} {name}" for name, n in Counter(status).most_common())
    )
    if plot:
        plots.smiles(plot, chain, out_of_the_money(chain), mid, bid, ask)
    return reporter.finish()
