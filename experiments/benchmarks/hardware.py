"""Number formats and cores"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxtree as jt
from experiments.harness import CORES, duration, every_core, race, rms, standard_book, table


def run(quick: bool) -> Iterator[str]:
    puts, market, exact = standard_book(8 if quick else None)
    price, crr = partial(jt.price, puts, market), jt.Binomial(500)
    double, single, tree, fixed = race(
        price,
        partial(price, arithmetic=jt.Float32()),
        partial(price, crr),
        partial(price, crr, arithmetic=jt.FixedPoint(32, 20)),
        rounds=9,
    )
    large = jt.Market(
        market.spot, market.rate, market.vol + np.linspace(0, 0.01, 16)[:, None], market.div_yield
    )
    one, many = race(
        partial(jt.price, puts, large), partial(jt.price, puts, large, mesh=every_core())
    )
    rows = [
        (
            "float32, default lattice",
            single,
            double,
            f"RMS {rms(single.result - exact):.1e}",
            "RMS ≤ 1e-3",
        ),
        (
            "Fixed point 32.20, `crr` at 500 steps",
            fixed,
            tree,
            f"{abs(fixed.result - tree.result).max():.1e} from float64",
            "≤ 4x the time, 5e-4",
        ),
        (
            f"{many.result.size:,} puts on {CORES} cores",
            many,
            one,
            f"{abs(many.result - one.result).max():.0e} from one core",
            "≤ 0.625x the time",
        ),
    ]
    yield table(
        ("Work", "Per option", "Time against float64 on one core", "Error", "Target"),
        [
            (work, duration(a.seconds / a.result.size), f"{a.seconds / b.seconds:.2f}x", *rest)
            for work, a, b, *rest in rows
        ],
    )
