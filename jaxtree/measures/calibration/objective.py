"""The loss of a fit, and whether a fit is any good."""

from typing import NamedTuple

import numpy as np

from jaxtree.core.arguments import numbers
from jaxtree.core.checks import InputError, enforce, not_negative
from jaxtree.core.terms import Numbers

# A fit misses badly if the median residual is over this many half-spreads, or without spreads if
# the RMS residual is over this share of the RMS quote.
MOST_HALF_SPREADS, MOST_SHARE = 2.0, 0.2


class Quotes(NamedTuple):
    mids: np.ndarray
    weights: np.ndarray  # zero for a quote that is left out
    half_spreads: np.ndarray | None

    @classmethod
    def of(cls, quotes: Numbers, bid: Numbers, ask: Numbers, weights: Numbers) -> "Quotes":
        mids, weights = (
            np.asarray(numbers("quotes", quotes)),
            np.asarray(numbers("weights", weights)),
        )
        enforce([not_negative("weights", weights)])
        if (bid is None) != (ask is None):
            raise InputError("bid or ask is missing: give both, or neither")
        usable, half = np.isfinite(mids), None
        if bid is not None:
            half = np.asarray(numbers("ask", ask) - numbers("bid", bid)) / 2
            usable = usable & (half >= 0) & np.isfinite(half)
            # A locked quote counts as the tightest of the others, not as infinitely exact.
            half = np.where(half > 0, half, half[half > 0].min()) if (half > 0).any() else None
        if not (usable * weights).any():
            raise InputError("quotes has nothing to fit: give a finite quote with a weight")
        return cls(np.where(usable, mids, 0), usable * weights, half)


class Evaluation(NamedTuple):
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray  # the Gauss-Newton matrix

    def rescaling(self) -> np.ndarray:
        """A change of variables after which the loss is nearly a round bowl."""
        sizes, directions = np.linalg.eigh(self.curvature)
        # Damping keeps the first step short in directions that the quotes hardly constrain.
        damping = 1e-10 * sizes[-1] + 0.05 * self.loss + 1e-300
        return directions / np.sqrt(np.maximum(sizes, 0) + damping)

    def gain_in_sight(self) -> float:
        """How far the loss would fall to the bottom of that bowl."""
        return float(np.sum((self.rescaling().T @ self.gradient) ** 2) / 2)


class Objective:
    """Its methods take the prices of the quotes that are `used`, in a flat array."""

    def __init__(
        self, quotes: Quotes, shape: tuple[int, ...], differences: np.ndarray, smoothness: float
    ) -> None:
        self.used = np.broadcast_to(quotes.weights, shape) > 0
        self.has_spreads = quotes.half_spreads is not None
        units = 1.0 if quotes.half_spreads is None else quotes.half_spreads
        self.mids, weights, self.units = (
            np.broadcast_to(x, shape)[self.used] for x in (quotes.mids, quotes.weights, units)
        )
        self.shares = weights / weights.sum()
        self.penalty = differences.T @ differences * smoothness / max(len(differences), 1)

    def loss(self, point: np.ndarray, prices: np.ndarray) -> float:
        scaled, soft = self._scaled(prices)
        loss = self.shares @ (2 * scaled**2 / (1 + soft)) + max(point @ self.penalty @ point, 0)
        return float(loss) if np.isfinite(loss) else np.inf

    def at(self, point: np.ndarray, prices: np.ndarray, jacobian: np.ndarray) -> Evaluation:
        scaled, soft = self._scaled(prices)
        jacobian = jacobian / self.units[:, None]
        pull = 2 * jacobian.T * (self.shares / soft)
        gradient = pull @ scaled + 2 * self.penalty @ point
        return Evaluation(self.loss(point, prices), gradient, pull @ jacobian + 2 * self.penalty)

    def residuals(self, prices: np.ndarray) -> np.ndarray:
        """In the shape of the quotes, with NaN for those left out."""
        whole = np.full(self.used.shape, np.nan)
        whole[self.used] = prices - self.mids
        return whole

    def is_exact(self, prices: np.ndarray) -> bool:
        return self._share_missed(prices) < 1e-7

    def misses_badly(self, prices: np.ndarray) -> bool:
        if self.has_spreads:
            return not np.median(abs(self._scaled(prices)[0])) <= MOST_HALF_SPREADS
        return not self._share_missed(prices) <= MOST_SHARE

    def _share_missed(self, prices: np.ndarray) -> float:
        missed, whole = (self.shares @ x**2 for x in (prices - self.mids, self.mids))
        return float(np.sqrt(missed / max(whole, 1e-300)))

    def _scaled(self, prices: np.ndarray) -> tuple[np.ndarray, Numbers]:
        scaled = (prices - self.mids) / self.units
        return scaled, np.sqrt(1 + scaled**2) if self.has_spreads else 1.0


class Descent(NamedTuple):
    """Where a search ended."""

    point: np.ndarray
    prices: np.ndarray
    losses: list[float]
    settled: bool  # whether the loss had stopped falling, with nothing more to gain
