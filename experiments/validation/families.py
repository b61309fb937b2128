"""Random trades, on purpose close to dates, barriers and the exercise boundary.

A trade has the fields of a trade file. The spot is 100, and times are whole days.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.validation.model import Trade

DAY = 1 / 365


def one_of(random: Generator, *choices: Any) -> Any:
    return choices[random.integers(len(choices))]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _vanilla(random: Generator, days: int | None = None, highest_vol: float = 0.8) -> Trade:
    expiry = (days or round(log_uniform(random, 14, 1100))) * DAY
    vol = random.uniform(0.1, highest_vol)
    return {
        "product": "vanilla",
        "right": one_of(random, "call", "put"),
        "spot": 100.0,
        "strike": 100 * np.exp(0.6 * vol * expiry**0.5 * random.normal()),
        "expiry": expiry,
        "rate": random.uniform(0, 0.07),
        "div_yield": random.uniform(0, 0.04),
        "vol": vol,
    }


def _days(trade: Trade) -> int:
    return round(trade["expiry"] / DAY)


def _quarterly(random: Generator, trade: Trade, through: int) -> Trade:
    """Dividends every 91 days, one of them on the day given."""
    cash, days = random.uniform(0.2, 2.2), range(1, _days(trade) + 1)
    paid = [[day * DAY, cash] for day in days if (day - through) % 91 == 0]
    return trade | {"dividends": paid, "div_yield": 0.0}


def _barrier(random: Generator, trade: Trade, kind: str, gap: float) -> Trade:
    """With each barrier `gap` from the spot, in log price."""
    levels = {"lower": 100 * np.exp(-gap), "upper": 100 * np.exp(gap)}
    levels.pop({"down": "upper", "up": "lower"}.get(kind.partition("-")[0], ""), None)
    rebate = one_of(random, 0.0, random.uniform(0, 3))
    return trade | levels | {"product": "barrier", "barrier_type": kind, "rebate": rebate}


def _deviation(trade: Trade) -> float:
    return trade["vol"] * trade["expiry"] ** 0.5


def _evenly(trade: Trade, count: int) -> list[float]:
    return [*(trade["expiry"] * np.arange(1, count) / count), trade["expiry"]]


def american(random: Generator) -> Trade:
    """With a third long-dated, hard to borrow or of very high vol."""
    usual = _vanilla(random)
    long = _vanilla(random, int(random.integers(1100, 3650)), 0.5)
    wild = _vanilla(random, highest_vol=1.8) | {"div_yield": random.uniform(0, 0.3)}
    return one_of(random, usual, usual, usual, usual, long, wild) | {"exercise": "american"}


def near_exercise(random: Generator) -> Trade:
    """Puts near the boundary that Bjerksund and Stensland (1993) give."""
    trade = _vanilla(random, highest_vol=0.5) | {"right": "put", "exercise": "american"}
    trade |= {"rate": (rate := random.uniform(0.02, 0.08)), "div_yield": 0.0}
    lowest = 2 * rate / trade["vol"] ** 2
    reach = (2 * _deviation(trade) - rate * trade["expiry"]) * lowest
    ratio = 1 - np.expm1(-reach) / lowest
    trade["strike"] = 100 * ratio * np.exp(0.15 * _deviation(trade) * random.normal())
    if random.random() < 0.4 and _days(trade) <= 700:
        trade = _quarterly(random, trade, int(random.integers(1, 14)))
        trade["dividends"] = [[time, cash / 10] for time, cash in trade["dividends"]]
    return trade


def dividends(random: Generator) -> Trade:
    """One of which is within days of today or of the expiry."""
    trade = _vanilla(random, days := int(random.integers(20, 700)))
    through = one_of(random, int(random.integers(1, 8)), days - int(random.integers(0, 4)))
    return _quarterly(random, trade, through) | {"exercise": "american"}


def bermudan(random: Generator) -> Trade:
    """With dates in the last days, in the first days, or anywhere."""
    trade = _vanilla(random, days := int(random.integers(30, 1100)), 0.6)
    pool = one_of(random, range(days - 7, days), range(1, 8), range(1, days))
    times = np.sort(random.choice(pool, 5, replace=False)) * DAY
    return trade | {"exercise": "bermudan", "exercise_times": times.tolist()}


def skew(random: Generator) -> dict[str, Any]:
    """Dupire's local vol of an SSVI surface (Gatheral and Jacquier, 2014), capped at 200%."""
    vol, corr, eta = (
        random.uniform(0.15, 0.35),
        random.uniform(-0.8, -0.4),
        random.uniform(0.6, 1.2),
    )
    times, spots = np.array([1 / 52, 1 / 12, 0.25, 0.5, 1, 2]), np.geomspace(25, 250, 41)

    def variance(k: np.ndarray, time: np.ndarray) -> np.ndarray:
        theta = vol**2 * time
        scaled = k * eta / np.sqrt(theta * (1 + theta))
        return theta / 2 * (1 + corr * scaled + np.sqrt((scaled + corr) ** 2 + 1 - corr**2))

    k, middle, h = np.log(spots / 100), (times - np.diff(times, prepend=0) / 2)[:, None], 1e-4
    w, above, below = (variance(k + move, middle) for move in (0, h, -h))
    slope, bend = (above - below) / (2 * h), (above - 2 * w + below) / h**2
    density = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
    growth = (variance(k, middle + h) - variance(k, middle - h)) / (2 * h)
    values = np.minimum(np.sqrt(growth / np.maximum(density, 1e-9)), 2)
    return {"times": times.tolist(), "spots": spots.tolist(), "values": values.tolist()}


def _jagged(random: Generator) -> dict[str, Any]:
    """A skew on few knots, each some way off it, as from a loose fit. One is at the spot."""
    surface = skew(random)
    values = np.array(surface["values"])[:, ::4] * np.exp(0.12 * random.normal(size=(6, 11)))
    spots = np.array(surface["spots"])[::4]
    return surface | {"spots": (spots * 100 / spots[6]).tolist(), "values": values.tolist()}


def jagged_vanilla(random: Generator) -> Trade:
    """American, with dividends."""
    trade = _vanilla(random, int(random.integers(95, 365)), 0.35)
    trade = _quarterly(random, trade, int(random.integers(1, 91)))
    return trade | {"vol": _jagged(random), "exercise": "american"}


def skewed_vanilla(random: Generator) -> Trade:
    trade = _vanilla(random, int(random.integers(14, 700)), 0.35)
    return trade | {"vol": skew(random), "exercise": one_of(random, "european", "american")}


def skewed_barrier(random: Generator) -> Trade:
    trade = _vanilla(random, int(random.integers(14, 700)), 0.35)
    gap = random.uniform(0.1, 1.5) * _deviation(trade)
    trade = _barrier(random, trade, one_of(random, "up-out", "down-in"), gap)
    return trade | {"vol": skew(random)}


def barrier(random: Generator) -> Trade:
    """Single and American, or double."""
    trade = _vanilla(random, highest_vol=0.6)
    if random.random() < 0.5:
        return _barrier(random, trade, "double-out", random.uniform(0.4, 2) * _deviation(trade))
    gap = log_uniform(random, 0.01, 1.5) * _deviation(trade)
    return _barrier(random, trade, "down-out", gap) | {"exercise": "american"}


def barrier_and_dividend(random: Generator) -> Trade:
    """The barrier is near the spot, and the dividend within days."""
    trade = _vanilla(random, int(random.integers(30, 365)), 0.55)
    trade = _quarterly(random, trade, int(random.integers(1, 8)))
    return _barrier(random, trade, one_of(random, "down-out", "up-out"), random.uniform(2e-3, 0.03))


def monitored_barrier(random: Generator) -> Trade:
    """Weekly or daily for a year, near the spot."""
    trade = _vanilla(random, 365, 0.5)
    kind, count = one_of(random, ("down-in", 52), ("down-in", 52), ("up-out", 252))
    trade = _barrier(random, trade, kind, random.uniform(2e-3, 0.05))
    return trade | {"monitoring_times": _evenly(trade, count)}


def window_barrier(random: Generator) -> Trade:
    """The window closes or opens within days, or covers the last days."""
    trade = _vanilla(random, days := int(random.integers(20, 365)), 0.55)
    few = int(random.integers(1, 9))
    start, end = one_of(random, (0, few), (0, few), (few, days), (days - few, days))
    trade = _barrier(random, trade, "up-out", random.uniform(2e-3, 0.05))
    return trade | {"window": [start * DAY, end * DAY]}


def monitored_american(random: Generator) -> Trade:
    trade = _vanilla(random, 182, 0.5)
    trade = _barrier(random, trade, "down-out", random.uniform(5e-3, 0.08))
    return trade | {"exercise": "american", "monitoring_times": _evenly(trade, 26)}


def digital(random: Generator) -> Trade:
    return _vanilla(random) | {"product": "digital", "cash": 100.0}


def touch(random: Generator) -> Trade:
    """Under a carry of up to 40%, with the barrier near the spot or near the forward."""
    expiry, vol = round(log_uniform(random, 30, 365)) * DAY, random.uniform(0.03, 0.2)
    rate, div_yield = random.permutation([random.uniform(0, 0.05), random.uniform(0, 0.4)])
    gap = log_uniform(random, 0.05, 1.5) * vol * expiry**0.5
    gap += max(rate - div_yield, 0) * expiry * random.uniform(0, 1.2)
    return {
        "product": "touch",
        "touch_type": one_of(random, "one-touch-at-hit", "one-touch-at-expiry"),
        "upper": 100 * np.exp(gap),
        "cash": 100.0,
    } | {"spot": 100.0, "expiry": expiry, "rate": rate, "div_yield": div_yield, "vol": vol}


def asian(random: Generator) -> Trade:
    trade = _vanilla(random, int(random.integers(60, 500)), 0.5)
    return trade | {"product": "asian", "fixings": _evenly(trade, 12)}


def american_asian(random: Generator) -> Trade:
    return asian(random) | {"exercise": "american"}


def lookback(random: Generator) -> Trade:
    """With a fixed strike, watched continuously or monthly."""
    trade = _vanilla(random, int(random.integers(30, 365)), 0.5) | {"product": "lookback"}
    gap = one_of(random, 0.0, random.uniform(0, 0.05))
    trade["running_extreme"] = 100 * np.exp(gap if trade["right"] == "call" else -gap)
    return trade | one_of(random, {}, {"monitoring_times": _evenly(trade, 12)})


def lookback_and_dividends(random: Generator) -> Trade:
    trade = lookback(random)
    trade.pop("monitoring_times", None)
    return _quarterly(random, trade, int(random.integers(1, 30)))


def several(random: Generator, assets: int) -> Trade:
    corr = random.uniform(-0.3, 0.8)
    return {
        "product": "multi_asset",
        "spots": [100.0] * assets,
        "vols": random.uniform(0.15, 0.45, assets).tolist(),
        "div_yields": random.uniform(0, 0.04, assets).tolist(),
        "corr": (corr + (1 - corr) * np.eye(assets)).tolist(),
        "rate": random.uniform(0, 0.07),
        "expiry": int(random.integers(30, 730)) * DAY,
        "strike": random.uniform(90, 110),
    }


def two_assets(random: Generator) -> Trade:
    """European calls on the maximum or the spread, with their cross gammas."""
    trade = several(random, 2) | {"right": "call", "underlying": "max"}
    return trade | one_of(random, {}, {"underlying": "spread", "strike": random.uniform(1, 10)})


def three_asset_american(random: Generator) -> Trade:
    return several(random, 3) | {"right": "put", "underlying": "geometric", "exercise": "american"}


class Family(NamedTuple):
    title: str
    draw: Callable[[Generator], Trade]
    count: int

    def trades(self, seed: int) -> list[Trade]:
        random = np.random.default_rng([seed, zlib.crc32(self.draw.__name__.encode())])
        return [self.draw(random) for _ in range(self.count)]


FAMILIES = {
    family.draw.__name__: family
    for family in (
        Family("American", american, 300),
        Family("Near the exercise boundary", near_exercise, 250),
        Family("Dividend near today or expiry", dividends, 350),
        Family("Bermudan, close dates", bermudan, 250),
        Family("Vanilla under a skew", skewed_vanilla, 250),
        Family("Barrier under a skew", skewed_barrier, 200),
        Family("Jagged local vol, dividends", jagged_vanilla, 100),
        Family("Double or American barrier", barrier, 200),
        Family("Near barrier, near dividend", barrier_and_dividend, 250),
        Family("Daily or weekly barrier", monitored_barrier, 150),
        Family("Window barrier", window_barrier, 200),
        Family("American barrier on dates", monitored_american, 100),
        Family("Digital", digital, 100),
        Family("Touch under strong carry", touch, 250),
        Family("Asian", asian, 40),
        Family("American Asian", american_asian, 30),
        Family("Fixed-strike lookback", lookback, 60),
        Family("Lookback with dividends", lookback_and_dividends, 40),
        Family("Two assets", two_assets, 60),
        Family("Three-asset American", three_asset_american, 12),
    )
}
