"""A trade's market as the solver reads it: what accrues over each stretch of time."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache
from typing import Any, NamedTuple

import holidays
import numpy as np

Trade = dict[str, Any]

# Values have a last axis of scenarios: the market as it is, then the vol and the rate up and down.
VOL_BUMPS, RATE_BUMPS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
BUMP = 2e-3  # of the vol, as a share of it; the rate's is a like share of a standard deviation

TRADING_DAYS, CALENDAR_DAYS = 252, 365
DAY = timedelta(days=1)


class Stretch(NamedTuple):
    """Its rates and vols are constant, and are per year of its own clock."""

    years: float
    rates: np.ndarray  # one for each scenario
    div_yield: float
    vols: np.ndarray  # (nodes, scenarios)


@cache
def _holidays() -> frozenset[Any]:
    return frozenset(holidays.financial_holidays("XNYS", years=range(2020, 2040)))


def is_trading(moment: datetime) -> bool:
    return moment.weekday() < 5 and moment.date() not in _holidays()


def _closures(now: datetime, years: float) -> Iterator[tuple[float, float]]:
    """When each run of closed days begins, in trading years, and its length in calendar years."""
    midnight = now.replace(hour=0, minute=0) + DAY
    traded = (midnight - now) / DAY
    while traded < years * TRADING_DAYS:
        closed = 0
        while not is_trading(midnight + closed * DAY):
            closed += 1
        if closed:
            yield traded / TRADING_DAYS, closed / CALENDAR_DAYS
        midnight += (closed + 1) * DAY
        traded += 1


def pillars(level: Any) -> list[float]:
    return level["times"] if isinstance(level, dict) else []


def is_local(vol: Any) -> bool:
    return isinstance(vol, dict) and "spots" in vol


def _accrued(knots: np.ndarray, averages: np.ndarray, time: float) -> float:
    """The integral to `time` of a level whose average up to each knot is given."""
    if time >= knots[-1]:
        return averages[-1] * time
    return np.interp(time, np.r_[0, knots], np.r_[0, averages * knots])


def vol_at(trade: Trade, time: float, spots: Any) -> Any:
    """The local vol then, or a curve's implied vol until then."""
    if not isinstance(vol := trade["vol"], dict):
        return np.full(np.shape(spots), vol)
    if not is_local(vol):
        variance = _accrued(np.array(vol["times"]), np.square(vol["values"]), time)
        return np.full(np.shape(spots), (variance / time) ** 0.5)
    row = min(np.searchsorted(vol["times"], time), len(vol["times"]) - 1)
    return np.interp(np.log(spots), np.log(vol["spots"]), vol["values"][row])


class Model:
    """Variance accrues in the trade's own time, and carry in calendar time from settlement on."""

    def __init__(self, trade: Trade) -> None:
        self.trade, self.expiry = trade, trade["expiry"]
        self.lag = trade.get("settlement_lag", 0.0)
        self.vol = float(vol_at(trade, self.expiry, trade["spot"]))
        self.vol_bump = BUMP * self.vol
        self.rate_bump = BUMP * self.vol / self.expiry**0.5 / 4
        self.closures: dict[float, float] = {}
        self.pace = 1.0  # calendar years in a year of the trade's time, closures apart
        if trade.get("day_count") == "business":
            horizon = max(
                [self.expiry + 0.1, *pillars(trade["rate"]), *pillars(trade["div_yield"])]
            )
            self.closures = dict(_closures(datetime.fromisoformat(trade["as_of"]), horizon))
            self.pace = TRADING_DAYS / CALENDAR_DAYS
        self.closures_by_deal = {time - self.lag: time for time in self.closures}

    def dates(self) -> list[float]:
        """Those on which a stretch must end."""
        of_carry = [*pillars(self.trade["rate"]), *pillars(self.trade["div_yield"])]
        settled = [time - self.lag for time in of_carry]
        return [*settled, *pillars(self.trade["vol"]), *self.closures_by_deal]

    def calendar(self, time: float) -> float:
        closed = sum(length for start, length in self.closures.items() if start < time)
        return self.pace * time + closed

    def carry(self, start: float, end: float) -> tuple[np.ndarray, float]:
        """The mean rates and the mean yield between two calendar times."""

        def mean(level: Any) -> float:
            if not isinstance(level, dict):
                return level
            knots = np.array([self.calendar(time) for time in level["times"]])
            early, late = (_accrued(knots, np.array(level["values"]), t) for t in (start, end))
            return (late - early) / (end - start)

        rates = mean(self.trade["rate"]) + self.rate_bump * RATE_BUMPS
        return rates, mean(self.trade["div_yield"])

    def vols(self, start: float, end: float, spots: np.ndarray) -> np.ndarray:
        vol, bumps = self.trade["vol"], self.vol_bump * VOL_BUMPS
        if is_local(vol) or not isinstance(vol, dict):
            return vol_at(self.trade, (start + end) / 2, spots)[:, None] + bumps
        knots, squares = np.array(vol["times"]), np.add.outer(bumps, vol["values"]) ** 2
        added = [_accrued(knots, each, end) - _accrued(knots, each, start) for each in squares]
        return np.sqrt(np.array(added) / (end - start)) + 0 * spots[:, None]

    def trading(self, start: float, end: float, spots: np.ndarray) -> Stretch:
        """Between two neighbouring dates."""
        middle = self.calendar((start + end) / 2 + self.lag)
        half = self.pace * (end - start) / 2
        rates, div_yield = self.carry(middle - half, middle + half)
        vols = self.vols(start, end, spots)
        return Stretch(end - start, self.pace * rates, self.pace * div_yield, vols)

    def closed(self, time: float, spots: np.ndarray) -> Stretch | None:
        """Any closure at that time, which has carry and no vol."""
        if (settled := self.closures_by_deal.get(time)) is None:
            return None
        start, length = self.calendar(settled), self.closures[settled]
        return Stretch(length, *self.carry(start, start + length), 0 * spots[:, None])

    def until_delivery(self) -> tuple[np.ndarray, np.ndarray]:
        """For each scenario, the discount and the asset's growth from settlement to delivery."""
        delivery = self.trade.get("delivery_lag", self.lag)
        if delivery == self.lag:
            return np.ones(len(RATE_BUMPS)), np.ones(len(RATE_BUMPS))
        start, end = (self.calendar(self.expiry + lag) for lag in (self.lag, delivery))
        rates, div_yield = self.carry(start, end)
        return np.exp(-rates * (end - start)), np.exp((rates - div_yield) * (end - start))
