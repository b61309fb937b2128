"""Simulate the pipeline with Icarus Verilog, on jaxtree's golden vectors."""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

from experiments.fpga import HERE, SOURCES, Design


class Simulation(NamedTuple):
    words: int
    mismatches: int
    cycles: int
    price: float


def simulate(vectors: Path, lanes: int = 1, bank: int = 4096) -> Simulation:
    """For vectors of an American, on an even number of steps too few to be truncated."""
    manifest = json.loads((vectors / "manifest.json").read_text())
    design = Design(
        manifest["shapes"]["weights"][0],
        lanes,
        *(manifest[name] for name in ("word_bits", "weight_bits", "weight_frac_bits")),
        ("truncate", "half_up", "half_even").index(manifest["rounding"]),
        int(manifest["overflow"] == "saturate"),
        bank,
    )
    flags = [f"-Ptestbench.{name}={value}" for name, value in design.parameters().items()]
    command = ["iverilog", "-o", "simulation", *flags, str(HERE / "testbench.v"), *SOURCES]
    subprocess.run(command, cwd=vectors, check=True)
    printed = subprocess.check_output(["vvp", "simulation"], cwd=vectors, text=True, timeout=300)
    words, mismatches, cycles, price = map(int, printed.split()[:4])
    return Simulation(words, mismatches, cycles, price / 2 ** manifest["frac_bits"])
