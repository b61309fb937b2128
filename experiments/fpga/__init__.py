"""Simulate the Verilog pipeline with Icarus Verilog, on jaxtree's golden vectors."""

import json
import math
import subprocess
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent


class Simulation(NamedTuple):
    words: int
    mismatches: int
    cycles: int


def cycles(steps: int) -> int:
    """One per node, and five per step to drain the pipeline."""
    return math.comb(steps + 2, 3) + 5 * steps


def simulate(vectors: Path) -> Simulation:
    """For vectors of an American, on an even number of steps too few to be truncated."""
    manifest = json.loads((vectors / "manifest.json").read_text())
    parameters = {
        "STEPS": manifest["shapes"]["weights"][0],
        "WORD": manifest["word_bits"],
        "WEIGHT": manifest["weight_bits"],
        "WEIGHT_FRAC": manifest["weight_frac_bits"],
        "ROUNDING": ("truncate", "half_up", "half_even").index(manifest["rounding"]),
        "SATURATE": int(manifest["overflow"] == "saturate"),
    }
    flags = [f"-Ptestbench.{name}={value}" for name, value in parameters.items()]
    sources = [str(HERE / name) for name in ("testbench.v", "simplex_rollback.v")]
    subprocess.run(["iverilog", "-o", "simulation", *flags, *sources], cwd=vectors, check=True)
    printed = subprocess.check_output(["vvp", "simulation"], cwd=vectors, text=True, timeout=300)
    return Simulation(*map(int, printed.split()[:3]))
