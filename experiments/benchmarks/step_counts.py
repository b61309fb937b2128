"""A price for each of many step counts"""

from collections.abc import Iterator

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import COMPARISON, compare, race, table


def run(quick: bool) -> Iterator[str]:
    counts = np.arange(10, 20 if quick else 1010)
    put, market = jt.Vanilla("put", 100, 1, "american"), jt.Market(100, 0.05, 0.25)
    process = peers.process(100, 0.05, 0.25)
    options = [peers.american(peers.crr(int(steps))(process), -1, 100, 1) for steps in counts]
    ours, theirs = race(
        lambda: jt.price(put, market, jt.Binomial(counts, "crr")),
        lambda: peers.values(options),
        rounds=1 if quick else 5,
    )
    exact = np.full(len(counts), peers.high_precision(-1, 100, 100, 1, 0.05, 0.25, 0))
    work = f"{len(counts):,} counts of `crr`, 1 core"
    yield table(COMPARISON, [compare(work, "CRR", ours, theirs, exact)])

    alone = [jt.price(put, market, jt.Binomial(int(steps), "crr")) for steps in counts]
    yield f"Each is within {abs(ours.result - np.array(alone)).max():.0e} of its price alone.\n"
