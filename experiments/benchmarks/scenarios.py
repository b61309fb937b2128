"""A grid of spots and vols for listed options with dividends, on every core"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxtree as jt
from experiments.harness import duration, listed_book, race, table


def run(quick: bool) -> Iterator[str]:
    options, market, _ = listed_book()
    picks = np.arange(8 if quick else 1000) % len(options.strike)
    book = {
        "right": np.where(options.right > 0, "call", "put")[picks],
        "strike": options.strike[picks],
        "expiry": options.expiry[picks],
        "vol": market.vol[picks],
    }
    terms = {"spot": float(market.spot), "rate": market.rate, "exercise": "american"}
    terms["dividends"] = market.dividends.tolist()
    shifts = {"spot_shifts": "-20%:20%:21", "vol_shifts": "-0.04:0.04:5"}
    positions, rows = book | {"quantity": np.ones(len(picks))}, []
    for work, greeks in (("Values", False), ("Values and Greeks", True)):
        once, grid = race(
            partial(jt.price_book, book, greeks=greeks, **terms),
            partial(jt.risk, positions, greeks=greeks, **shifts, **terms),
            rounds=1 if quick else 3,
            one_core=False,
        )
        times = duration(once.seconds), duration(grid.seconds)
        rows.append((work, *times, f"{grid.seconds / once.seconds:.1f}", f"{grid.first:.0f} s"))
    yield table(
        (f"{len(picks):,} options", "Priced once", "21 spots × 5 vols", "Ratio", "Compile"), rows
    )
