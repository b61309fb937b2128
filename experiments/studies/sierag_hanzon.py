"""Sierag and Hanzon, Recombining Multinomial Trees Based on Pascal's Simplex"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxtree as jt
from experiments.benchmarks.multi_asset import beside_the_slides
from experiments.studies import verdicts

RATE = np.log(1.05)  # the slides' 5% is an annual effective rate


def run(folder: Path, quick: bool) -> Iterator[str]:
    def ours(printed: dict[str, Any]) -> float | None:
        given, method = printed["inputs"], printed["method"]
        if method == "black_scholes":
            return float(jt.analytic.black_scholes("call", 40, given["K"], 1 / 12, RATE, 0.2))
        if method == "stulz":
            return float(jt.analytic.stulz("call", [40, 40], 35, 7 / 12, RATE, [0.2, 0.3], 0.5))
        if method == "jarrow_rudd_risk_neutral":
            one = jt.CorrelatedMarket([40], RATE, 0.2, 1)
            call = jt.MultiAsset("call", given["K"], 1 / 12, "max")
            return float(jt.price(call, one, jt.Simplex(given["steps"])))
        if method == "timing" or (quick and (given["M"], given["steps"]) != (100, 10)):
            return None
        pair = jt.CorrelatedMarket([40, 40], RATE, [0.2, 0.3], 0.5)
        tree = jt.Simplex(given["steps"], orientations=given["M"], seed=given["M"] + given["steps"])
        return float(jt.price(jt.MultiAsset("call", 35, 7 / 12, "max"), pair, tree))

    yield verdicts("sierag", ours)
    yield (
        "The table of M orientations by N steps cannot be regenerated. Each cell behaves as a mean "
        "over M random orientations, whose draws were not published. So both theirs and ours are "
        "held to four standard errors around the mean over all orientations.\n"
    )
    yield beside_the_slides(quick)
