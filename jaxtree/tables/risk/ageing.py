"""Trades as they will stand some time from now, if the spot stays where it is until then."""

from typing import Any

import numpy as np

from jaxtree.core.arguments import number_lists
from jaxtree.core.terms import SAME_DATE, with_fields
from jaxtree.engine.valuation import Trade
from jaxtree.markets.closures import Closures
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import NEVER
from jaxtree.markets.local_vol import LocalVol
from jaxtree.tables.pricer import in_rows

# A barrier's window that has closed is kept open for this long, 30 s, so that the spot is tried.
CLOSED_WINDOW = 1e-6

DIVIDENDS = ("dividends", "proportional_dividends")


def aged(trades: Trade, years: float, closures: Closures | None) -> Trade:
    """Every field has an axis of rows. `closures` are the exchange's at that time."""
    market = trades.market
    later = {
        x: _rolled(getattr(market, x), years, 1 + (x == "vol"))
        for x in ("rate", "div_yield", "vol")
    }
    later |= {name: _unpaid(getattr(market, name), years) for name in DIVIDENDS}
    book = Trade(_contract(trades.contract, years), with_fields(market, closures=closures, **later))
    return in_rows(book, len(market.spot))


def goes_ex(trades: Trade, years: float) -> np.ndarray:
    """Which rows have a dividend within that time."""
    until = np.minimum(years - SAME_DATE, trades.contract.expiry)[:, None]
    tables = (getattr(trades.market, name) for name in DIVIDENDS)
    found = (((x[..., 0] < until) & (x[..., 1] > 0)).any(1) for x in tables if x is not None)
    return sum(found, np.zeros(len(until))) > 0


def _contract(contract: Any, years: float) -> Any:
    fields = {"expiry": np.maximum(contract.expiry - years, 0)}
    watched = getattr(contract, "monitoring_times", None)
    if (window := getattr(contract, "window", None)) is not None:
        fields["window"] = np.maximum(window - years, [0, CLOSED_WINDOW])
        fields["expiry"] = np.maximum(fields["expiry"], fields["window"][:, 1])
        if watched is not None:
            watched = np.where(watched > window[:, :1] - SAME_DATE, watched, np.inf)
            watched = np.where(watched < window[:, 1:] + SAME_DATE, watched, np.inf)
    if watched is not None:
        fields["monitoring_times"] = np.maximum(watched - years, 0)
    if (exercise := getattr(contract, "exercise", None)) is not None:
        dates = {name: getattr(exercise, name) for name in ("times", "first")}
        later = {name: np.maximum(x - years, 0) for name, x in dates.items() if x is not None}
        fields["exercise"] = with_fields(exercise, **later)
    return with_fields(
        contract, **fields, **(_fixings(contract, years) if hasattr(contract, "fixings") else {})
    )


def _fixings(asian: Any, years: float) -> dict[str, Any]:
    """Those that have passed become one of today, with all their weight."""
    fixings, weights = [], []
    for row, times in enumerate(asian.fixings - years):
        times = times[times < np.inf]
        past = 0 if asian.past_fixings is None else (asian.past_fixings[row] < np.inf).sum()
        each = np.ones(past + len(times)) if asian.weights is None else asian.weights[row]
        gone = (times <= 2 * SAME_DATE).sum()
        today = [each[past : past + gone].sum()] if gone else []
        fixings.append([*[0.0] * len(today), *times[gone:]] or [np.inf])
        weights.append([*each[:past], *today, *each[past + gone : past + len(times)]])
    return {
        "fixings": number_lists("fixings", fixings),
        "weights": number_lists("weights", weights),
    }


def _unpaid(table: np.ndarray | None, years: float) -> np.ndarray | None:
    if table is None:
        return None
    paid = table[..., :1] < years - SAME_DATE
    return np.where(paid, NEVER, np.maximum(table - [years, 0], 0))


def _rolled(level: Any, years: float, power: int) -> Any:
    """Forward rates and vols keep their dates. A book's rows all share any curve or surface."""
    if not isinstance(level, Curve | LocalVol):
        return level
    times, values = level.times[0], level.values[0]
    ahead = times > years + 2 * SAME_DATE
    if isinstance(level, LocalVol):
        ahead[-1] = True
        return LocalVol(
            np.maximum(times[ahead] - years, 2 * SAME_DATE), level.spots[0], values[ahead]
        )
    if not ahead.any():
        return values[-1]
    totals, left = values**power * times, times[ahead] - years
    gone = np.interp(years, [0, *times], [0, *totals])
    return Curve(left, ((totals[ahead] - gone) / left) ** (1 / power))
