"""Large books of American puts, through the command on every core"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.harness import duration, peak_memory, table

# The command with its pricing taken out, which leaves all its reading and writing.
WITHOUT_PRICING = """
from jaxtree.cli import app
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.tables.pricer import Pricer
def measure(self, measure, book):
    none = 0 * book.market.vol
    return Priced(book.market.vol / 3, Accuracy(none, none), {}, {})
Pricer.measure = measure
app.main()
"""


def run(quick: bool) -> Iterator[str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        book = Path(folder) / "book.csv"
        arguments = ["price", str(book), "--steps", "400", "--output", f"{folder}/prices.csv"]
        # The first, short book fills the cache of compiled programs.
        for count in (10, 1000) if quick else (10, 100_000, 1_000_000):
            values = np.random.default_rng(0).uniform(
                [0, 70, 0.1, 0, 0.1], [1e9, 130, 3, 0.08, 0.6], (count, 5)
            )
            header = "id,right,exercise,spot,strike,expiry,rate,vol"
            np.savetxt(
                book, values, "%d,put,american,100,%.2f,%.4f,%.4f,%.4f", header=header, comments=""
            )
            seconds, peak = peak_memory("-m", "jaxtree", *arguments)
            files, _ = peak_memory("-c", WITHOUT_PRICING, *arguments)
            rows.append(
                (
                    f"{count:,}",
                    duration(seconds),
                    duration(files),
                    duration(max(seconds - files, 0)),
                    f"{peak} MB",
                )
            )
    yield table(("Rows", "Time", "Starting, reading, writing", "Pricing", "Peak memory"), rows[1:])
