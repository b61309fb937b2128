"""The Verilog pipeline for the two-asset simplex: its parameters, sources and cycles."""

import math
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
SOURCES = [
    str(HERE / f"{name}.v")
    for name in ("simplex_rollback", "lane", "weighted_sum", "banked_memory")
]

LANE_CYCLES = 13


class Design(NamedTuple):
    """The parameters of `simplex_rollback`."""

    steps: int
    lanes: int = 1
    word: int = 32
    weight: int = 32
    weight_frac: int = 30
    rounding: int = 2
    saturate: int = 1
    bank: int = 4096

    def parameters(self) -> dict[str, int]:
        return {name.upper(): value for name, value in self._asdict().items()}

    def cycles(self) -> int:
        """From the last word loaded. A pass reads each node and rests after each diagonal."""
        blocks = math.ceil(math.comb(self.steps + 2, 2) / (self.bank // 8))
        banks = blocks // 8 + (blocks % 8).bit_count()
        drain = banks + self.lanes * LANE_CYCLES + 4
        return 4 + sum(
            math.comb(n + 2, 2) + n + 1 + drain for n in range(self.steps, 0, -self.lanes)
        )
