"""Synthesise the pipeline with Yosys, and place and route it on an ECP5-85 with nextpnr."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from experiments.fpga import SOURCES, Design

# The slowest of the part's three.
SPEED_GRADE = 6

# Of 512 words of up to 36 bits each.
RAM_BLOCKS = 208


class Placement(NamedTuple):
    luts: int
    multipliers: int  # of 18 × 18 bits
    ram_blocks: int
    megahertz: float


def tool(name: str) -> str | None:
    """A native build, or that from PyPI."""
    return shutil.which(name) or shutil.which(f"yowasp-{name}")


def place(design: Design) -> Placement:
    settings = " ".join(f"-set {name} {value}" for name, value in design.parameters().items())
    with tempfile.TemporaryDirectory() as folder:
        # The builds from PyPI see only the folder that they run in.
        names = " ".join(Path(shutil.copy(source, folder)).name for source in SOURCES)
        script = f"read_verilog -defer {names}; chparam {settings} simplex_rollback; "
        script += "synth_ecp5 -top simplex_rollback -json design.json"
        part = (
            "--85k",
            "--package",
            "CABGA756",
            "--speed",
            str(SPEED_GRADE),
            "--lpf-allow-unconstrained",
        )
        goal = "--freq", "120", "--timing-allow-fail", "--seed", "1"
        for name, *arguments in (
            ("yosys", "-q", "-p", script),
            (
                "nextpnr-ecp5",
                "-q",
                *part,
                *goal,
                "--json",
                "design.json",
                "--report",
                "report.json",
            ),
        ):
            done = subprocess.run(
                [tool(name), *arguments], cwd=folder, capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"{name} failed on {design}: {done.stderr[-1000:]}")
        report = json.loads(Path(folder, "report.json").read_text())
    (clock,) = report["fmax"].values()
    cells = "TRELLIS_COMB", "MULT18X18D", "DP16KD"
    return Placement(*(report["utilization"][name]["used"] for name in cells), clock["achieved"])
