"""The days on which an exchange trades, from the `holidays` package."""

from datetime import datetime, time, timedelta
from functools import cache

import numpy as np

from jaxtree.core.checks import InputError

DAY = timedelta(days=1)

# A market carries this many holidays ahead, which is about 25 years of New York's.
HOLIDAYS_AHEAD = 256


class TradingDays:
    """Monday to Friday, less an exchange's holidays. Times are the exchange's own, with no zone."""

    def __init__(self, exchange: str) -> None:
        import holidays  # it is slow to import, and few runs need it

        known = holidays.list_supported_financial()
        if exchange.upper() not in known:
            raise InputError(f"calendar is '{exchange}': choose one of {', '.join(sorted(known))}")
        closed = holidays.financial_holidays(exchange.upper(), years=range(1970, 2101))
        if closed.weekend != {5, 6}:
            raise InputError(f"calendar is '{exchange}': choose one that trades Monday to Friday")
        self.calendar = np.busdaycalendar(holidays=list(closed))

    def is_open(self, moment: datetime) -> bool:
        return bool(np.is_busday(moment.date(), busdaycal=self.calendar))

    def between(self, start: datetime, end: datetime) -> float:
        """How much of the time from `start` to `end` falls on trading days, in days."""
        whole = np.busday_count(start.date(), end.date(), busdaycal=self.calendar)
        return float(whole + self._gone(end) - self._gone(start))

    def ahead(self, start: datetime) -> tuple[float, float, np.ndarray]:
        """The fields of `Closures`, seen from `start`."""
        day = np.busday_offset(start.date(), 0, "forward", busdaycal=self.calendar)
        opens, gone = max(start, datetime.fromisoformat(str(day))), self._gone(start)
        later = self.calendar.holidays[self.calendar.holidays > day][:HOLIDAYS_AHEAD]
        holidays = np.full(HOLIDAYS_AHEAD, np.inf)
        holidays[: len(later)] = np.busday_count(day, later, busdaycal=self.calendar) - gone
        return (opens - start) / DAY, 5 - opens.weekday() - gone, holidays

    def _gone(self, moment: datetime) -> float:
        return (moment - datetime.combine(moment, time())) / DAY * self.is_open(moment)


trading_days = cache(TradingDays)
