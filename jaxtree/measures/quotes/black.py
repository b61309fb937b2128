"""Black's formula and its inverse, for whole arrays of known calls and puts."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from jaxtree.engine.vol_search import MOST_DEVIATION

ROOT_TWO_PI = math.sqrt(2 * math.pi)

# After a step of this share, Halley's method is within about its cube.
LAST_STEP, MOST_STEPS = 1e-4, 50


class Carry(NamedTuple):
    """The derivatives, in something, of the rate's and the yield's integrals until expiry."""

    rate: np.ndarray
    div_yield: np.ndarray


class European(NamedTuple):
    """It is worth right × (stock Φ(right d₁) - cash Φ(right d₂)), from Black (1976).

    d₁ and d₂ are log(stock / cash) / s ± s / 2, where the deviation s is vol × √years.
    """

    right: np.ndarray
    strike: np.ndarray
    spot: np.ndarray
    stock: np.ndarray  # the present value of the forward
    cash: np.ndarray  # and of the strike
    years: np.ndarray
    by_rate: Carry
    by_time: Carry  # as today moves on

    @property
    def floor(self) -> np.ndarray:
        """The price with no vol."""
        return np.maximum(self.right * (self.stock - self.cash), 0)

    def vol(self, time_value: np.ndarray) -> np.ndarray:
        """NaN where there is no time value, and infinite where no vol gives so much."""
        moneyness = -abs(np.log(self.stock / self.cash))
        scaled = time_value / np.sqrt(self.stock * self.cash)
        return _deviation(*np.broadcast_arrays(moneyness, scaled)) / np.sqrt(self.years)

    def vega(self, vol: np.ndarray) -> np.ndarray:
        return self.stock * np.exp(-(self._d1(vol) ** 2) / 2) * np.sqrt(self.years) / ROOT_TWO_PI

    def greeks(self, vol: np.ndarray) -> np.ndarray:
        """The `GREEKS`, along a first axis."""
        d1, vega = self._d1(vol), self.vega(vol)
        held = self.right * self.stock * ndtr(self.right * d1)
        owed = self.right * self.cash * ndtr(self.right * (d1 - vol * np.sqrt(self.years)))
        rho, carry = (owed * x.rate - held * x.div_yield for x in (self.by_rate, self.by_time))
        gamma, theta = (
            vega / (self.spot**2 * vol * self.years),
            carry - vega * vol / (2 * self.years),
        )
        return np.stack([held / self.spot, gamma, vega, rho, theta])

    def _d1(self, vol: np.ndarray) -> np.ndarray:
        deviation = vol * np.sqrt(self.years)
        return np.log(self.stock / self.cash) / deviation + deviation / 2


def _deviation(moneyness: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    """Halley's method on the log of the time value, which is concave, from a start below the root.

    The time value is in units of √(stock × cash), and the log moneyness is not above zero.
    """
    bound = np.exp(moneyness / 2)
    found = np.where(scaled >= bound, np.inf, np.nan)
    places = np.flatnonzero((scaled > 0) & (scaled < bound))
    x, value = moneyness.ravel()[places], scaled.ravel()[places]
    wanted = np.log(value)
    deviation = ROOT_TWO_PI * value - 0.6 * x / np.sqrt(-wanted)
    for _ in range(MOST_STEPS):
        h, t = x / deviation, deviation / 2
        # The time value over its slope, as Jäckel writes it in "Let's be rational" (2015).
        ratio = (erfcx((-h - t) / math.sqrt(2)) - erfcx((t - h) / math.sqrt(2))) * ROOT_TWO_PI / 2
        newton = ratio * (wanted + (h * h + t * t) / 2 - np.log(ratio / ROOT_TWO_PI))
        bend = (h * h - t * t) / deviation - 1 / ratio
        step = newton / np.clip(1 + newton * bend / 2, 0.5, 2)
        deviation = np.clip(deviation + step, t, 2 * MOST_DEVIATION)
        found.flat[places] = deviation
        going = np.flatnonzero((abs(step) > LAST_STEP * deviation) & (t < MOST_DEVIATION))
        if not len(going):
            break
        if len(going) < len(places):
            places, x, wanted, deviation = (each[going] for each in (places, x, wanted, deviation))
    return np.where(found > MOST_DEVIATION, np.inf, found)
