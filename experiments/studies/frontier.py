"""Error against time, for every lattice and for QuantLib's engines"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import duration, race, rms, standard_book, table
from experiments.studies import TEXTBOOK, figure

Methods = dict[str, dict[Any, Callable[[], Any]]]  # for each method, a run at each size

ENGINES = {
    "QuantLib CRR": (peers.crr, (100, 300, 1000)),
    "QuantLib finite differences": (peers.finite_differences, (100, 200, 400)),
    "QuantLib QdFp": (peers.qdfp, ("fast", "accurate")),
}
OF_TWO_ASSETS = {
    "four-branch": jt.FourBranch,
    "simplex": jt.Simplex,
    "mirrored simplex": partial(jt.Simplex, mirror=True),
    "default": jt.Accurate,
}


def draw(path: Path, methods: Methods, exact: Any, xlabel: str) -> Iterator[str]:
    """One line per method, with a point for each of its sizes. Textbook trees share a label."""
    timings = iter(race(*(run for runs in methods.values() for run in runs.values()), rounds=2))
    rows = []
    with figure(path, xlabel=xlabel, ylabel="RMS error") as axis:
        for name, runs in methods.items():
            found = [next(timings) for _ in runs]
            seconds = [timing.seconds / np.size(exact) for timing in found]
            errors = [rms(np.asarray(timing.result) - exact) for timing in found]
            style = {"marker": "s" if name.startswith("QuantLib") else "o", "label": name}
            if name in TEXTBOOK:
                label = "jaxtree, nine textbook trees" if name == "crr" else None
                style = {"color": "grey", "lw": 0.7, "label": label}
            axis.loglog(seconds, errors, **style)
            points = zip(runs, seconds, errors, strict=True)
            rows += [(name, size, duration(t), f"{error:.1e}") for size, t, error in points]
    yield f"![Error against time]({path.name})\n"
    yield table(("Method", "Size", "Per option", "RMS error"), rows)


def run(folder: Path, quick: bool) -> Iterator[str]:
    sizes = slice(1 if quick else None)
    puts, market, exact = standard_book(4 if quick else None)
    price = partial(jt.price, puts, market)
    counts = (96, 128, 200, 400, 800, 1600, 3200)[sizes]
    methods: Methods = {"jaxtree, default": {n: partial(price, jt.Accurate(n)) for n in counts}}
    for scheme, kind in list(TEXTBOOK.items())[sizes]:
        methods[scheme] = {n: partial(price, kind(n, scheme)) for n in (251, 1001, 4001)[sizes]}
    for name, (engine, settings) in ENGINES.items():
        books = {each: peers.book(engine(each), puts, market) for each in settings[sizes]}
        methods[name] = {each: partial(peers.values, book) for each, book in books.items()}
    yield from draw(folder / "frontier.png", methods, exact, "seconds per American put, one core")

    exchange, pair, exact = peers.exchange_case()
    price = partial(jt.price, exchange, pair)
    methods = {
        name: {n: partial(price, kind(n)) for n in (24, 50, 100, 200, 400)[sizes]}
        for name, kind in list(OF_TWO_ASSETS.items())[sizes]
    }
    methods["QuantLib finite differences"] = {
        n: partial(peers.values, [peers.exchange_on_grid(n, n, 2 * n)])
        for n in (25, 50, 100, 200)[sizes]
    }
    yield from draw(folder / "two_assets.png", methods, exact, "seconds, American exchange option")
