"""The work of each family on an H100, by a model of what its compiler makes"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxtree as jt
from experiments import gpu_model
from experiments.harness import duration, race, table

MONTHS = np.arange(1, 13) / 12
QUARTERLY = [[0.1 + quarter / 4, 1] for quarter in range(4)]


def puts(strikes: Any, expiries: Any) -> jt.Vanilla:
    return jt.Vanilla("put", strikes, expiries, "american")


def market(vols: Any, dividends: Any = None) -> jt.Market:
    return jt.Market(100, 0.05, vols, dividends=dividends)


def barriers(strikes: Any, expiries: Any, dates: Any = None) -> jt.Barrier:
    return jt.Barrier("call", strikes, expiries, "down-out", 70, monitoring_times=dates)


def pairs(vols: Any) -> jt.CorrelatedMarket:
    return jt.CorrelatedMarket([100, 100], 0.05, vols[:, None] * np.array([1, 1.2]), 0.4)


# How many trades, and the work as a function of their strikes, expiries and vols.
FAMILIES = {
    "Americans": (16384, lambda k, t, v: jt.price(puts(k, t), market(v))),
    "The same on `crr`, 1,000 steps": (
        16384,
        lambda k, t, v: jt.price(puts(k, t), market(v), jt.Binomial(1000)),
    ),
    "With Greeks": (16384, lambda k, t, v: jt.greeks(puts(k, t), market(v))),
    "With four dividends": (16384, lambda k, t, v: jt.price(puts(k, t), market(v, QUARTERLY))),
    "Implied vols, one turn of the search": (
        16384,
        lambda k, t, v: jt.implied_vol(k * v / 2, puts(k, t), market(0)).vol,
    ),
    "Continuous barriers": (16384, lambda k, t, v: jt.price(barriers(k, t), market(v))),
    "Monthly barriers": (
        16384,
        lambda k, t, v: jt.price(barriers(k, t, t[:, None] * MONTHS), market(v)),
    ),
    "Monthly Asians": (
        1024,
        lambda k, t, v: jt.price(jt.Asian("call", k, t, t[:, None] * MONTHS), market(v)),
    ),
    "Americans on two assets": (
        16,
        lambda k, t, v: jt.price(jt.MultiAsset("put", k, t, "min", exercise="american"), pairs(v)),
    ),
}


def run(quick: bool) -> Iterator[str]:
    if not gpu_model.can_compile():
        yield 'This needs CUDA\'s compiler, though no GPU: run pip install ".[cuda13]".\n'
        return
    random, rows = np.random.default_rng(0), []
    for name, (count, work) in list(FAMILIES.items())[: 1 if quick else None]:
        terms = random.uniform([80, 0.1, 0.15], [120, 2, 0.5], (count, 3)).T
        found, measured = gpu_model.work_of(work, *terms), "no GPU"
        if jax.default_backend() == "gpu":
            (timing,) = race(partial(jax.jit(work), *jax.device_put(list(terms))), one_core=False)
            measured = duration(timing.seconds / count)
        counts = f"{count:,}", f"{found.launches:,}", found.waits, f"{found.written / 1e9:.1f} GB"
        rows.append((name, *counts, f"{found.seconds() / count * 1e6:,.2f} µs", measured))
    yield table(
        ("Work", "Trades", "Launches", "Waits", "Written", "Modelled, each", "Measured"), rows
    )
