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

FIRST_CALL = """import jaxtree as jt
jt.{}(jt.Vanilla("put", [90, 100, 110], 1, "american"), jt.Market(100, 0.05, 0.25))"""


def python(*arguments: str, cache: str) -> None:
    env = os.environ | {"JAXTREE_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)


def run(quick: bool) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "The README's sweep of 61 strikes": ["-m", "jaxtree", *SWEEP.split()],
            "Python: import, and `jt.price` of three puts": ["-c", FIRST_CALL.format("price")],
            "The same with `jt.greeks`": ["-c", FIRST_CALL.format("greeks")],
            "`jaxtree --help`": ["-m", "jaxtree", "--help"],
            "`import jax` alone": ["-c", "import jax"],
        }

        def timed(work: str, arguments: list[str]) -> tuple[str, ...]:
            timings = race(
                lambda: python(*arguments, cache=tempfile.mkdtemp(dir=folder)),
                lambda: python(*arguments, cache=folder),
                rounds=1 if quick else 2,
                one_core=False,
            )
            return work, *(duration(each.seconds) for each in timings)

        yield table(("A whole process", "Cold", "Cached"), [timed(*job) for job in jobs.items()])
