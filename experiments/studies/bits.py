"""Bits against error"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxtree as jt
from experiments.harness import standard_book
from experiments.studies import figure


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
