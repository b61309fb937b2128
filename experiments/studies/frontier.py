"""Error against time on the standard book, on one core"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import QuantLib as ql

import jaxtree as jt
from experiments import peers
from experiments.benchmarks.vanilla import peer_book
from experiments.harness import duration, race, rms, standard_book, table
from experiments.studies import figure
from experiments.studies.guan import BINOMIAL


def run(folder: Path, quick: bool) -> Iterator[str]:
    puts, market, exact = standard_book(4 if quick else None)
    sizes = slice(1, 2) if quick else slice(None)
    ours = {"default": [jt.Accurate(n) for n in (96, 200, 400, 800, 1600)[sizes]]}
    for scheme in [*BINOMIAL.split(), "boyle", "two_half_steps"][:: 9 if quick else 1]:
        kind = jt.Binomial if scheme in BINOMIAL else jt.Trinomial
        ours[scheme] = [kind(n, scheme) for n in (251, 1001, 4001)[sizes]]
    theirs = {
        "QuantLib CRR": [peers.crr(n) for n in (100, 300, 1000)[sizes]],
        "QuantLib finite differences": [
            lambda process, n=n: ql.FdBlackScholesVanillaEngine(process, n, n)
            for n in (100, 200, 400)[sizes]
        ],
        "QuantLib QdFp": [peers.qdfp(scheme) for scheme in ("fast", "accurate")[sizes]],
    }
    runs = {
        name: [partial(jt.price, puts, market, each) for each in all_]
        for name, all_ in ours.items()
    }
    runs |= {
        name: [partial(peers.values, peer_book(each, puts, market)) for each in all_]
        for name, all_ in theirs.items()
    }
    timings = iter(race(*(run for each in runs.values() for run in each), rounds=2))

    rows = []
    labels = {"xlabel": "µs per American put, one core", "ylabel": "RMS error"}
    with figure(folder / "frontier.png", **labels) as axis:
        for name, each in runs.items():
            points = [
                (t.seconds / len(exact), rms(t.result - exact))
                for t in (next(timings) for _ in each)
            ]
            rows += [(name, duration(seconds), f"{error:.1e}") for seconds, error in points]
            style = {
                "marker": "s" if name in theirs else "o",
                "label": name if name in theirs else "jaxtree, default",
            }
            if name in ours and name != "default":
                style = {
                    "color": "grey",
                    "lw": 0.7,
                    "label": "jaxtree, nine textbook trees" if name == "crr" else None,
                }
            axis.loglog(
                [1e6 * seconds for seconds, _ in points], [error for _, error in points], **style
            )
    yield "![Error against time](frontier.png)\n"
    yield table(("Method", "Per option", "RMS error"), rows)
