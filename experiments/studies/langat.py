"""Langat, Mwaniki and Kiprop, Pricing Options Using Trinomial Lattice Method"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxtree as jt
from experiments.harness import rms, table
from experiments.studies import figure, verdicts

MARKET = jt.Market(spot=100, rate=0.05, vol=0.25)


def closed_sum(steps: int, expiry: float) -> float:
    """The trinomial price as one sum. The paper's version counts each weight twice."""
    half = math.exp(0.25 * math.sqrt(expiry / steps / 2))
    p = (math.exp(0.05 * expiry / steps / 2) - 1 / half) / (half - 1 / half)
    return math.exp(-0.05 * expiry) * sum(
        math.comb(steps, i) * math.comb(steps - i, j)
        * p ** (2 * i) * (1 - p) ** (2 * j) * (2 * p * (1 - p)) ** (steps - i - j)
        * max(110 - 100 * half ** (2 * (i - j)), 0)
        for i in range(steps + 1)
        for j in range(steps + 1 - i)
    )  # fmt: skip


def tree(method: str, steps: int) -> Any:
    return jt.Binomial(steps) if "crr" in method else jt.Trinomial(steps, "two_half_steps")


def run(folder: Path, quick: bool) -> Iterator[str]:
    def ours(printed: dict[str, Any]) -> float | None:
        given, method = printed["inputs"], printed["method"]
        if method == "black_scholes":
            return float(jt.analytic.black_scholes("put", 100, 110, given["T"], 0.05, 0.25))
        if quick and given["steps"] not in (13, 26):
            return None
        return float(
            jt.price(jt.Vanilla("put", 110, given["T"]), MARKET, tree(method, given["steps"]))
        )

    yield verdicts("langat", ours)
    yield (
        "Row n has n steps and an expiry of n weeks, so the tables show no convergence. The whole "
        "trinomial column is wrong: its stock has no growth. "
        "The other errors are miscopied digits.\n"
    )
    rolled = jt.price(jt.Vanilla("put", 110, 0.5), MARKET, tree("trinomial", 26))
    yield (
        f"At 26 steps the closed sum is {closed_sum(26, 0.5):.12f}, and the rollback "
        f"{rolled:.12f}.\n"
    )

    weeks = np.arange(1, 27)
    european, american = jt.price(
        jt.Vanilla("put", 110, weeks / 52, [["european"], ["american"]]), MARKET
    )
    times, _, boundary = jt.exercise_boundary(jt.Vanilla("put", 110, 0.5, "american"), MARKET)
    with figure(folder / "put_curve.png", xlabel="weeks to expiry", ylabel="price") as axis:
        axis.plot(weeks, european, label='their "American put curve": the European price')
        axis.plot(weeks, american, label="the American price")
        axis.axhline(10, color="grey", linestyle=":", label="intrinsic value")
    with figure(folder / "boundary.png", xlabel="weeks to expiry", ylabel="spot") as axis:
        axis.plot(26 - 52 * times, boundary, label="exercise at or below this spot")
    yield (
        f"Their American put curve is the European price: {european[-1]:.5f} at 26 weeks, "
        f"where the American is {american[-1]:.5f}.\n\n"
        "![Prices](put_curve.png)\n![Boundary](boundary.png)\n"
    )

    strikes = np.linspace(95, 125, 61)
    exact = jt.analytic.black_scholes("put", 100, strikes, 0.5, 0.05, 0.25)

    def error(method: str, steps: int) -> str:
        prices = jt.price(jt.Vanilla("put", strikes, 0.5), MARKET, tree(method, steps))
        return f"{rms(prices - exact):.2e}"

    # A trinomial tree of n steps takes 3 n² multiplications, and a binomial one n².
    rows = [
        (n, error("trinomial", n), error("crr", n), error("crr", round(n * 3**0.5)))
        for n in ([26] if quick else [26, 100, 400])
    ]
    yield table(("Steps", "Trinomial RMS error", "Binomial", "Binomial at equal work"), rows)
    yield (
        "Twice as fast per step is only that one trinomial step is two binomial ones. "
        "At equal work little of the gain is left.\n"
    )
