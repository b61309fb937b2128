"""Number formats, on one core"""

from collections.abc import Iterator
from functools import partial

import jaxtree as jt
from experiments.harness import duration, race, rms, standard_book, table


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
    rows = [
        ("float32, default lattice", single, double, f"RMS {rms(single.result - exact):.1e}"),
        (
            "Fixed point 32.20, `crr` at 500 steps",
            fixed,
            tree,
            f"{abs(fixed.result - tree.result).max():.1e} from float64",
        ),
    ]
    yield table(
        ("Work", "Per option", "Time against float64", "Error"),
        [
            (work, duration(a.seconds / a.result.size), f"{a.seconds / b.seconds:.2f}x", error)
            for work, a, b, error in rows
        ],
    )
