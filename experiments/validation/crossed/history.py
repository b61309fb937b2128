"""A trade as it stood some days ago, and the scenario of `risk` that leads from there to it."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.validation.model import (
    CALENDAR_DAYS,
    DAY,
    TRADING_DAYS,
    Model,
    Trade,
    is_local,
    is_trading,
)

TIMES = ("expiry", "first_exercise", "exercise_times", "monitoring_times", "window", "fixings")


class Scenario(NamedTuple):
    spot_shifts: float
    vol_shifts: float
    days: int


def earlier(trade: Trade, random: Generator) -> tuple[Trade, Scenario]:
    passed, vol_shift = int(random.integers(1, 6)), random.uniform(-0.02, 0.02)
    then, days, years = dict(trade), passed, passed / CALENDAR_DAYS
    if "as_of" in trade:
        now = datetime.fromisoformat(trade["as_of"])
        days = [back for back in range(1, 15) if is_trading(now - back * DAY)][passed - 1]
        then["as_of"], years = (now - days * DAY).isoformat(), passed / TRADING_DAYS
    for name in trade.keys() & TIMES:
        then[name] = np.add(trade[name], years).tolist()
    for name in trade.keys() & {"dividends", "proportional_dividends"}:
        then[name] = np.add(trade[name], [years, 0]).tolist()
    if trade.get("window", [1])[0] == 0:
        then["window"][0] = 0.0
    if "past_fixings" in trade:  # the latest is made within the days, at the scenario's spot
        then["past_fixings"] = trade["past_fixings"][:-1]
        then["fixings"] = [years / 2, *then["fixings"]]
    for name in ("rate", "div_yield"):
        then[name] = _rates_earlier(trade[name], Model(trade), years, days / CALENDAR_DAYS)
    then["vol"] = _vols_earlier(trade["vol"], vol_shift, years)
    shift = _spot_shift(trade, random)
    then["spot"] = trade["spot"] / (1 + shift)
    return then, Scenario(shift, vol_shift, days)


def _spot_shift(trade: Trade, random: Generator) -> float:
    """One that comes from within any barriers, and from short of any extreme."""
    gaps = [abs(trade[name] / trade["spot"] - 1) for name in ("lower", "upper") if name in trade]
    size = random.uniform(0, min([0.1, *gaps])) / 2
    if "running_extreme" in trade:
        return size if (trade["right"] == "call") == ("strike" in trade) else -size
    return size * random.choice([-1, 1])


def _rates_earlier(level: Any, model: Model, years: float, calendar_years: float) -> Any:
    """The first forward rate goes back to then."""
    if not isinstance(level, dict):
        return level
    knots, values = np.array([model.calendar(t) for t in level["times"]]), np.array(level["values"])
    values = (values * knots + values[0] * calendar_years) / (knots + calendar_years)
    return {"times": np.add(level["times"], years).tolist(), "values": values.tolist()}


def _vols_earlier(vol: Any, shift: float, years: float) -> Any:
    if not isinstance(vol, dict):
        return vol - shift
    times, values = np.array(vol["times"]), np.array(vol["values"]) - shift
    if not is_local(vol):
        values = np.sqrt((values**2 * times + values[0] ** 2 * years) / (times + years))
    return vol | {"times": (times + years).tolist(), "values": values.tolist()}
