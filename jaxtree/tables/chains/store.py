"""Contracts on disk, so that calls meet their puts wherever they lie in files of any size."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jaxtree.io.column import alike, combined, rows_by
from jaxtree.io.spool import Spool
from jaxtree.tables.chains.listing import Listing

# How many strikes show the forward of an expiry. Their median outvotes two stale quotes.
NEAR_STRIKES = 5

# About so many contracts are in memory at a time, while their pairs are looked for.
BATCH_ROWS = 50_000

# An underlying and a day.
SessionName: TypeAlias = tuple[str, str]


class Store:
    def __init__(self) -> None:
        self.pages, self.count = Spool[Listing](), 0
        # For each session, how many of its contracts each page has.
        self.sessions: dict[SessionName, dict[int, int]] = {}

    def add_page(self, rows: Listing) -> None:
        for (underlying, day), own in rows_by(rows.underlying, rows.day).items():
            self.sessions.setdefault((underlying, day), {})[len(self.pages)] = len(own)
        self.pages.append(rows)
        self.count += len(rows.row)

    def near_pairs(self) -> Iterator[Listing]:
        """Each call is followed by its put. A batch has all of an underlying's day, or none."""
        for batch in self._batches():
            pages = sorted({page for name in batch for page in self.sessions[name]})
            legs = Listing.joined([_with_bids(self.pages[page], batch) for page in pages])
            if len(places := _nearest_pairs(legs)):
                yield legs.take(places)

    def _batches(self) -> Iterator[set[SessionName]]:
        batch: set[SessionName] = set()
        count = 0
        for name, pages in self.sessions.items():
            batch.add(name)
            count += sum(pages.values())
            if count >= BATCH_ROWS:
                yield batch
                batch, count = set(), 0
        if batch:
            yield batch


def _with_bids(rows: Listing, sessions: set[SessionName]) -> Listing:
    is_wanted = combined(lambda *name: name in sessions, rows.underlying, rows.day).is_true
    is_quoted = rows.is_sound & (rows.years > 0) & (rows.bid > 0) & (rows.ask >= rows.bid)
    return rows.take(np.flatnonzero(is_wanted & is_quoted))


def _nearest_pairs(legs: Listing) -> np.ndarray:
    """Of the first call and put of each strike, those whose prices are closest: at the forward."""
    series = alike(legs.underlying, legs.day, legs.expires).sets
    order = np.lexsort((legs.sign < 0, legs.strike, series))
    same_strike = (np.diff(series[order]) == 0) & (np.diff(legs.strike[order]) == 0)
    strike_number = np.cumsum(np.r_[True, ~same_strike])
    first_of_strike = np.flatnonzero(np.r_[True, ~same_strike])
    first_puts = 1 + np.flatnonzero(same_strike & (np.diff(legs.sign[order]) < 0))
    calls, puts = order[first_of_strike[strike_number[first_puts] - 1]], order[first_puts]

    prices, own = legs.bid + legs.ask, series[calls]
    by_nearness = np.lexsort((abs(prices[calls] - prices[puts]), own))
    nearness = np.arange(len(own)) - np.searchsorted(own, own)
    chosen = np.sort(by_nearness[nearness < NEAR_STRIKES])
    return np.column_stack([calls[chosen], puts[chosen]]).ravel()
