"""From a rollback to the vols of nearby prices and of nearby strikes, with estimates of error."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxtree.engine.results import Accuracy, Priced
from jaxtree.measures.greeks import GREEKS
from jaxtree.measures.quotes.greeks import SLOPE
from jaxtree.measures.quotes.ladders import Stencils
from jaxtree.measures.quotes.outline import Outline

# Beside the exercise boundary vega may be off by this share.
BOUNDARY_NOISE = 0.02

# A Greek may be off by this share of the lattice's own estimate, and by the second of its size.
SHARE_OF_ESTIMATE, MOST_GREEKS_ERROR = 0.1, 2e-3


class Nearby(NamedTuple):
    """What is known of each contract about one vol. Contracts are the last axis.

    Black's vol for an option's time value, its `level`, is nearly a straight line in its true vol.
    The two differ only by exercise and dividends, and the line bends about as much as they differ.
    Beside the exercise boundary it is the root of the time value that is nearly straight.
    """

    vol: np.ndarray
    vol_error: np.ndarray  # zero if it was rolled back there
    vega: np.ndarray
    is_deep: np.ndarray  # whether the level is that root
    level: np.ndarray
    slope: np.ndarray  # of the true vol in the level
    noise: np.ndarray  # the share by which that may be wrong
    bend: np.ndarray  # about how much of itself it changes by, per unit of vol
    offsets: np.ndarray  # each of the `GREEKS` less Black's
    allowed: np.ndarray  # the error that each may have
    reach: np.ndarray  # how far the vol may move before they have that; below zero if they do
    accuracy: Accuracy  # the lattice's

    @classmethod
    def of(cls, outline: Outline, vol: np.ndarray, found: Priced) -> Self:
        european, vega = outline.european, found.greeks[SLOPE]
        time_value = found.price - outline.least_floor
        is_deep = (outline.intrinsic >= outline.least_floor) & (time_value < outline.floor_premium)
        level = _level(outline, is_deep, found.price)
        slope = np.where(is_deep, 2 * level, european.vega(level)) / vega
        unlike = np.where(is_deep, 1, abs(slope - 1) + abs(level / vol - 1))
        bend = unlike / np.where(
            outline.has_own_floor, np.minimum(abs(time_value / vega), vol), vol
        )
        greeks, errors = (np.stack([x[name] for name in GREEKS]) for x in found[2:])
        is_beside = np.asarray(found.accuracy.beside_boundary)
        share = SHARE_OF_ESTIMATE * found.greek_errors["vega"] / abs(vega)
        return cls(
            vol=vol,
            vol_error=0 * vol,
            vega=vega,
            is_deep=is_deep,
            level=level,
            slope=slope,
            noise=found.greek_errors[SLOPE] / abs(vega) + BOUNDARY_NOISE * is_beside,
            bend=bend,
            offsets=greeks - european.greeks(vol),
            allowed=SHARE_OF_ESTIMATE * errors,
            reach=np.minimum(share, MOST_GREEKS_ERROR) / bend,
            accuracy=found.accuracy._replace(needs_grading=None, beside_boundary=None),
        )

    def vols(self, outline: Outline, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their errors, in vol. Both are NaN or infinite where nothing can be said."""
        move = self.slope * (_level(outline, self.is_deep, prices) - self.level)
        return self.vol + move, self.vol_error + abs(move) * (self.noise + self.bend * abs(move))

    def between(self, stencils: Stencils, outline: Outline, levels: np.ndarray) -> Self:
        """With the contracts of the stencils read from their anchors, at their own `levels`.

        Quoted vols are not smooth, so each anchor is first carried along its line to that level.
        """
        places, level = stencils.places, levels[stencils.places]
        near: Nearby = jax.tree.map(lambda each: each[..., stencils.anchors], self)
        worst: Nearby = jax.tree.map(lambda each: each[..., :2, :].max(-2), near)
        slope, slope_error = stencils.interpolated(near.slope)
        vol, error = stencils.interpolated(near.vol + slope * (level - near.level))
        off_curve = abs(level - stencils.interpolated(near.level)[0])
        offsets, offset_errors = stencils.interpolated(near.offsets)
        allowed = near.allowed[:, :2].min(1)
        reach = near.reach[:2].min(0) - off_curve
        noise = worst.noise + slope_error + 2 * worst.bend * off_curve
        read = worst._replace(
            vol=vol,
            vol_error=error + off_curve * noise,
            vega=outline.european.vega(levels)[places] / slope,
            level=level,
            slope=slope,
            noise=noise,
            offsets=offsets,
            allowed=allowed,
            reach=np.where((offset_errors <= allowed).all(0), reach, -1),
        )

        def with_read(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            whole = whole.copy()
            whole[..., places] = part
            return whole

        return jax.tree.map(with_read, self, read)


def _level(outline: Outline, is_deep: np.ndarray, prices: np.ndarray) -> np.ndarray:
    time_value = prices - outline.least_floor
    return np.where(is_deep, np.sqrt(time_value), outline.european.vol(time_value))
