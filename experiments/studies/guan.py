"""Guan, More on Tree Models"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxtree as jt
from experiments.harness import rms, table
from experiments.studies import TEXTBOOK, figure, verdicts

MARKET = jt.Market(spot=100, rate=0.01, vol=0.2)


def knocked(effect: str, strike: Any, steps: int, lower: float | None, upper: float) -> Any:
    """The lecture monitors neither today nor expiry."""
    kind, times = f"{'double' if lower else 'up'}-{effect}", np.arange(1, steps) / steps
    call = jt.Barrier("call", strike, 1, kind, lower or None, upper, monitoring_times=times)
    return jt.price(call, MARKET, jt.Binomial(steps, "crr_exact_moments"))


def ours(printed: dict[str, Any]) -> float:
    name, given = printed["id"].split(".")[1], printed["inputs"]
    tree = jt.Binomial(given["steps"], "crr_exact_moments")
    if name == "european":
        return float(jt.price(jt.Vanilla("call", given["K"], 1), MARKET, tree))
    if name == "asian":
        grid = {"grid": np.arange(50, 150, 5), "interpolation": "linear"}
        return float(jt.price(jt.Asian("call", 100, 1, given["fixings"], **grid), MARKET, tree))
    effects = {"knock_in": ["in"], "knock_out": ["out"], "in_plus_out": ["in", "out"]}[name]
    terms = given["K"], given["steps"], given["lower"], given["upper"]
    return float(sum(knocked(effect, *terms) for effect in effects))


def run(folder: Path, quick: bool) -> Iterator[str]:
    yield verdicts("guan", ours)
    true = jt.price(jt.Asian("call", 100, 1, [0.2, 0.4, 0.6, 0.8, 1]), MARKET)
    yield (
        "The five-fixing Asian's code treats every step as a fixing, has its weights off by one "
        "and drops the first fixing. Ours is on its tree and grid. "
        f"The true value is {true:.5f}.\n"
    )

    strikes = np.array([105.0]) if quick else np.linspace(80, 125, 19)
    parts = {effect: knocked(effect, strikes, 300, 90, 120) for effect in ("in", "out")}
    whole = jt.price(jt.Vanilla("call", strikes, 1), MARKET, jt.Binomial(300, "crr_exact_moments"))
    with figure(folder / "parity.png", xlabel="strike", ylabel="price") as axis:
        for effect, prices in parts.items():
            axis.plot(strikes, prices, label=f"knock-{effect}")
        axis.plot(strikes, parts["in"] + parts["out"], label="their sum")
        axis.plot(strikes, whole, "k.", label="European")
    gap = abs(parts["in"] + parts["out"] - whole).max()
    yield f"In and out sum to the European to {gap:.0e}.\n\n![Parity](parity.png)\n"

    counts = [25] if quick else [11, 25, 51, 101, 201, 401, 801]
    calls = jt.Vanilla("call", np.linspace(90, 115, 26), 1)
    exact = jt.analytic.black_scholes("call", 100, calls.strike, 1, 0.01, 0.2)
    labels = {"xlabel": "steps", "ylabel": "RMS error of European calls, strikes 90 to 115"}
    with figure(folder / "schemes.png", **labels) as axis:
        for scheme, kind in list(TEXTBOOK.items())[:: 4 if quick else 1]:
            errors = [rms(jt.price(calls, MARKET, kind(n, scheme)) - exact) for n in counts]
            axis.loglog(counts, errors, ".-", label=scheme)
    yield "![Error against steps](schemes.png)\n"

    pair = jt.CorrelatedMarket([40, 40], np.log(1.05), [0.2, 0.3], 0.5)
    spread = jt.MultiAsset("call", 0, 7 / 12, "spread")
    exact = jt.analytic.margrabe([40, 40], 7 / 12, [0.2, 0.3], 0.5)
    rows = []
    for steps in [100] if quick else [25, 50, 100, 200, 400]:
        price = jt.price(spread, pair, jt.FourBranch(steps))
        rows.append((steps, f"{price:.8f}", f"{price - exact:.1e}"))
    yield table(("Four-branch steps", "Spread option", "Less Margrabe"), rows)
