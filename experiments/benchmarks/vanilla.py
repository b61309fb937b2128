"""American vanillas"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import (
    COMPARISON,
    CORES,
    compare,
    duration,
    race,
    read_book,
    rms,
    standard_book,
    table,
)


def errors_of(greeks: Any) -> str:
    """Of the standard book. Its reference gammas are unreliable beside the exercise boundary."""
    book = read_book("standard_book", slice(len(greeks.price)))
    price, delta, gamma, vega = (
        abs(np.asarray(getattr(greeks, name)) - book[f"ref_{name}"])
        for name in ("price", "delta", "gamma", "vega")
    )
    errors = {
        "Price, RMS": rms(price),
        "Price, worst": price.max(),
        "Delta, RMS": rms(delta),
        "Gamma, 95th percentile": np.percentile(gamma, 95),
        "Vega, RMS": rms(vega),
    }
    return table(tuple(errors), [tuple(f"{error:.1e}" for error in errors.values())])


def run(quick: bool) -> Iterator[str]:
    rounds = 1 if quick else 5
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
    rows = [compare(f"{len(strikes):,}-strike sweep, 1 core", "QdFp, accurate", swept, peer, exact)]

    puts, market, exact = standard_book(8 if quick else None)
    options = peers.book(peers.crr(1000), puts, market)
    runs = {
        "default lattice": lambda: jt.price(puts, market),
        "`crr` at 1,000 steps": lambda: jt.price(puts, market, jt.Binomial(1000, "crr")),
    }
    peer, greeks, *single = race(
        lambda: peers.values(options),
        lambda: jt.greeks(puts, market),
        *runs.values(),
        rounds=rounds,
    )
    shared = race(*runs.values(), rounds=rounds, one_core=False)
    for cores, timings in (("1 core", single), (f"{CORES} cores", shared)):
        for work, ours in zip(runs, timings, strict=True):
            rows.append(
                compare(f"Standard book, {work}, {cores}", "CRR, 1,000 steps", ours, peer, exact)
            )
    yield table(COMPARISON, rows)

    yield errors_of(greeks.result)

    pairs = ("Standard book", greeks, single[0]), ("Sweep", swept_greeks, swept)
    yield table(
        (
            "Price and six Greeks, 1 core",
            "Per option",
            "Times the price alone",
            "Compile",
        ),
        [
            (
                work,
                duration(both.seconds / alone.result.size),
                f"{both.seconds / alone.seconds:.1f}x",
                f"{both.first:.1f} s",
            )
            for work, both, alone in pairs
        ],
    )
