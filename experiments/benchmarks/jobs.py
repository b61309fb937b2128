"""Whole jobs from Python, as a new user meets them"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import CORES, duration, on_one_core, race, table

ONLY_JAX = "import jax; jax.devices()"
FIRST_GREEKS = """
import jaxtree as jt
jt.greeks(jt.Vanilla("put", 100, 1, "american"), jt.Market(100, 0.05, 0.25, dividends=[[0.5, 1]]))
"""

# How often a job of a millisecond is done in a row, as it would be in a loop.
REPEATS = 50


def random_puts(count: int) -> tuple[jt.Vanilla, jt.Market]:
    ranges = [70, 0.1, 0.15], [130, 2, 0.5]
    strikes, expiries, vols = np.random.default_rng(count).uniform(*ranges, (count, 3)).T
    return jt.Vanilla("put", strikes, expiries, "american"), jt.Market(100, 0.05, vols)


def run(quick: bool) -> Iterator[str]:
    rows = [new_lengths(), second_process(quick), one_option(), cores_busy(), *sweep(quick)]
    yield table(("Job", "Ours", "Against", "Its time", "Ratio"), rows)


def new_lengths() -> tuple[str, ...]:
    jt.price(*random_puts(100))
    books = [random_puts(count) for count in (3, 17, 48, 75, 130, 211, 340, 555, 780, 1001)]
    with on_one_core():
        (again,) = race(lambda: [jt.price(*book) for book in books], rounds=1)
    first = again.seconds + again.first
    work = "Ten books of new lengths, 1 core"
    return (
        work,
        duration(first),
        "the same again",
        duration(again.seconds),
        f"{first / again.seconds:.2f}x",
    )


def second_process(quick: bool) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        # As after an installation, modules are compiled to bytecode once.
        env = os.environ | {"JAXTREE_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}
        start = partial(subprocess.run, env=env, check=True)
        runs = (partial(start, [sys.executable, "-c", x]) for x in (FIRST_GREEKS, ONLY_JAX))
        ours, bare = race(*runs, rounds=1 if quick else 9, one_core=False)
    return (
        f"A second process: import, then Greeks (the first took {ours.first + ours.seconds:.0f} s)",
        duration(ours.seconds),
        "starting JAX",
        duration(bare.seconds),
        f"{ours.seconds / bare.seconds:.2f}x",
    )


def one_option() -> tuple[str, ...]:
    option = peers.american(peers.qdfp("accurate")(peers.process(100, 0.05, 0.25)), -1, 100, 1)

    def built_and_priced() -> object:
        return jt.price(jt.Vanilla("put", 100.0, 1.0, "american"), jt.Market(100.0, 0.05, 0.25))

    ours, theirs = race(
        lambda: [built_and_priced() for _ in range(REPEATS)][-1],
        lambda: [peers.values([option]) for _ in range(REPEATS)],
        rounds=25,
    )
    return (
        "One American, built and priced, 1 core",
        duration(ours.seconds / REPEATS),
        "QdFp, accurate, already built",
        duration(theirs.seconds / REPEATS),
        f"{ours.seconds / theirs.seconds:.2f}x",
    )


def cores_busy() -> tuple[str, ...]:
    book, found = random_puts(4096), []
    with jt.configure(cores=CORES):
        for _ in range(4):
            begun, used = time.perf_counter(), time.process_time()
            jt.price(*book)
            found.append((time.perf_counter() - begun, time.process_time() - used))
    wall, busy = min(found)
    return (
        "4,096 puts",
        duration(wall),
        "processor time",
        duration(busy),
        f"{busy / wall:.2f} cores busy",
    )


def sweep(quick: bool) -> Iterator[tuple[str, ...]]:
    strikes, market = np.linspace(70, 130, 16 if quick else 1024), jt.Market(100, 0.05, 0.25)
    engine = peers.qdfp("accurate")(peers.process(100, 0.05, 0.25))
    options = [peers.american(engine, -1, strike, 1) for strike in strikes]
    swept = partial(jt.price, jt.Vanilla("put", strikes, 1, "american"), market)
    # The peer's half a second empties the processor's caches, which a lone sweep then refills.
    theirs, lone, repeated = race(
        partial(peers.values, options), swept, lambda: [swept() for _ in range(REPEATS)], rounds=9
    )
    for how, seconds in (
        ("in a loop", repeated.seconds / REPEATS),
        ("after other work", lone.seconds),
    ):
        yield (
            f"{len(strikes):,}-strike sweep {how}, 1 core",
            duration(seconds),
            "QdFp, accurate",
            duration(theirs.seconds),
            f"{theirs.seconds / seconds:.0f} times as fast",
        )
