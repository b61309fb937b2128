"""Implied vols, on one core"""

from collections.abc import Iterator

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import COMPARISON, compare, race, table


def run(quick: bool) -> Iterator[str]:
    grid = np.meshgrid(
        np.linspace(85, 115, 2 if quick else 16), np.array([30, 91, 182, 365]) / 365, [1.0, -1.0]
    )
    strikes, expiries, signs = (axis.ravel() for axis in grid)
    vols = 0.3 - (strikes - 100) / 300
    terms = list(zip(signs, strikes, expiries, strict=True))
    quotes = [
        peers.high_precision(s, 100, k, t, 0.04, v, 0.01)
        for (s, k, t), v in zip(terms, vols, strict=True)
    ]
    process = peers.process(100, 0.04, 0.3, 0.01)
    options = [peers.american(peers.crr(100)(process), *each) for each in terms]
    chain, market = jt.Vanilla(signs, strikes, expiries, "american"), jt.Market(100, 0.04, 0, 0.01)
    ours, theirs = race(
        lambda: jt.implied_vol(quotes, chain, market).vol,
        lambda: [
            x.impliedVolatility(quote, process) for x, quote in zip(options, quotes, strict=True)
        ],
        rounds=3,
    )
    yield table(
        COMPARISON,
        [compare(f"{len(quotes)} American quotes", "`impliedVolatility`", ours, theirs, vols)],
    )
