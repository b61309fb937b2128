"""The days on which interest accrues but variance does not."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.arguments import numbers
from jaxtree.core.clock import DAYS_IN_YEAR, running_clock
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers, Terms, with_fields
from jaxtree.markets.curves import AccrualTimes

# In days. A closure that begins within this of a time has not begun by then.
MARGIN = 1e-7


class ClosedCarry(NamedTuple):
    """What accrues over each of some closures, which take no trading time."""

    times: Array  # infinite for padding
    rate: Array
    div_yield: Array

    def between(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The sums of the rate and of the yield over a period."""
        within = 1.0 * _has_begun(self.times, end) - _has_begun(self.times, start)
        return (within * self.rate).sum(-1), (within * self.div_yield).sum(-1)


def _has_begun(closures: Array, years: Array) -> Array:
    return jnp.asarray(years)[..., None] - MARGIN / DAYS_IN_YEAR["business"] > closures


class Closures(Terms):
    """An exchange's weekends and holidays, for a market whose times are years of trading days."""

    wait: Numbers  # days until trading next goes on; zero on a trading day
    week: Numbers  # weekdays from then until the first weekend
    holidays: Numbers  # how many trading days pass before each

    own_axes: ClassVar = {"holidays": 1}

    def __init__(self, wait: Numbers, week: Numbers, holidays: Numbers) -> None:
        self.wait, self.week = numbers("wait", wait), numbers("week", week)
        self.holidays = numbers("holidays", holidays)

    @classmethod
    def of_running_clock(cls) -> "Closures | None":
        clock = running_clock()
        return cls(*clock.closures) if clock and clock.closures else None

    @property
    def listed(self) -> ClosedCarry | None:
        """Those whose carry comes on a date of its own, and so is no part of a period's."""
        return None

    def first(self, count: int) -> Array:
        """When the first so many come, in years of trading. Closed days in a row are one."""
        holidays = self.holidays[:count]
        weekdays = self.week + 5 * np.arange(count)
        before = holidays + np.arange(len(holidays)) + 0.5 < weekdays[:, None]
        now = jnp.where(self.wait > 0, 0, jnp.inf)[None]
        days = jnp.sort(jnp.concatenate([now, weekdays - before.sum(1), holidays]))
        same = jnp.pad(days[1:] < days[:-1] + MARGIN, (1, 0))
        days = jnp.sort(jnp.where(same, jnp.inf, days))[:count]
        return lax.stop_gradient(days) / DAYS_IN_YEAR["business"]

    def calendar_years(self, years: Array) -> Array:
        """How much time of every kind passes, on Actual/365, in so many years of trading."""
        traded = jnp.asarray(years) * DAYS_IN_YEAR["business"]
        passed, frozen = lax.stop_gradient((traded - MARGIN, self))
        holidays = (passed[..., None] > frozen.holidays).sum(-1)
        weekends = jnp.maximum(jnp.ceil((passed + holidays - frozen.week) / 5), 0)
        closed = holidays + 2 * weekends + frozen.wait * (passed > 0)
        return (traded + closed) / DAYS_IN_YEAR["actual/365"]

    @in_float64
    def accrual_times(self, pillars: Numbers, years: float, later: "Closures") -> AccrualTimes:
        """Of a known curve's pillars, and until the `later` closures are those ahead."""
        rows = with_fields(
            self,
            wait=self.wait[..., None],
            week=self.week[..., None],
            holidays=self.holidays[..., None, :],
        )
        passed = rows.calendar_years(jnp.full(1, years + 1)) - later.calendar_years(jnp.ones(1))
        return AccrualTimes(np.asarray(rows.calendar_years(pillars)), np.asarray(passed))


class ListedClosures(Closures):
    """As a rollback sees them if it matters when between two dates the carry accrues."""

    carry: ClosedCarry

    def __init__(self, closures: Closures, carry: ClosedCarry) -> None:
        self.wait, self.week, self.holidays = closures.wait, closures.week, closures.holidays
        self.carry = carry

    def _validate(self) -> None:
        """It is made from closures that have been checked."""

    @property
    def listed(self) -> ClosedCarry:
        return self.carry
