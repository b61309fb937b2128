"""Path-dependent products, in sweeps of 64 strikes on one core"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import jaxtree as jt
from experiments import peers
from experiments.harness import COMPARISON, compare, duration, peak_memory, race, table

DAILY_ASIAN = """
import jax, numpy; jax.config.update("jax_enable_x64", True); import jaxtree as jt
jt.price(jt.Asian("call", 100, 1, numpy.arange(1, 366) / 365), jt.Market(100, 0.05, 0.25))
"""


def run(quick: bool) -> Iterator[str]:
    strikes = np.linspace(80, 120, 2 if quick else 64)
    market, process = jt.Market(100, 0.05, 0.25), peers.process(100, 0.05, 0.25)
    european, american = peers.exercise(1, False), peers.exercise(1, True)
    fixings = np.round(np.arange(1, 13) * 365 / 12) / 365
    dividends = [[days / 365, 1.5] for days in (45, 136, 227, 318)]
    schedule = ql.DividendVector(
        *zip(*[(peers.day(t), cash) for t, cash in dividends], strict=True)
    )
    paying = jt.Market(100, 0.05, 0.25, dividends=dividends)
    asians, puts = jt.Asian("call", strikes, 1, fixings), jt.Vanilla("put", strikes, 1, "american")

    def barrier(strike: float) -> Any:
        return ql.BarrierOption(ql.Barrier.DownOut, 90, 0, peers.payoff(1, strike), european)

    def asian(strike: float) -> Any:
        days = [peers.day(time) for time in fixings]
        return ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0, 0, days, peers.payoff(1, strike), european
        )

    def put(strike: float) -> Any:
        return ql.VanillaOption(peers.payoff(-1, strike), american)

    # QuantLib runs at or near its defaults. It would need far longer to match our errors.
    cases = [
        ("Down-and-out calls", jt.Barrier("call", strikes, 1, "down-out", 90), market),
        ("Monthly Asian calls", asians, market),
        ("American puts, 4 cash dividends", puts, paying),
    ]
    peer = [
        ("Binomial barrier, 1,000 steps", barrier, ql.BinomialCRRBarrierEngine(process, 1000)),
        (
            "Finite differences, 100 × 100 × 50",
            asian,
            ql.FdBlackScholesAsianEngine(process, 100, 100, 50),
        ),
        (
            "Finite differences, 400 × 400",
            put,
            ql.FdBlackScholesVanillaEngine(process, schedule, 400, 400),
        ),
    ]
    exact = [
        jt.analytic.barrier("call", 100, strikes, 1, 0.05, 0.25, barrier_type="down-out", level=90),
        jt.price(asians, market, jt.Accurate(3200)),
        jt.price(puts, paying, jt.Accurate(12800)),
    ]
    rows = []
    for (work, terms, setting), (name, build, engine), truth in zip(
        cases, peer, exact, strict=True
    ):
        options = [build(strike) for strike in strikes]
        for option in options:
            option.setPricingEngine(engine)
        ours, theirs = race(
            partial(jt.price, terms, setting), partial(peers.values, options), rounds=2
        )
        rows.append(compare(work, name, ours, theirs, truth))
    yield table(COMPARISON, rows)
    seconds, peak = peak_memory("-c", DAILY_ASIAN)
    yield f"A daily one-year Asian, cold: {duration(seconds)} and {peak} MB.\n"
