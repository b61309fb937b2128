"""Interpolate along the strikes of contracts that are alike in all else."""

from typing import NamedTuple, Self

import numpy as np

# Each contract is read from so many others.
POINTS = 5


class Stencils(NamedTuple):
    places: np.ndarray  # of the contracts that are read
    anchors: np.ndarray  # (POINTS, those): the places that each is read from, the nearest first
    distances: np.ndarray  # likewise, in log strike

    def interpolated(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (..., POINTS, contracts), by Newton's form. The error is its last two terms."""
        terms, product = [values[..., 0, :]], np.ones(len(self.places))
        for order in range(1, POINTS):
            spans = self.distances[order:] - self.distances[:-order]
            values = np.diff(values, axis=-2) / spans
            product = product * -self.distances[order - 1]
            terms.append(values[..., 0, :] * product)
        return np.sum(terms, 0), abs(terms[-2]) + abs(terms[-1])


class Ladders(NamedTuple):
    """Some contracts of a book, by ladder and then by rising strike."""

    places: np.ndarray
    ladders: np.ndarray  # the number of each one's
    logs: np.ndarray  # of the strikes

    @classmethod
    def of(cls, ladders: np.ndarray, strikes: np.ndarray, included: np.ndarray) -> Self:
        places = np.flatnonzero(included)
        places = places[np.lexsort((strikes[places], ladders[places]))]
        return cls(places, ladders[places], np.log(strikes[places]))

    def every(self, stride: int) -> np.ndarray:
        """The places of every so many of each ladder, and of its last."""
        rungs = np.arange(len(self.places)) - np.searchsorted(self.ladders, self.ladders)
        return self.places[(rungs % stride == 0) | (np.diff(self.ladders, append=-1) != 0)]

    def stencils(self, is_anchor: np.ndarray, wanted: np.ndarray) -> Stencils:
        """For those that are wanted and lie between two anchors, in a ladder that has enough."""
        anchors, own = (np.flatnonzero(marked[self.places]) for marked in (is_anchor, wanted))
        first, end = (
            np.searchsorted(self.ladders[anchors], self.ladders[own], side)
            for side in ("left", "right")
        )
        above = np.searchsorted(anchors, own)
        is_served = (end - first >= POINTS) & (first < above) & (above < end)
        starts = np.clip(above - POINTS // 2, first, end - POINTS)[is_served]
        own, near = own[is_served], anchors[starts + np.arange(POINTS)[:, None]]
        near = np.take_along_axis(near, abs(self.logs[near] - self.logs[own]).argsort(0), 0)
        return Stencils(self.places[own], self.places[near], self.logs[near] - self.logs[own])
