"""The price and Greeks of a trade of one asset, by finite differences.

Values are (nodes, states, scenarios). The scenarios bump the vol and the rate, delta and gamma are
read from the grid, and theta follows from the equation itself.
"""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from experiments.validation.finite_differences import generator, roll, stretched_grid
from experiments.validation.model import VOL_BUMPS, Model, Stretch, Trade, is_local

# What exercise pays where it is not allowed.
NOT_ALLOWED = -1e9

# Dates that are closer than this, in years, differ only by rounding.
ROUNDING = 1e-12


class Option:
    """A vanilla, digital, barrier or touch. One that waits for a hit has two states: before it,
    and after."""

    cells, steps = 500, 150

    def __init__(self, trade: Trade, split: int) -> None:
        self.trade, self.split, self.model = trade, split, Model(trade)
        self.expiry, self.spot, self.vol = trade["expiry"], trade["spot"], self.model.vol
        self.sign, self.strike = (-1 if trade.get("right") == "put" else 1), trade.get("strike")
        self.lower, self.upper = trade.get("lower", 0.0), trade.get("upper", np.inf)
        self.first_exercise = np.inf
        if trade.get("exercise") == "american":
            self.first_exercise = trade.get("first_exercise", 0.0)
        self.cash = dict(map(tuple, trade.get("dividends", ())))
        self.fractions = dict(map(tuple, trade.get("proportional_dividends", ())))
        self.discount, self.growth = self.model.until_delivery()
        self.times = self.dates()
        self.spots = self.grid()
        self.prices = self.spots[:, None, None]

    def dates(self) -> np.ndarray:
        lists = "exercise_times", "monitoring_times", "window", "fixings"
        own = [0, self.expiry, self.first_exercise, *self.cash, *self.fractions]
        own += [time for name in lists for time in self.trade.get(name, ())]
        for time in self.model.dates():
            if abs(np.subtract(own, time)).min() > ROUNDING:
                own.append(time)
        return np.unique([time for time in own if 0 <= time <= self.expiry])

    def levels(self) -> list[float]:
        delivers = self.trade["product"] in ("vanilla", "barrier")
        strike = self.strike / self.growth[0] if delivers else self.strike
        return [x for x in (strike, self.lower, self.upper) if x and x < np.inf]

    def grid(self) -> np.ndarray:
        vol, levels = self.trade["vol"], self.levels()
        rates, div_yield = self.model.carry(0, self.model.calendar(self.expiry))
        carry = rates[0] - div_yield
        highest = np.max(vol["values"][-1]) if is_local(vol) else self.vol
        deviation = highest * self.expiry**0.5
        reach = 7 * deviation + deviation**2 / 2
        paid = sum(self.cash.values()) / self.spot + sum(self.fractions.values())
        low = self.spot * max(1 - paid, 0.1) ** 3 * np.exp(min(carry * self.expiry, 0) - reach)
        high = self.spot * np.exp(max(carry * self.expiry, 0) + reach)
        layer = self.vol**2 / max(abs(carry), 1e-9)
        first, shortest = self.times[1], np.diff(self.times).min()
        crowds = [(self.spot, min(self.vol * first**0.5 / 2, layer))]
        crowds += [(level, min(self.vol * shortest**0.5 / 2, layer)) for level in levels]
        return stretched_grid(low, high, crowds, [self.spot, *levels], self.cells, self.split)

    def edges(self) -> np.ndarray:
        """Of the nodes' cells."""
        return np.r_[self.spots[0], (self.spots[1:] + self.spots[:-1]) / 2, self.spots[-1]]

    def share_above(self, level: float) -> np.ndarray:
        """How much of each node's cell lies above a price."""
        edges = self.edges()
        return np.clip((edges[1:] - level) / np.diff(edges), 0, 1)[:, None, None]

    def waits(self) -> bool:
        kind = self.trade.get("barrier_type", "") + self.trade.get("touch_type", "")
        return kind.endswith(("-in", "at-expiry"))

    def intrinsic(self, time: float) -> np.ndarray:
        """Just before a time."""
        paid = self.sign * (self.growth * self.prices - self.strike)
        return paid + np.array([[NOT_ALLOWED], [0]]) if self.waits() else paid

    def or_exercised(self, time: float, values: np.ndarray) -> np.ndarray:
        """With an American's right to exercise just before a time."""
        return np.maximum(values, self.intrinsic(time)) if time > self.first_exercise else values

    def payoff(self) -> np.ndarray:
        trade = self.trade
        if trade["product"] == "digital":
            paid = self.prices if trade.get("pays") == "asset" else trade["cash"]
            return paid * (0.5 + self.sign * (self.share_above(self.strike) - 0.5))
        if trade["product"] == "touch":
            paid = trade["cash"] * (trade["touch_type"] != "one-touch-at-hit") + 0 * self.prices
        else:
            paid = np.maximum(self.intrinsic(self.expiry)[:, -1:], 0)
        never_hit = trade.get("rebate", 0) + 0 * paid
        return np.concatenate([never_hit, paid], 1) if self.waits() else paid

    def hit(self, values: np.ndarray) -> np.ndarray:
        """What the values become on a hit."""
        if self.waits():
            return values[:, [1, 1]]
        pays_at_hit = self.trade.get("touch_type") == "one-touch-at-hit"
        return (self.trade["cash"] if pays_at_hit else self.trade.get("rebate", 0.0)) + 0 * values

    def is_watched(self, time: float) -> bool:
        """Whether a continuous barrier stands just before a time."""
        start, end = self.trade.get("window", (0, self.expiry))
        return start < time <= end and "monitoring_times" not in self.trade

    def knocked(self, time: float) -> np.ndarray:
        """The nodes and states that a continuous barrier has reached, just before a time."""
        beyond = self.is_watched(time) & ((self.prices <= self.lower) | (self.prices >= self.upper))
        return beyond & np.array([[True], [False]]) if self.waits() else beyond

    def on_date(self, time: float, values: np.ndarray) -> np.ndarray:
        if time in self.trade.get("exercise_times", ()):
            values = np.maximum(values, self.intrinsic(time))
        # A spot that is already beyond a window's barrier is hit as the window opens.
        if time in self.trade.get("monitoring_times", ()) or time == self.opening():
            alive = self.share_above(self.lower) - self.share_above(self.upper)
            hit = self.or_exercised(time, self.hit(values))
            values = hit + alive * (self.or_exercised(time, values) - hit)
        return values

    def opening(self) -> float:
        return self.trade.get("window", [0])[0]

    def at(self, spots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With walls it is linear between nodes, so that a kink at one stays where it is."""
        cell = np.clip(np.searchsorted(self.spots, spots) - 1, 0, len(self.spots) - 2)
        share = ((spots - self.spots[cell]) / np.diff(self.spots)[cell])[:, None, None]
        linear = values[cell] + share * (values[cell + 1] - values[cell])
        if self.trade["product"] not in ("vanilla", "asian"):
            return linear
        return np.where(share < 0, linear, CubicSpline(self.spots, values)(spots))

    def averaged(self, cash: float, kept: float, values: np.ndarray) -> np.ndarray:
        """Over where each node's cell lands, for values that jump."""
        edges = np.maximum(kept * self.edges() - cash, self.spots[0])
        totals = make_interp_spline(self.spots, values, k=1).antiderivative()(edges)
        widths = np.diff(edges)[:, None, None]
        inner = (widths > 0) & (self.prices < self.spots[-1])
        plain = self.at(np.maximum(kept * self.spots - cash, 0), values)
        return np.where(inner, np.diff(totals, axis=0) / np.where(inner, widths, 1), plain)

    def jumps_on(self, time: float) -> bool:
        if self.trade["product"] == "digital":
            return time == self.expiry
        return self.trade["product"] == "barrier" and time in self.trade.get("monitoring_times", ())

    def before_dividend(self, time: float, values: np.ndarray) -> np.ndarray:
        cash, kept = self.cash.get(time, 0.0), 1 - self.fractions.get(time, 0.0)
        landed = np.maximum(kept * self.spots - cash, 0)
        if self.jumps_on(time):
            return self.averaged(cash, kept, values)
        if not (self.is_watched(time) and self.lower):
            values = np.where(self.knocked(time), self.hit(values), values)
            return self.at(landed, self.or_exercised(time, values))
        values = self.or_exercised(time, values)
        # A spot that falls past the barrier has not touched it, so the values may jump there.
        fallen = self.or_exercised(time, self.hit(self.at(landed, values)))
        clear = self.or_exercised(time, self.at(np.maximum(landed, self.lower), values))
        if self.waits():
            clear[:, 1] = fallen[:, 1]
        return fallen + self.share_above((self.lower + cash) / kept) * (clear - fallen)

    def value(self, values: np.ndarray) -> np.ndarray:
        """In today's state."""
        return values[:, 0]

    def inside(self) -> np.ndarray:
        """The nodes on which today's values are smooth."""
        ends = self.spots[[0, -1]]
        if self.knocked(self.times[1]).any():
            ends = self.lower, self.upper
        return np.flatnonzero((self.spots >= ends[0]) & (self.spots <= ends[1]))

    def over(self, stretch: Stretch, end: float, count: int, values: np.ndarray) -> np.ndarray:
        """The values at the start of a stretch, by so many steps that grow away from its end."""
        knocked, floor, waiting = self.knocked(end), np.empty((0, 0)), np.empty((0, 0), bool)
        values = self.or_exercised(end, np.where(knocked, self.hit(values), values))
        shape = values.shape

        def flat(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.broadcast_to(x, shape)).reshape(shape[0], -1)

        if end > self.first_exercise:
            floor = flat(self.intrinsic(end))
        if self.waits():
            waiting = flat(knocked)
        diagonals = generator(self.spots, stretch.vols, stretch.rates, stretch.div_yield)
        steps = stretch.years * np.diff(np.linspace(0, 1, self.split * count + 1) ** 2)
        moving = (flat(each[:, None] * ~knocked) for each in diagonals)
        return roll(flat(values), *moving, floor, waiting, steps).reshape(shape)

    def solve(self) -> dict[str, float]:
        values = self.payoff() + np.zeros(len(VOL_BUMPS))
        for end, start in pairwise(self.times[::-1]):
            values = self.on_date(end, values)
            if end in self.cash or end in self.fractions:
                values = self.before_dividend(end, values)
            if closure := self.model.closed(end, self.spots):
                values = self.over(closure, end, 2, values)
            share = 1 if start == 0 else (end - start) / self.expiry
            count = max(int(self.steps * share**0.5), 6)
            values = self.over(self.model.trading(start, end, self.spots), end, count, values)
        return self.greeks(self.discount * self.value(values))

    def greeks(self, values: np.ndarray) -> dict[str, float]:
        spot, inside = self.spot, self.inside()
        own = np.searchsorted(self.spots, spot)
        paid = np.full(values.shape, NOT_ALLOWED)
        if self.first_exercise == 0:
            paid = self.discount * self.value(self.intrinsic(0) + 0 * self.prices)
        taken = values[:, 0] <= paid[:, 0] + 1e-11
        # Gamma jumps at the exercise boundary, so the polynomial keeps to the nodes that are held.
        deep = taken[own - 1 : own + 2].all()
        inside = inside[deep | ~taken[inside]]
        near = inside[np.argsort(abs(inside - own))[:5]]
        fit = np.polynomial.Polynomial.fit(self.spots[near], values[near, 0], 4)
        delta, gamma = fit.deriv()(spot), fit.deriv(2)(spot)
        # Beside the boundary, the premium over exercise grows towards the nodes that are held.
        premium_slope = delta - np.gradient(paid[:, 0], self.spots)[own]
        exercised = deep or (taken[own] and premium_slope * (near.mean() - own) <= 0)
        at = paid[own] if exercised else values[own]
        today = self.model.trading(0, self.times[1], np.array([spot]))
        theta = today.rates[0] * at[0] - (today.rates[0] - today.div_yield) * spot * delta
        theta -= (today.vols[0, 0] * spot) ** 2 / 2 * gamma
        return {
            "price": at[0],
            "delta": delta,
            "gamma": 0.0 if exercised else gamma,
            "vega": (at[1] - at[2]) / (2 * self.model.vol_bump),
            "rho": (at[3] - at[4]) / (2 * self.model.rate_bump),
            "theta": 0.0 if exercised else theta,
        }


class Touch(Option):
    def greeks(self, values: np.ndarray) -> dict[str, float]:
        """Under a strong carry the terms of the equation all but cancel, so theta must come from
        the very differences that the steps use."""
        own = np.searchsorted(self.spots, self.spot)
        today = self.model.trading(0, self.times[1], self.spots)
        weights = np.array(generator(self.spots, today.vols, today.rates, today.div_yield))
        return super().greeks(values) | {
            "theta": -weights[:, own, 0] @ values[own - 1 : own + 2, 0]
        }
