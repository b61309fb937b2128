"""Choose the strikes and vols to roll back, and the weights that lead from them to each trade."""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Chebyshev

from jaxtree.runtime.smiles.groups import LEAST_ROLLBACKS, Smile

# Each trade is read from this many anchors in a row.
STENCIL = 8

# There are so many. Some lie beyond each end of the strikes, since a kink near the end of a stencil
# hardly shows in its differences.
ANCHORS, BEYOND = 28, 2

# Vols this close to the curve through the anchors' own lie on it.
ON_CURVE = 5e-6

# Other vols scatter about a polynomial of this degree, and each anchor gets a twin beside that.
# They are no smile if that takes more than this much vol, or this share of the lowest.
DEGREE, WIDEST_SCATTER, WIDEST_SHARE = 6, 0.02, 0.2

# A kink between two anchors can spoil a value by about this many times what the differences show.
KINK_MARGIN = 6.0

# The same for what the vol changes, whose differences are of a lower order and so already larger.
TWINS_MARGIN = 2.5

# The third derivative in the vol is seldom more than this many times the second's square over the
# first. At a kink it is about that.
BEND_MARGIN = 4.0


class Polynomial(NamedTuple):
    """Through evenly spaced values, as it is read at one place for each trade."""

    weights: np.ndarray  # (values, trades)
    differences: np.ndarray  # the matrix that gives those which show its error
    margin: np.ndarray  # from the greatest of them to each trade's error

    @classmethod
    def at(cls, place: np.ndarray, count: int, order: int, margin: float) -> Self:
        """The error is that of the polynomial through the nearest `order` values alone."""
        powers = np.ones((count, len(place)))
        for power in range(1, count):
            powers[power] = powers[power - 1] * (place - (count - 1) / 2)
        lagrange, differences = _matrices(count, order)
        start = np.clip(np.floor(place - order / 2 + 1), 0, count - order)
        product = (place - start - np.arange(order)[:, None]).prod(0)
        return cls(lagrange @ powers, differences, margin * abs(product))

    def value(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", self.weights, values)

    def error(self, values: np.ndarray) -> np.ndarray:
        return self.margin * abs(self.differences @ values).max(0)


@cache
def _matrices(count: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    lagrange = np.linalg.inv(np.vander(np.arange(count) - (count - 1) / 2, increasing=True)).T
    return lagrange, np.diff(np.eye(count), order, axis=0) / math.factorial(order)


class Anchors(NamedTuple):
    """They are evenly spaced in the log strike. The later arrays have an entry for each trade."""

    strikes: np.ndarray
    # (1, anchors) on the smile. Scattered vols add a row of twins, above and below it by turns.
    vols: np.ndarray
    stencils: np.ndarray  # (STENCIL, trades): the anchors that each is read from
    nearest: np.ndarray  # counted within its stencil
    along: Polynomial  # through all of them
    by_turns: tuple[Polynomial, ...]  # through every other one, from the first and from the second
    off_curve: np.ndarray  # its vol less the smile's

    @classmethod
    def of(cls, smile: Smile) -> Self | None:
        """None if the vols are too far from any smooth curve, or the anchors would save little."""
        logs = np.log(smile.strikes)
        if np.count_nonzero(np.diff(logs) > 1e-9) < 2 * ANCHORS:
            return None
        gap = (logs[-1] - logs[0]) / (ANCHORS - 1 - 2 * BEYOND)
        marks = logs[0] + gap * (np.arange(ANCHORS) - BEYOND)
        place, within = (logs - marks[0]) / gap, marks[BEYOND:-BEYOND]
        first = np.clip(place.astype(int) - (STENCIL // 2 - 1), 0, ANCHORS - STENCIL)
        place, stencils = place - first, first + np.arange(STENCIL)[:, None]
        along = Polynomial.at(place, STENCIL, 6, KINK_MARGIN)
        layout = stencils, np.round(place).astype(int), along

        vols = _continued(_through_neighbours(logs, smile.vols, within))
        off_curve = smile.vols - along.value(vols[stencils])
        if np.mean(abs(off_curve) <= ON_CURVE) >= 0.95 and vols.min() > 0:
            return cls(np.exp(marks), vols[None], *layout, (), off_curve)
        if smile.rollbacks < 2 * LEAST_ROLLBACKS:
            return None
        vols = Chebyshev.fit(logs, smile.vols, DEGREE)(marks)
        off_curve = smile.vols - along.value(vols[stencils])
        scatter = np.sort(abs(off_curve))[len(logs) * 99 // 100]
        if scatter > min(WIDEST_SCATTER, WIDEST_SHARE * vols.min()):
            return None
        twins = vols + scatter * (-1) ** np.arange(ANCHORS)
        by_turns = tuple(
            Polynomial.at((place - turn) / 2, STENCIL // 2, 3, TWINS_MARGIN) for turn in (0, 1)
        )
        return cls(np.exp(marks), np.stack([vols, twins]), *layout, by_turns, off_curve)

    def interpolated(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (rows of vols, STENCIL, trades), each trade's value and an estimate of its error.

        Off the curve it is on the parabola through the value there and at the twins' two vols.
        """
        value, error = self.along.value(values[0]), self.along.error(values[0])
        if not self.by_turns:
            return value, error
        changes = [(values[1] - values[0])[turn::2] for turn in (0, 1)]
        one, other = map(Polynomial.value, self.by_turns, changes)
        slope, bend = (one - other) / 2, (one + other) / 2
        away = self.off_curve / (self.vols[1] - self.vols[0])[self.stencils[0]]
        shares = abs(away * (away + 1)) / 2, abs(away * (away - 1)) / 2
        error += sum(map(np.multiply, shares, map(Polynomial.error, self.by_turns, changes)))
        third = abs(bend) * np.fmin(BEND_MARGIN * abs(bend) / (abs(slope) + 1e-300), 1)
        return value + away * (slope + away * bend), error + third * abs(away * (1 - away**2))


def _continued(vols: np.ndarray) -> np.ndarray:
    """To the anchors beyond the ends, on the polynomials through the last six."""
    beyond = Polynomial.at(6.0 + np.arange(BEYOND), 6, 5, 0).weights.T
    return np.concatenate([(beyond @ vols[5::-1])[::-1], vols, beyond @ vols[-6:]])


def _through_neighbours(logs: np.ndarray, vols: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The vol at each mark, on the cubic through those of the four nearest strikes."""
    firsts = np.flatnonzero(np.diff(logs, prepend=-np.inf) > 1e-9)
    logs, vols = logs[firsts], vols[firsts]
    near = np.clip(np.searchsorted(logs, marks) - 2, 0, len(logs) - 4)[:, None] + np.arange(4)
    apart = (logs[near] - marks[:, None]) / np.ptp(logs[near], axis=1, keepdims=True)
    return np.linalg.solve(apart[..., None] ** np.arange(4), vols[near, None])[:, 0, 0]
