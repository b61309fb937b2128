"""Random trades of a kind. They come in small books that share a market, and the spot is 100."""

from datetime import datetime
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.validation.crossed.kinds import Kind
from experiments.validation.families import log_uniform, one_of, several, skew
from experiments.validation.model import (
    CALENDAR_DAYS,
    DAY,
    TRADING_DAYS,
    Trade,
    is_trading,
    vol_at,
)

BOOK_SIZE = 5

# In days. The lives of one range have about as many weekends, and so share their programs.
CALENDAR_LIVES = ((16, 730),)
BUSINESS_LIVES = ((22, 44), (50, 100), (106, 212))

# Of an Asian's fixings, and of the dates on which a barrier or an extreme is watched.
DATES = 12


class Drawer:
    """Whatever would need another program is drawn once, for the whole kind."""

    def __init__(self, kind: Kind, random: Generator) -> None:
        self.kind, self.random = kind, random
        is_business = kind.day_count == "business"
        self.day = 1 / (TRADING_DAYS if is_business else CALENDAR_DAYS)
        self.lives = one_of(random, *(BUSINESS_LIVES if is_business else CALENDAR_LIVES))
        self.side = one_of(random, "down", "up", "double")
        self.touch_type = one_of(random, "one-touch-at-hit", "one-touch-at-expiry", "no-touch")
        self.pays = one_of(random, {"cash": 100.0}, {"pays": "asset"})
        self.average = one_of(random, "arithmetic", "arithmetic", "geometric")
        self.starts_later = kind.exercise == "american" and random.random() < 0.25
        reducible = ["geometric", "exchange"] + ["max", "spread"] * (kind.exercise == "european")
        self.underlying = one_of(random, *reducible) if kind.assets == 2 else "geometric"

    def book(self) -> list[Trade]:
        shortest, longest = self.lives
        horizon = round(log_uniform(self.random, shortest, longest))
        market = (
            several(self.random, self.kind.assets) if self.kind.assets > 1 else self.market(horizon)
        )
        lives = self.random.integers(max(shortest, horizon // 2), horizon + 1, BOOK_SIZE)
        return [market | self.contract(market, int(days)) for days in lives]

    def some_days(self, count: int, before: int) -> np.ndarray:
        """Times after today and before that day, in a random order."""
        return self.random.choice(np.arange(1, before), count, replace=False) * self.day

    def market(self, horizon: int) -> Trade:
        kind, random = self.kind, self.random
        market: Trade = {
            "spot": 100.0,
            "rate": random.uniform(0, 0.07),
            "div_yield": random.uniform(0, 0.04),
            "vol": skew(random) if kind.vol == "local" else random.uniform(0.1, 0.6),
        }
        if kind.rate_curves:
            for name in ("rate", "div_yield"):
                market[name] = self.curve(horizon, market[name] + 0.015 * random.normal(size=4), 1)
        if kind.vol == "curve":
            market["vol"] = self.curve(
                horizon, market["vol"] * np.exp(0.3 * random.normal(size=4)), 2
            )
        paid = self.some_days(5, horizon + horizon // 4)
        if kind.cash_dividends:
            amounts = random.uniform(0.2, 2.2, 3)
            market["dividends"] = np.c_[np.sort(paid[:3]), amounts].tolist()
        if kind.proportional_dividends:
            amounts = random.uniform(0.002, 0.025, 2)
            market["proportional_dividends"] = np.c_[np.sort(paid[3:]), amounts].tolist()
        if kind.lag != "none":
            market["settlement_lag"] = int(random.integers(1, 4)) * self.day
        if kind.lag == "delivery":
            market["delivery_lag"] = int(random.integers(4, 11)) * self.day
        if kind.day_count == "business":
            today = datetime(2027, 1, 4, 16) + int(random.integers(365)) * DAY
            while not is_trading(today):
                today += DAY
            market |= {"as_of": today.isoformat(), "day_count": "business"}
        return market

    def curve(self, horizon: int, forwards: np.ndarray, power: int) -> dict[str, Any]:
        times = np.append(np.sort(self.some_days(3, horizon)), (horizon + 30) * self.day)
        values = (np.cumsum(forwards**power * np.diff(times, prepend=0)) / times) ** (1 / power)
        return {"times": times.tolist(), "values": values.tolist()}

    def contract(self, market: Trade, days: int) -> Trade:
        kind, random, expiry = self.kind, self.random, days * self.day
        vol = np.mean(market["vols"]) if kind.assets > 1 else vol_at(market, expiry, 100.0)
        deviation = float(vol) * expiry**0.5
        terms = {"product": kind.product, "expiry": expiry} | self.exercise(days)
        if kind.product == "touch":
            return terms | self.levels(deviation) | {"touch_type": self.touch_type, "cash": 100.0}
        terms["right"] = one_of(random, "call", "put")
        if kind.strike == "fixed":
            terms["strike"] = 100 * np.exp(0.6 * deviation * random.normal())
        else:
            terms["strike_type"] = "floating"
        if kind.assets > 1:
            return terms | self.on_several()
        own = {
            "vanilla": dict,
            "digital": lambda: self.pays,
            "asian": lambda: self.asian(days, deviation),
            "lookback": lambda: self.lookback(terms["right"], deviation),
        }
        return (
            terms | own.get(kind.product, lambda: self.barrier(deviation))() | self.watching(days)
        )

    def exercise(self, days: int) -> Trade:
        if (style := self.kind.exercise) == "european":
            return {}
        if style == "bermudan":
            return {"exercise": style, "exercise_times": np.sort(self.some_days(4, days)).tolist()}
        first = {"first_exercise": self.some_days(1, days)[0] - self.day / 2}
        return {"exercise": style} | (first if self.starts_later else {})

    def evenly(self, days: int) -> list[float]:
        return (np.round(days * np.arange(1, DATES + 1) / DATES) * self.day).tolist()

    def watching(self, days: int) -> Trade:
        if self.kind.watching == "dates":
            return {"monitoring_times": self.evenly(days)}
        if self.kind.watching != "window":
            return {}
        start, end = np.sort(self.some_days(2, days))
        return {"window": one_of(self.random, [0.0, end], [start, end], [start, days * self.day])}

    def levels(self, deviation: float) -> Trade:
        if self.side == "double":
            below, above = self.random.uniform(0.4, 2, 2) * deviation
            return {"lower": 100 * np.exp(-below), "upper": 100 * np.exp(above)}
        gap = log_uniform(self.random, 0.05, 1.5) * deviation
        return (
            {"lower": 100 * np.exp(-gap)} if self.side == "down" else {"upper": 100 * np.exp(gap)}
        )

    def barrier(self, deviation: float) -> Trade:
        return self.levels(deviation) | {
            "product": "barrier",
            "barrier_type": self.kind.product.replace("knock", self.side),
            "rebate": one_of(self.random, 0.0, self.random.uniform(0, 3)),
        }

    def asian(self, days: int, deviation: float) -> Trade:
        """If it is seasoned, its latest fixing was at today's spot."""
        terms = {"fixings": self.evenly(days), "average": self.average}
        past = [*(100 * np.exp(0.5 * deviation * self.random.normal(size=3))), 100.0]
        return terms | ({"past_fixings": past} if self.kind.seasoned else {})

    def lookback(self, right: str, deviation: float) -> Trade:
        side = 1 if (right == "call") == (self.kind.strike == "fixed") else -1
        gap = self.kind.seasoned * self.random.uniform(0.05, 1) * deviation
        return {"running_extreme": 100 * np.exp(side * gap)}

    def on_several(self) -> Trade:
        """The solver's options on the maximum and the spread are calls."""
        own = {
            "exchange": {"strike": 0.0, "spots": [100 * np.exp(0.1 * self.random.normal()), 100.0]},
            "max": {"right": "call"},
            "spread": {"right": "call", "strike": self.random.uniform(1, 10)},
        }
        terms = {"product": "multi_asset", "underlying": self.underlying}
        return terms | own.get(self.underlying, {})
