"""American vanillas"""

from collections.abc import Iterator

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import (
    COMPARISON,
    compare,
    duration,
    every_core,
    race,
    standard_book,
    table,
)


def run(quick: bool) -> Iterator[str]:
    rounds, mesh = 1 if quick else 5, every_core()
    strikes = np.linspace(70, 130, 16 if quick else 1024)
    sweep, flat = jt.Vanilla("put", strikes, 1, "american"), jt.Market(100, 0.05, 0.25)
    exact = np.array([peers.high_precision(-1, 100, k, 1, 0.05, 0.25, 0) for k in strikes])
    engine = peers.qdfp("accurate")(peers.process(100, 0.05, 0.25))
    options = [peers.american(engine, -1, strike, 1) for strike in strikes]
    swept, swept_greeks, peer = race(
        lambda: jt.price(sweep, flat),
        lambda: jt.greeks(sweep, flat),
        lambda: peers.values(options),
        rounds=rounds,
    )
    rows = [
        compare(f"{len(strikes):,}-strike sweep, 1 core", "QdFp, accurate", swept, peer, exact, 150)
    ]

    puts, market, exact = standard_book(8 if quick else None)
    options = peers.book(peers.crr(1000), puts, market)
    crr = jt.Binomial(1000, "crr")
    peer, one, many, crr_one, crr_many, greeks = race(
        lambda: peers.values(options),
        lambda: jt.price(puts, market),
        lambda: jt.price(puts, market, mesh=mesh),
        lambda: jt.price(puts, market, crr),
        lambda: jt.price(puts, market, crr, mesh=mesh),
        lambda: jt.greeks(puts, market),
        rounds=rounds,
    )
    for work, ours, target in [
        ("default lattice, 1 core", one, None),
        (f"default lattice, {mesh.size} cores", many, 30),
        ("`crr` at 1,000 steps, 1 core", crr_one, None),
        (f"`crr` at 1,000 steps, {mesh.size} cores", crr_many, 100),
    ]:
        rows.append(
            compare(f"Standard book, {work}", "CRR, 1,000 steps", ours, peer, exact, target)
        )
    yield table(COMPARISON, rows)

    pairs = ("Standard book", greeks, one), ("Sweep", swept_greeks, swept)
    yield table(
        (
            "Price and six Greeks, 1 core",
            "Per option",
            "Times the price alone",
            "Target",
            "Compile",
        ),
        [
            (
                work,
                duration(both.seconds / alone.result.size),
                f"{both.seconds / alone.seconds:.1f}x",
                "≤ 5x",
                f"{both.first:.1f} s",
            )
            for work, both, alone in pairs
        ],
    )
