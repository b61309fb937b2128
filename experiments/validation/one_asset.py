"""The price and Greeks of a trade of one asset, by finite differences.

Values are (nodes, states, scenarios). The scenarios bump the vol and the rate, delta and gamma are
read from the grid, and theta follows from the equation itself.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

from experiments.validation.finite_differences import generator, roll, stretched_grid

Trade = dict[str, Any]

BUMP = 2e-3  # of the vol, as a share of it; the rate's is a like share of a standard deviation
VOL_BUMPS, RATE_BUMPS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])


def vol_at(trade: Trade, time: float, spots: Any) -> Any:
    if not isinstance(surface := trade["vol"], dict):
        return np.full(np.shape(spots), surface)
    row = min(np.searchsorted(surface["times"], time), len(surface["times"]) - 1)
    return np.interp(np.log(spots), np.log(surface["spots"]), surface["values"][row])


class Option:
    """A vanilla, digital, barrier or touch. A knock-in is its vanilla, plus a second state that
    is knocked out and otherwise pays the difference."""

    cells, steps = 500, 150

    def __init__(self, trade: Trade, split: int) -> None:
        self.trade, self.split = trade, split
        self.expiry, self.spot = trade["expiry"], trade["spot"]
        self.sign, self.strike = (-1 if trade.get("right") == "put" else 1), trade.get("strike")
        self.lower, self.upper = trade.get("lower", 0.0), trade.get("upper", np.inf)
        self.american = trade.get("exercise") == "american"
        self.dividends = dict(map(tuple, trade.get("dividends", ())))
        self.vol = float(vol_at(trade, self.expiry, self.spot))
        pillars = trade["vol"]["times"] if isinstance(trade["vol"], dict) else ()
        lists = "exercise_times", "monitoring_times", "window", "fixings"
        dates = [*self.dividends, *pillars, *(t for name in lists for t in trade.get(name, ()))]
        self.times = np.unique([0, self.expiry, *(t for t in dates if t < self.expiry)])
        self.spots = self.grid()
        self.prices = self.spots[:, None, None]

    def levels(self) -> list[float]:
        return [x for x in (self.strike, self.lower, self.upper) if x and x < np.inf]

    def grid(self) -> np.ndarray:
        trade, levels = self.trade, self.levels()
        carry = trade["rate"] - trade["div_yield"]
        highest = np.max(trade["vol"]["values"][-1]) if isinstance(trade["vol"], dict) else self.vol
        deviation = highest * self.expiry**0.5
        reach = 7 * deviation + deviation**2 / 2
        left = max(1 - sum(self.dividends.values()) / self.spot, 0.1) ** 3
        low = self.spot * left * np.exp(min(carry * self.expiry, 0) - reach)
        high = self.spot * np.exp(max(carry * self.expiry, 0) + reach)
        layer = self.vol**2 / max(abs(carry), 1e-9)
        first, shortest = self.times[1], np.diff(self.times).min()
        crowds = [(self.spot, min(self.vol * first**0.5 / 2, layer))]
        crowds += [(level, min(self.vol * shortest**0.5 / 2, layer)) for level in levels]
        return stretched_grid(low, high, crowds, [self.spot, *levels], self.cells, self.split)

    def share_above(self, level: float) -> np.ndarray:
        """How much of each node's cell lies above a price."""
        edges = np.r_[self.spots[0], (self.spots[1:] + self.spots[:-1]) / 2, self.spots[-1]]
        return np.clip((edges[1:] - level) / np.diff(edges), 0, 1)[:, None, None]

    def waits(self) -> bool:
        kind = self.trade.get("barrier_type", "") + self.trade.get("touch_type", "")
        return kind.endswith(("-in", "at-expiry"))

    def intrinsic(self, time: float) -> np.ndarray:
        return self.sign * (self.prices - self.strike)

    def payoff(self) -> np.ndarray:
        trade = self.trade
        if trade["product"] == "digital":
            return trade["cash"] * (0.5 + self.sign * (self.share_above(self.strike) - 0.5))
        if trade["product"] == "touch":
            paid = trade["cash"] * (trade["touch_type"] != "one-touch-at-hit") + 0 * self.prices
        else:
            paid = np.maximum(self.intrinsic(self.expiry), 0)
        return np.concatenate([paid, trade.get("rebate", 0) - paid], 1) if self.waits() else paid

    def rebate(self) -> float:
        if self.trade.get("touch_type") == "one-touch-at-hit":
            return self.trade["cash"]
        return 0.0 if self.waits() else self.trade.get("rebate", 0.0)

    def knocked(self, time: float) -> np.ndarray:
        """The nodes and states that a continuous barrier has reached, just before a time."""
        start, end = self.trade.get("window", (0, self.expiry))
        watched = start < time <= end and "monitoring_times" not in self.trade
        beyond = watched & ((self.prices <= self.lower) | (self.prices >= self.upper))
        return beyond & np.array([[False], [True]]) if self.waits() else beyond

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        if time in self.trade.get("exercise_times", ()):
            values = np.maximum(values, self.intrinsic(time))
        # A spot that is already beyond a window's barrier is hit as the window opens.
        if time in self.trade.get("monitoring_times", ()) or time == self.opening():
            alive = self.share_above(self.lower) - self.share_above(self.upper)
            hit = self.rebate() + 0 * values
            hit = np.maximum(hit, self.intrinsic(time)) if self.american else hit
            hit[:, : int(self.waits())] = values[:, : int(self.waits())]
            values = hit + alive * (values - hit)
        return values

    def opening(self) -> float:
        return self.trade.get("window", [0])[0]

    def before_dividend(self, cash: float, values: np.ndarray) -> np.ndarray:
        """Linear between nodes, so that a kink at a barrier stays where it is."""
        landed = np.maximum(self.spots - cash, 0)
        cell = np.clip(np.searchsorted(self.spots, landed) - 1, 0, len(landed) - 2)
        share = ((landed - self.spots[cell]) / np.diff(self.spots)[cell])[:, None, None]
        linear = values[cell] + share * (values[cell + 1] - values[cell])
        if self.trade["product"] != "vanilla":
            return linear
        return np.where(share < 0, linear, CubicSpline(self.spots, values)(landed))

    def value(self, values: np.ndarray) -> np.ndarray:
        return values.sum(1)

    def inside(self) -> np.ndarray:
        """The nodes on which today's values are smooth."""
        ends = self.spots[[0, -1]]
        if self.knocked(self.times[1]).any():
            ends = self.lower, self.upper
        return np.flatnonzero((self.spots >= ends[0]) & (self.spots <= ends[1]))

    def over_period(self, start: float, end: float, values: np.ndarray) -> np.ndarray:
        trade = self.trade
        knocked, floor = self.knocked(end), np.empty((0, 0))
        values = np.where(knocked, self.rebate(), values)
        shape = values.shape

        def flat(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.broadcast_to(x, shape)).reshape(shape[0], -1)

        if self.american:
            values = np.maximum(values, offer := self.intrinsic(end))
            floor = flat(offer)
        vols = vol_at(trade, (start + end) / 2, self.spots)[:, None] + self.vol_bump * VOL_BUMPS
        rates = trade["rate"] + self.rate_bump * RATE_BUMPS
        diagonals = generator(self.spots, vols, rates, trade["div_yield"])
        share = 1 if start == 0 else (end - start) / self.expiry
        count = self.split * max(int(self.steps * share**0.5), 6)
        steps = (end - start) * np.diff(np.linspace(0, 1, count + 1) ** 2)
        moving = (flat(each[:, None] * ~knocked) for each in diagonals)
        return roll(flat(values), *moving, floor, steps).reshape(shape)

    @property
    def vol_bump(self) -> float:
        return BUMP * self.vol

    @property
    def rate_bump(self) -> float:
        return BUMP * self.vol / self.expiry**0.5 / 4

    def solve(self) -> dict[str, float]:
        values = self.payoff() + np.zeros(len(VOL_BUMPS))
        for end, start in pairwise(self.times[::-1]):
            values = self.on_date(end, values)
            if end in self.dividends:
                values = np.where(self.knocked(end), self.rebate(), values)
                values = self.before_dividend(self.dividends[end], values)
            values = self.over_period(start, end, values)
        return self.greeks(self.value(values))

    def greeks(self, values: np.ndarray) -> dict[str, float]:
        trade, spot, inside = self.trade, self.spot, self.inside()
        own = np.searchsorted(self.spots, spot)
        at, taken = values[own], np.zeros(len(values), bool)
        if self.american:
            taken = values[:, 0] <= self.intrinsic(0)[:, 0, 0] + 1e-11
        # Gamma jumps at the exercise boundary, so the polynomial keeps to the nodes that are held.
        deep = taken[own - 1 : own + 2].all()
        inside = inside[deep | ~taken[inside]]
        near = inside[np.argsort(abs(inside - own))[:5]]
        fit = np.polynomial.Polynomial.fit(self.spots[near], values[near, 0], 4)
        delta, gamma = fit.deriv()(spot), fit.deriv(2)(spot)
        exercised = deep or (taken[own] and self.sign * delta >= 1)
        theta = trade["rate"] * at[0] - (trade["rate"] - trade["div_yield"]) * spot * delta
        theta -= (vol_at(trade, 0, spot) * spot) ** 2 / 2 * gamma
        return {
            "price": at[0],
            "delta": delta,
            "gamma": 0.0 if exercised else gamma,
            "vega": 0.0 if exercised else (at[1] - at[2]) / (2 * self.vol_bump),
            "rho": 0.0 if exercised else (at[3] - at[4]) / (2 * self.rate_bump),
            "theta": 0.0 if exercised else theta,
        }


class Touch(Option):
    def greeks(self, values: np.ndarray) -> dict[str, float]:
        """Under a strong carry the terms of the equation all but cancel, so theta must come from
        the very differences that the steps use."""
        trade, own = self.trade, np.searchsorted(self.spots, self.spot)
        vols, rates = vol_at(trade, 0, self.prices[:, 0]), np.array([trade["rate"]])
        weights = np.array(generator(self.spots, vols, rates, trade["div_yield"]))[:, own, 0]
        return super().greeks(values) | {"theta": -weights @ values[own - 1 : own + 2, 0]}


class Asian(Option):
    """An arithmetic average with a fixed strike. Each state is an average so far."""

    cells, steps = 110, 30

    def __init__(self, trade: Trade, split: int) -> None:
        super().__init__(trade, split)
        spread = np.exp(5 * self.vol * self.expiry**0.5)
        crowds = [(self.strike, self.vol * self.expiry**0.5 / 6)]
        self.averages = stretched_grid(
            self.spot / spread, self.spot * spread, crowds, [self.strike], 90, split
        )

    def fixed_before(self, time: float) -> int:
        return int(np.searchsorted(self.trade["fixings"], time))

    def with_spot(self, time: float) -> np.ndarray:
        count = self.fixed_before(time)
        return (count * self.averages[:, None] + self.prices) / (count + 1)

    def intrinsic(self, time: float) -> np.ndarray:
        paid = self.sign * (self.averages[:, None] - self.strike) + 0 * self.prices
        return paid if self.fixed_before(time) else np.full_like(paid, -1.0)

    def payoff(self) -> np.ndarray:
        """With the last fixing, which is at expiry. A kink is averaged over its cell."""
        margin = self.sign * (self.with_spot(self.expiry) - self.strike)
        half = abs(np.gradient(margin, axis=0)) / 2
        return np.where(
            abs(margin) < half, (margin + half) ** 2 / (4 * half), np.maximum(margin, 0)
        )

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        if time == self.expiry:
            return values
        averages, knots = self.with_spot(time)[..., 0], self.averages
        within = np.clip(averages, knots[0], knots[-1])
        cell = np.clip(np.searchsorted(knots, within) - 1, 0, len(knots) - 2)
        a, b, c, d = CubicSpline(knots, values, axis=1).c[:, cell, np.arange(len(values))[:, None]]
        x, beyond = (within - knots[cell])[..., None], (averages - within)[..., None]
        return ((a * x + b) * x + c) * x + d + beyond * ((3 * a * x + 2 * b) * x + c)

    def value(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0]


class Lookback(Option):
    """A European with a fixed strike: the integral over levels of the value of touching each.

    Each state is a level, and holds the value of not touching it. The last is never touched.
    """

    cells, steps = 260, 40

    def __init__(self, trade: Trade, split: int) -> None:
        extreme = max if trade["right"] == "call" else min
        self.anchor = extreme(trade["strike"], trade["running_extreme"])
        super().__init__(trade, split)
        self.touches = self.spots[self.sign * (self.spots - self.anchor) >= 0][:: 2 * self.sign]

    def levels(self) -> list[float]:
        return [self.anchor]

    def depth(self) -> np.ndarray:
        levels = np.append(self.touches, self.sign * np.inf)
        return self.sign * (levels[:, None] - self.prices)

    def payoff(self) -> np.ndarray:
        return np.ones(self.depth().shape)

    def knocked(self, time: float) -> np.ndarray:
        return (self.depth() <= 0) & ("monitoring_times" not in self.trade)

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        watched = time in self.trade.get("monitoring_times", ())
        return values * np.heaviside(self.depth(), 0.5) if watched else values

    def inside(self) -> np.ndarray:
        return np.flatnonzero(~self.knocked(0)[:, 0, 0] | (self.spots == self.anchor))

    def value(self, values: np.ndarray) -> np.ndarray:
        bond = values[:, -1]
        beyond = simpson(bond[:, None] - values[:, :-1], self.sign * self.touches, axis=1)
        return self.sign * (self.anchor - self.strike) * bond + beyond


def solve(trade: Trade, split: int) -> dict[str, float]:
    """The price and Greeks, on a grid whose cells and steps are each `split` into parts."""
    kind = {"touch": Touch, "asian": Asian, "lookback": Lookback}.get(trade["product"], Option)
    return kind(trade, split).solve()
