"""Asians and lookbacks, for the solver of one asset."""

import numpy as np
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

from experiments.validation.finite_differences import stretched_grid
from experiments.validation.model import Trade
from experiments.validation.one_asset import NOT_ALLOWED, Option


def across_states(states: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each node's values at its own `wanted` states, by a spline that ends in straight lines."""
    within = np.clip(wanted, states[0], states[-1])
    cell = np.clip(np.searchsorted(states, within) - 1, 0, len(states) - 2)
    a, b, c, d = CubicSpline(states, values, axis=1).c[:, cell, np.arange(len(values))[:, None]]
    x, beyond = (within - states[cell])[..., None], (wanted - within)[..., None]
    return ((a * x + b) * x + c) * x + d + beyond * ((3 * a * x + 2 * b) * x + c)


class Asian(Option):
    """Each state is an average so far. The last fixing is at expiry."""

    cells, steps = 110, 30

    def __init__(self, trade: Trade, split: int) -> None:
        super().__init__(trade, split)
        self.is_geometric = trade.get("average") == "geometric"
        self.past = np.array(trade.get("past_fixings", ()))
        self.so_far = self.unscale(self.scale(self.past).mean()) if self.past.size else self.spot
        deviation, middle = self.vol * self.expiry**0.5, self.strike or self.spot
        spread = np.exp(5 * deviation)
        ends = min(self.spot, self.so_far) / spread, max(self.spot, self.so_far) * spread
        crowds = [(middle, deviation / (6 if self.strike else 2))]
        self.averages = stretched_grid(*ends, crowds, [middle, self.so_far], 90, split)

    def scale(self, prices: np.ndarray) -> np.ndarray:
        return np.log(prices) if self.is_geometric else prices

    def unscale(self, mean: np.ndarray) -> np.ndarray:
        return np.exp(mean) if self.is_geometric else mean

    def fixed_before(self, time: float) -> int:
        return len(self.past) + int(np.searchsorted(self.trade["fixings"], time))

    def with_spot(self, time: float) -> np.ndarray:
        count = self.fixed_before(time)
        total = count * self.scale(self.averages[:, None]) + self.scale(self.prices)
        return self.unscale(total / (count + 1))

    def margin(self, averages: np.ndarray) -> np.ndarray:
        if self.strike is None:
            return self.sign * (self.prices - averages)
        return self.sign * (averages - self.strike) + 0 * self.prices

    def intrinsic(self, time: float) -> np.ndarray:
        return self.margin(self.averages[:, None]) + NOT_ALLOWED * (self.fixed_before(time) == 0)

    def payoff(self) -> np.ndarray:
        """A kink is averaged over its cell."""
        margin = self.margin(self.with_spot(self.expiry))
        half = abs(np.gradient(margin, axis=0)) / 2 + 1e-300
        return np.where(
            abs(margin) < half, (margin + half) ** 2 / (4 * half), np.maximum(margin, 0)
        )

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        if time == self.expiry or time not in self.trade["fixings"]:
            return super().on_date(time, values)
        averages = self.with_spot(time)
        values = across_states(self.averages, values, averages[..., 0])
        if time in self.trade.get("exercise_times", ()):
            return np.maximum(values, self.margin(averages))
        return values

    def value(self, values: np.ndarray) -> np.ndarray:
        return values[:, np.searchsorted(self.averages, self.so_far)]


class Lookback(Option):
    """Watched on dates, of which the expiry is one. Each state is an extreme so far."""

    cells, steps = 200, 30

    def __init__(self, trade: Trade, split: int) -> None:
        pays_on_maximum = (trade["right"] == "call") == ("strike" in trade)
        self.side = 1 if pays_on_maximum else -1
        levels = trade.get("strike", trade["running_extreme"]), trade["running_extreme"]
        self.anchor = max(levels) if pays_on_maximum else min(levels)
        super().__init__(trade, split)
        self.extremes = self.spots[self.side * (self.spots - self.anchor) >= 0][:: 2 * self.side]

    def levels(self) -> list[float]:
        return [self.anchor]

    def paid(self, extremes: np.ndarray) -> np.ndarray:
        return self.side * (extremes - (self.strike or self.prices)) + 0 * self.prices

    def intrinsic(self, time: float) -> np.ndarray:
        return self.paid(self.extremes[:, None])

    def is_record(self) -> np.ndarray:
        return self.side * (self.prices - self.extremes[:, None]) > 0

    def payoff(self) -> np.ndarray:
        return self.paid(np.where(self.is_record(), self.prices, self.extremes[:, None]))

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        if time in self.trade.get("exercise_times", ()):
            values = np.maximum(values, self.intrinsic(time))
        if time == self.expiry or time not in self.trade["monitoring_times"]:
            return values
        record = across_states(self.side * self.extremes, values, self.side * self.spots[:, None])
        return np.where(self.is_record(), record, values)


class ContinuousLookback(Lookback):
    """A European: the integral over levels of the value of touching each.

    Each state is a level, and holds the value of not touching it. Two more are never touched: a
    bond, and the asset.
    """

    cells, steps = 260, 40

    def depth(self) -> np.ndarray:
        levels = np.append(self.extremes, [self.side * np.inf] * 2)
        return self.side * (levels[:, None] - self.prices)

    def payoff(self) -> np.ndarray:
        return np.concatenate([np.heaviside(self.depth(), 0.5)[:, :-1], self.prices], 1)

    def jumps_on(self, time: float) -> bool:
        return time == self.expiry

    def knocked(self, time: float) -> np.ndarray:
        return self.depth() <= 0

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        return values

    def inside(self) -> np.ndarray:
        return np.flatnonzero(self.depth()[:, 0, 0] >= 0)

    def value(self, values: np.ndarray) -> np.ndarray:
        bond, asset = values[:, -2], values[:, -1]
        beyond = simpson(bond[:, None] - values[:, :-2], self.side * self.extremes, axis=1)
        given_up = asset if self.strike is None else self.strike * bond
        return self.side * (self.anchor * bond - given_up) + beyond
