"""The moment at which a listed option expires."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache

from jaxtree.core.clock import NEW_YORK, Clock, Moment, date_if_midnight, has_time, time_and_zone
from jaxtree.core.trading_days import trading_days
from jaxtree.io.chains.quotes import Quote
from jaxtree.io.chains.vendors import AM_MONTHLY_ROOTS, AM_ROOTS, INDEX_OF_ROOT

OPENING = time(9, 30, tzinfo=time_and_zone(f"09:30 {NEW_YORK}")[1])

# Until then, monthly options in the US were dated the Saturday after their last day of trading.
LAST_SATURDAY = date(2015, 12, 31)


def expiry_of(quote: Quote, clock: Clock, by_root: bool) -> tuple[Moment, list[str]]:
    """And what was assumed. With `by_root`, its root may show that it settles at the opening."""
    assert isinstance(quote.expiry, date)
    when, assumed = date_if_midnight(quote.expiry), []
    if not has_time(when) and quote.venue == "US" and when.weekday() == 5 and when <= LAST_SATURDAY:
        when = _last_trading_day(when)
        assumed.append("a Saturday expiry means the trading day before")
    day = clock.local(when).date()
    if quote.am_settled or (
        quote.am_settled is None and by_root and _settles_at_opening(quote, day)
    ):
        return datetime.combine(day, OPENING), [*assumed, "AM-settled options expire at 09:30"]
    if not has_time(when):
        assumed.append(f"options expire at {clock.close:%H:%M} {clock.zone}")
    return when, assumed


@lru_cache(4096)
def _last_trading_day(day: date) -> date:
    while not trading_days("XNYS").is_open(datetime.combine(day, time())):
        day -= timedelta(1)
    return day


def _settles_at_opening(quote: Quote, day: date) -> bool:
    """Some vendors give weeklies the index's own root, so only the monthly expiry is taken."""
    root = quote.root if quote.root in INDEX_OF_ROOT else quote.underlying
    if root not in AM_MONTHLY_ROOTS:
        return root in AM_ROOTS
    third_friday = day.replace(day=15 + (4 - day.replace(day=15).weekday()) % 7)
    is_eve = day == third_friday - timedelta(1)
    return day == third_friday or (is_eve and day == _last_trading_day(third_friday))
