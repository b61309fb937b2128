"""The days on which interest accrues but variance does not."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.arguments import numbers
from jaxtree.core.clock import DAYS_IN_YEAR, running_clock
from jaxtree.core.terms import Numbers, Terms

# In days. A closure that begins within this of a time has not begun by then.
MARGIN = 1e-7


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

    def calendar_years(self, years: Array) -> Array:
        """How much time of every kind passes, on Actual/365, in so many years of trading."""
        traded = jnp.asarray(years) * DAYS_IN_YEAR["business"]
        passed, frozen = lax.stop_gradient((traded - MARGIN, self))
        holidays = (passed[..., None] > frozen.holidays).sum(-1)
        weekends = jnp.maximum(jnp.ceil((passed + holidays - frozen.week) / 5), 0)
        closed = holidays + 2 * weekends + frozen.wait * (passed > 0)
        return (traded + closed) / DAYS_IN_YEAR["actual/365"]
