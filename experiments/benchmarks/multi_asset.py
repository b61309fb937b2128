"""Several assets"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import COMPARISON, compare, duration, race, table

# Sierag and Hanzon's seconds on a PC and on an FPGA, in 2014.
SLIDES = {250: (2.4, 0.01317), 350: (5.7, 0.03604), 450: (14.0, 0.07644), 500: (43.0, 0.10479)}


def run(quick: bool) -> Iterator[str]:
    # A geometric basket is lognormal, so a one-asset engine gives its exact American price.
    market = jt.CorrelatedMarket([100, 100], 0.05, [0.2, 0.3], 0.5)
    put = jt.MultiAsset("put", 100, 1, "geometric", exercise="american")
    variance = (0.04 + 0.09 + 0.06) / 4
    exact = peers.high_precision(-1, 100, 100, 1, 0.05, variance**0.5, (0.065 - variance) / 2)
    lattices = [jt.Accurate(), jt.Accurate(100), jt.Simplex(500, mirror=True), jt.FourBranch(500)]
    timings = race(
        *(partial(jt.price, put, market, each) for each in lattices), rounds=3, one_core=False
    )
    names = "Default", "Default, 100 steps", "Mirrored simplex, 500 steps", "Four-branch, 500 steps"
    rows = zip(names, timings, strict=True)
    yield table(
        ("American geometric put", "Time", "Error"),
        [(name, duration(t.seconds), f"{abs(t.result - exact):.1e}") for name, t in rows],
    )

    # QuantLib has no geometric payoff.
    exchange, market, exact = peers.exchange_case()
    size = (40, 40, 20) if quick else (200, 200, 400)
    option = peers.exchange_on_grid(*size)
    ours, theirs = race(
        partial(jt.price, exchange, market),
        partial(peers.values, [option]),
        rounds=1,
        one_core=False,
    )
    peer = "Finite differences, " + " × ".join(map(str, size))
    yield table(COMPARISON, [compare("American exchange option", peer, ours, theirs, exact)])

    yield beside_the_slides(quick)


def beside_the_slides(quick: bool) -> str:
    market = jt.CorrelatedMarket([40, 40], np.log(1.05), [0.2, 0.3], 0.5)
    call = jt.MultiAsset("call", 35, 7 / 12, "max", exercise="american")
    counts = list(SLIDES)[: 1 if quick else None]
    timings = race(*(partial(jt.price, call, market, jt.Simplex(n)) for n in counts))
    return table(
        (
            "Simplex steps",
            "Ours, American, 1 core",
            "2014 PC (other hardware)",
            "2014 FPGA (other hardware)",
        ),
        [
            (n, duration(t.seconds), *map(duration, SLIDES[n]))
            for n, t in zip(counts, timings, strict=True)
        ],
    )
