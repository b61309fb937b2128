"""Trades as they will stand some time from now, if the spot stays where it is until then."""

from collections.abc import Iterator
from operator import itemgetter

import jax
import numpy as np

from jaxtree.contracts.declared import require
from jaxtree.core.clock import JUST_AFTER
from jaxtree.core.terms import SAME_DATE
from jaxtree.core.times import YEAR
from jaxtree.engine.trade import Trade
from jaxtree.markets.closures import Closures
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market
from jaxtree.tables.pricer import in_rows


def aged(
    rows: np.ndarray, trades: Trade, years: float, closures: Closures | None
) -> Iterator[tuple[np.ndarray, Trade]]:
    """Every field has an axis of `rows`. `closures` are the exchange's at that time.

    Dates that have passed fall on the new today, where a dividend would come before them. So rows
    with one at that very moment are seen a second earlier, which keeps all their dates in order.
    """
    require(trades.contract, "aged", "days is given", "leave it out")
    trades = trades._replace(market=_with_curves_past(trades.contract.expiry, trades.market))
    due = np.zeros(len(rows), bool)
    if (times := trades.market.dividend_times()) is not None:
        due = (abs(times - years) <= SAME_DATE).any(1)
    for chosen, until in ((~due, years), (due, years - JUST_AFTER / YEAR)):
        if chosen.any():
            some = jax.tree.map(itemgetter(chosen), trades)
            later = Trade(some.contract.aged(until), some.market.aged(until, closures))
            yield rows[chosen], in_rows(later, chosen.sum())


def _with_curves_past(expiry: np.ndarray, market: Market) -> Market:
    def lengthened(part: object) -> object:
        if isinstance(part, Curve) and (part.times[:, -1] < expiry).any():
            return part.with_a_far_pillar()
        return part

    return jax.tree.map(lengthened, market, is_leaf=lambda part: isinstance(part, Curve))


def goes_ex(trades: Trade, years: float) -> np.ndarray:
    """Which rows have a dividend within that time."""
    until = np.minimum(years - SAME_DATE, trades.contract.expiry)[:, None]
    tables = trades.market.dividends, trades.market.proportional_dividends
    found = (((x[..., 0] < until) & (x[..., 1] > 0)).any(1) for x in tables if x is not None)
    return sum(found, np.zeros(len(until))) > 0
