"""Bits against error, and an FPGA's cycles"""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxtree as jt
from experiments import fpga
from experiments.benchmarks.multi_asset import SLIDES
from experiments.harness import duration, standard_book, table
from experiments.studies import figure

CLOCK = 200e6  # hertz; an assumption, since the design has been simulated but not placed


def run(folder: Path, quick: bool) -> Iterator[str]:
    puts, market, _ = standard_book(4 if quick else None)
    tree, words = jt.Binomial(500), np.arange(16, 33, 2)
    roundings = np.array(["truncate", "half_up", "half_even"])
    # Formats broadcast like any other field. Eight whole bits hold a put with a strike of 100.
    formats = jt.FixedPoint(words[:, None], words[:, None] - 8, roundings[:, None, None])
    errors = abs(jt.price(puts, market, tree, arithmetic=formats) - jt.price(puts, market, tree))
    labels = {
        "xlabel": "word length, bits",
        "ylabel": "worst error on the standard book, 500 steps",
    }
    with figure(folder / "bits.png", **labels) as axis:
        for rounding, error, style in zip(
            roundings, errors.max(-1), ("s-", "x-", ".--"), strict=True
        ):
            axis.semilogy(words, error, style, label=rounding)
    yield "![Bits against error](bits.png)\n"

    if shutil.which("iverilog"):
        call = jt.MultiAsset("call", 35, 7 / 12, "max", exercise="american")
        pair, rows = jt.CorrelatedMarket([40, 40], np.log(1.05), [0.2, 0.3], 0.5), []
        for steps in (8,) if quick else (8, 24, 48):
            vectors = jt.golden_vectors(call, pair, jt.Simplex(steps), jt.FixedPoint(32, 16))
            vectors.write_hex(folder / "vectors")
            rows.append((steps, *fpga.simulate(folder / "vectors"), fpga.cycles(steps)))
        yield table(("Steps", "Words", "Mismatches", "Simulated cycles", "C(N + 2, 3) + 5 N"), rows)
    rows = [
        (n, f"{fpga.cycles(n):,}", duration(fpga.cycles(n) / CLOCK), duration(x[1]))
        for n, x in SLIDES.items()
    ]
    yield table(
        ("Steps", "Cycles, by that formula", "At an assumed 200 MHz", "The slides' FPGA"), rows
    )
