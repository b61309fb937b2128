"""python -m experiments.fpga [--output FOLDER]: price error against the hardware that it takes."""

import argparse
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxtree as jt
from experiments.fpga import Design
from experiments.fpga.synthesis import RAM_BLOCKS, SPEED_GRADE, Placement, place, tool
from experiments.harness import CORES, ROOT, duration, table

STEPS, WORDS = 128, np.array([16, 18, 20, 24, 28, 32])

# They hold a put with a strike of up to 63, whatever the spots.
WHOLE_BITS = 7

AXES = {
    "luts": "LUTs",
    "multipliers": "DSP multipliers",
    "ram_blocks": "RAM blocks",
    "megahertz": "clock, MHz",
}


def worst_errors() -> np.ndarray:
    """At each word length, against float64, over American puts on the lesser of two assets."""
    puts = jt.MultiAsset(
        "put", np.linspace(35, 45, 8), np.linspace(1, 0.2, 8), "min", exercise="american"
    )
    market, tree = jt.CorrelatedMarket([40, 40], 0.05, [0.2, 0.3], 0.5), jt.Simplex(STEPS)
    formats = jt.FixedPoint(WORDS[:, None], WORDS[:, None] - WHOLE_BITS)
    return abs(jt.price(puts, market, tree, arithmetic=formats) - jt.price(puts, market, tree)).max(
        1
    )


def most_steps(lanes: int) -> int:
    """Each lane takes one block of RAM, and the triangle has the rest."""
    return max(n for n in range(512) if math.comb(n + 2, 2) <= 512 * (RAM_BLOCKS - lanes))


def draw(path: Path, errors: np.ndarray, placements: list[Placement]) -> None:
    page = Figure(figsize=(12, 3.4), layout="constrained")
    panels = page.subplots(1, len(AXES), sharey=True)
    for axis, (name, label) in zip(panels, AXES.items(), strict=True):
        costs = [getattr(each, name) for each in placements]
        axis.semilogy(costs, errors, "o-")
        for word, *point in zip(WORDS, costs, errors, strict=True):
            axis.annotate(word, point, (5, 3), textcoords="offset points")
        axis.set(xlabel=label, xlim=(0, 1.15 * max(costs)))
        axis.grid(alpha=0.3)
    panels[0].set_ylabel("worst price error")
    page.suptitle(
        f"Word lengths on an ECP5-85 of speed grade {SPEED_GRADE}: one lane, {STEPS} steps"
    )
    page.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "experiments/output")
    folder = parser.parse_args().output
    if not (tool("yosys") and tool("nextpnr-ecp5")):
        sys.exit('this needs Yosys and nextpnr on the PATH: run pip install ".[fpga]"')
    folder.mkdir(parents=True, exist_ok=True)
    largest = [Design(most_steps(lanes), lanes) for lanes in (1, 4)]
    designs = largest + [Design(STEPS, 1, bits, bits, bits - 2) for bits in WORDS.tolist()]
    with ThreadPoolExecutor(CORES) as pool:
        placements = list(pool.map(place, designs))
    errors = worst_errors()
    draw(folder / "fpga.png", errors, placements[len(largest) :])
    shown = [""] * len(largest) + [f"{error:.1e}" for error in errors]
    rows = [
        (
            x.word,
            x.steps,
            x.lanes,
            error,
            f"{p.luts:,}",
            p.multipliers,
            p.ram_blocks,
            f"{p.megahertz:.0f} MHz",
            duration(x.cycles() / p.megahertz / 1e6),
        )
        for x, p, error in zip(designs, placements, shown, strict=True)
    ]
    print(
        table(
            ("Bits", "Steps", "Lanes", "Error", "LUTs", "DSPs", "RAM blocks", "Clock", "Rollback"),
            rows,
        )
    )


if __name__ == "__main__":
    main()
