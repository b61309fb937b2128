"""From one rollback of an option to its vols at nearby prices, each with an estimated error."""

from typing import NamedTuple, Self

import numpy as np

from jaxtree.engine.results import Priced
from jaxtree.measures.quotes.greeks import VEGA_GAP
from jaxtree.measures.quotes.outline import Outline

# The nodes do not move with the vol, so vega's error falls as 1/steps, and not as the price's does.
# This share of its gap makes up the difference, and leaves about the second.
SHARE_OF_GAP, LEFT_OF_GAP = 1 / 3 - 1 / 15, 0.15

# Beside the exercise boundary vega may be off by this share.
BOUNDARY_NOISE = 0.02


class Nearby(NamedTuple):
    """Black's vol for an option's time value is nearly a straight line in its true vol.

    The two differ only by exercise and dividends, and the line bends about as much as they differ.
    Beside the exercise boundary it is the root of the time value that is nearly straight.
    """

    outline: Outline
    is_deep: np.ndarray
    vol: np.ndarray  # of the rollback
    vega: np.ndarray
    level: np.ndarray  # Black's vol, or that root
    slope: np.ndarray  # of the true vol in the level
    noise: np.ndarray  # the share by which that may be wrong
    bend: np.ndarray  # about how much of itself it changes by, per unit of vol

    @classmethod
    def of(cls, outline: Outline, vol: np.ndarray, found: Priced) -> Self:
        european, gap = outline.european, found.greeks[VEGA_GAP]
        vega, time_value = (
            found.greeks["vega"] + SHARE_OF_GAP * gap,
            found.price - outline.least_floor,
        )
        premium = outline.least_floor - european.floor
        is_deep = (outline.intrinsic >= outline.least_floor) & (time_value < premium)
        level = _level(outline, is_deep, found.price)
        slope = np.where(is_deep, 2 * level, european.vega(level)) / vega
        unlike = np.where(is_deep, 1, abs(slope - 1) + abs(level / vol - 1))
        reach = np.where(premium > 1e-9 * european.spot, np.minimum(time_value / vega, vol), vol)
        noise = LEFT_OF_GAP * abs(gap / vega) + BOUNDARY_NOISE * found.accuracy.beside_boundary
        return cls(outline, is_deep, vol, vega, level, slope, noise, unlike / abs(reach))

    def vols(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their errors, in vol. Both are NaN or infinite where nothing can be said."""
        move = self.slope * (_level(self.outline, self.is_deep, prices) - self.level)
        return self.vol + move, abs(move) * (self.noise + self.bend * abs(move))


def _level(outline: Outline, is_deep: np.ndarray, prices: np.ndarray) -> np.ndarray:
    time_value = prices - outline.least_floor
    return np.where(is_deep, np.sqrt(time_value), outline.european.vol(time_value))
