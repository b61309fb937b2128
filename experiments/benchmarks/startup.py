"""From the shell"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from experiments.harness import duration, race, table

SWEEP = (
    "sweep --right put --exercise american --spot 100 --strikes 70:130:61 "
    "--expiry 1 --rate 0.05 --vol 0.25"
)


def python(*arguments: str, cache: str) -> None:
    env = os.environ | {"JAXTREE_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)


def run(quick: bool) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        sweep = ["-m", "jaxtree", *SWEEP.split()]
        runs = {
            "The README's sweep, cold": lambda: python(*sweep, cache=tempfile.mkdtemp(dir=folder)),
            "The README's sweep, cached": lambda: python(*sweep, cache=folder),
            "`jaxtree --help`": lambda: python("-m", "jaxtree", "--help", cache=""),
            "`import jax` alone": lambda: python("-c", "import jax", cache=""),
        }
        timings = race(*runs.values(), rounds=1 if quick else 3, one_core=False)
    rows = [(work, duration(t.seconds)) for work, t in zip(runs, timings, strict=True)]
    yield table(("Command", "Wall time"), rows)
