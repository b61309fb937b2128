"""Choose the strikes and vols to roll back, and the weights that lead from them to each trade."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Chebyshev

from jaxtree.runtime.smiles.groups import LEAST_ROLLBACKS, Smile

# Each trade is read from this many anchors in a row. Differences of this order show the error.
STENCIL, ORDER = 8, 6

# So many are spread over a smile's strikes.
ANCHORS = 24

# Vols this close to the curve through the anchors' own lie on it.
ON_CURVE = 5e-6

# Other vols scatter about a polynomial of this degree, and anchors are added above and below it.
# They are no smile if that takes more than this much vol, or this share of the lowest.
DEGREE, WIDEST_SCATTER, WIDEST_SHARE = 6, 0.02, 0.2

# A kink between two anchors can spoil a value by about this many times what the differences show.
KINK_MARGIN = 6.0

# From the coefficients of the powers to those of the polynomial that is 1 on one anchor alone.
LAGRANGE = np.linalg.inv(np.vander(np.arange(STENCIL) - (STENCIL - 1) / 2, increasing=True))
DIFFERENCES = np.diff(np.eye(STENCIL), ORDER, axis=0) / math.factorial(ORDER)


class Anchors(NamedTuple):
    """They are evenly spaced in the log strike. The later arrays have an entry for each trade."""

    strikes: np.ndarray
    vols: np.ndarray  # (levels, anchors): on the smile, or below, on and above it
    first: np.ndarray  # the first anchor of its stencil
    place: np.ndarray  # among those, counted from 0
    weights: np.ndarray  # (STENCIL, trades)
    off_curve: np.ndarray  # its vol less the smile's

    @classmethod
    def of(cls, smile: Smile) -> Self | None:
        """None if the vols are too far from any smooth curve, or the anchors would save little."""
        logs = np.log(smile.strikes)
        if np.count_nonzero(np.diff(logs)) < 2 * ANCHORS:
            return None
        marks, gap = np.linspace(logs[0], logs[-1], ANCHORS, retstep=True)
        place = (logs - logs[0]) / gap
        first = np.clip(place.astype(int) - (STENCIL // 2 - 1), 0, ANCHORS - STENCIL)
        place -= first
        weights = (np.vander(place - (STENCIL - 1) / 2, STENCIL, increasing=True) @ LAGRANGE).T
        stencils = first + np.arange(STENCIL)[:, None]

        def off(vols: np.ndarray) -> np.ndarray:
            return smile.vols - (weights * vols[stencils]).sum(0)

        vols = _through_neighbours(logs, smile.vols, marks)
        if np.quantile(abs(off(vols)), 0.95) <= ON_CURVE:
            return cls(np.exp(marks), vols[None], first, place, weights, off(vols))
        if smile.rollbacks < 3 * LEAST_ROLLBACKS:
            return None
        vols = Chebyshev.fit(logs, smile.vols, DEGREE)(marks)
        scatter = np.quantile(abs(off(vols)), 0.99)
        if scatter > min(WIDEST_SCATTER, WIDEST_SHARE * vols.min()):
            return None
        levels = vols + scatter * np.array([[-1], [0], [1]])
        return cls(np.exp(marks), levels, first, place, weights, off(vols))

    @property
    def stencils(self) -> np.ndarray:
        """(STENCIL, trades)."""
        return self.first + np.arange(STENCIL)[:, None]

    @property
    def nearest(self) -> np.ndarray:
        """Each trade's nearest anchor, counted within its stencil."""
        return np.round(self.place).astype(int)

    def interpolated(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (levels, STENCIL, trades), each trade's value and an estimate of its error.

        The estimate is the size of a quintic's error, by the greatest of three sixth differences.
        """
        levels = (self.weights * values).sum(1)
        on_smile = len(levels) // 2
        differences = abs(DIFFERENCES @ values[on_smile]).max(0)
        start = np.clip(self.place.astype(int) - (ORDER // 2 - 1), 0, STENCIL - ORDER)
        product = (self.place - start - np.arange(ORDER)[:, None]).prod(0)
        error = KINK_MARGIN * differences * abs(product)
        if len(levels) == 1:
            return levels[0], error
        below, middle, above = levels
        away = self.off_curve / (self.vols[2, 0] - self.vols[1, 0])
        slope, bend = (above - below) / 2, (above + below) / 2 - middle
        return middle + away * (slope + away * bend), error + abs(bend * away * (1 - away**2))


def _through_neighbours(logs: np.ndarray, vols: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The vol at each mark, on the cubic through those of the four nearest strikes."""
    logs, firsts = np.unique(logs, return_index=True)
    near = np.clip(np.searchsorted(logs, marks) - 2, 0, len(logs) - 4)[:, None] + np.arange(4)
    apart = (logs[near] - marks[:, None]) / np.ptp(logs[near], axis=1, keepdims=True)
    coefficients = np.linalg.pinv(apart[..., None] ** np.arange(4)) @ vols[firsts][near, None]
    return coefficients[:, 0, 0]
