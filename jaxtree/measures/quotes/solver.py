"""The vols of each contract's mid, bid and ask, and its Greeks at the mid's, from few rollbacks.

1. Where Black's formula is exact, it gives them all.
2. Of the others, some strikes of each expiry are rolled back with their Greeks, at a vol near their
   mid's. What they add to Black's formula is smooth, and is interpolated to the strikes between.
   Where that may be too far off, more are rolled back, and at the last all that are left.
3. Each contract's three vols are read from what is then known about that one.
4. A quote whose error may be too large gets a search of its own, which also gives any status.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtree.engine import vol_search
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.engine.vol_search import OK, Implied, Quote
from jaxtree.lattices.base import Lattice
from jaxtree.measures.greeks import GREEKS
from jaxtree.measures.quotes.ladders import Ladders
from jaxtree.measures.quotes.nearby import Nearby
from jaxtree.measures.quotes.rollbacks import Rollbacks, where
from jaxtree.runtime.refinement import refined
from jaxtree.runtime.smiles.groups import alike_but_for

# A vol that is not searched for may be off, by its estimate, by this share of the lattice's
# tolerance in price, and by no more than the second in vol.
SHARE_OF_TOLERANCE, MOST_VOL_ERROR = 0.1, 1e-4

# The rest decide only the work. One strike in so many is rolled back, round by round.
STRIDES = (6, 3, 1)

# These are shares of vega × vol. Black's vol is near enough to start from if the bound on the
# premium, which is ten or more times too high, is less than the first. Otherwise one price is
# enough if it misses by less than the second.
SMALL_PREMIUM, SMALL_MISS = 0.12, 0.05

# Likewise where exercise lifts the price with no vol, and Black's vega is no guide.
SMALL_MISS_OF_TIME_VALUE = 0.01


class Solved(NamedTuple):
    implied: Implied  # with the shape of the prices
    mids: Priced  # NaN where the mid has no vol


class Solver:
    """The prices are (quotes of a contract, contracts), and the first of each is its mid."""

    @np.errstate(all="ignore")
    def __init__(self, prices: np.ndarray, rollbacks: Rollbacks) -> None:
        self.prices, self.rollbacks = np.clip(np.nan_to_num(prices), 0, 1e100), rollbacks
        self.outline = rollbacks.outline()
        self.european = self.outline.european
        self.allowed = SHARE_OF_TOLERANCE * rollbacks.lattice.tolerated() * self.european.spot
        self.blacks = self._by_formula()
        highest = np.nan_to_num(self.blacks.vol, nan=1e-9).max(0)
        self.is_exact = self.outline.is_exact(highest)

    @np.errstate(all="ignore")
    def vols(self, within: float) -> Implied:
        """On the first trees alone, and `within` so much vol."""
        slack = within * np.nan_to_num(self.european.vega(self.blacks.vol))
        return self.rollbacks.search(Quote(self.prices, slack=slack), ~self.is_exact, self.blacks)

    @np.errstate(all="ignore")
    def vols_and_greeks(self) -> Solved:
        if self.is_exact.all():
            return Solved(self.blacks, self._mids(self.blacks.vol[0], None))
        nearby = self._nearby()
        found = self._read_or_searched(nearby)
        found = refined(partial(self._on_finer_trees, found), *self.rollbacks[:2]).results
        vols = found.vol[0]
        if (
            is_far := ~self.is_exact & (vols > 0) & ~(abs(vols - nearby.vol) <= nearby.reach)
        ).any():
            nearby = where(is_far, self._rolled_back(vols, is_far), nearby)
        return Solved(found, self._mids(vols, nearby))

    def _by_formula(self) -> Implied:
        floor, expiry = self.european.floor, self.rollbacks.book.contract.expiry
        vols = self.european.vol(self.prices - floor)
        codes = np.where(vols == np.inf, vol_search.ABOVE_UPPER_BOUND, OK)
        tolerance = vol_search.TOLERANCE * self.european.spot
        codes = vol_search.with_floor(np, codes, self.prices, floor, tolerance, expiry)
        zero = np.zeros(vols.shape)
        return Implied(np.where(codes == OK, vols, np.nan), zero, codes, Accuracy(zero, zero))

    def _nearby(self) -> Nearby:
        """It is NaN for a contract that is exact, or whose mid has no vol."""
        outline, levels, book = self.outline, self.blacks.vol[0], self.rollbacks.book
        is_smooth = ~outline.has_own_floor & outline.is_above_floor(self.prices[0]) & (levels > 0)
        sets = alike_but_for(book, ("contract.strike", "market.vol"))
        ladders = Ladders.of(sets, self.european.strike, is_smooth & ~self.is_exact)
        left, is_anchor = ~self.is_exact, np.zeros(len(levels), bool)
        nearby, guesses = None, np.full(len(levels), np.nan)
        for stride in STRIDES:
            wanted = left & (stride == 1)
            wanted[ladders.every(stride)] = True
            if not (wanted := wanted & left).any():
                continue
            vols = np.where(guesses > 0, guesses, self._first_vols(wanted & ~(guesses > 0)))
            own = self._rolled_back(vols, wanted & (vols > 0))
            nearby = own if nearby is None else where(wanted, own, nearby)
            left, is_anchor = left & ~wanted, is_anchor | wanted
            nearby = nearby.between(ladders.stencils(is_anchor, left), outline, levels)
            guesses = nearby.vol
            left &= ~(self._is_close(guesses, nearby.vol_error, nearby) & (nearby.reach > 0))
        assert nearby is not None
        return nearby

    def _first_vols(self, wanted: np.ndarray) -> np.ndarray:
        """Near those of the mids."""
        outline, mids, blacks = self.outline, self.prices[:1], self.blacks.vol[:1]
        size = np.nan_to_num(self.european.vega(blacks) * blacks)
        is_like_black = outline.is_above_floor(mids) & ~outline.has_own_floor
        is_like_black &= outline.most_premium(blacks) < SMALL_PREMIUM * size
        tight = SMALL_MISS_OF_TIME_VALUE * np.maximum(mids - outline.least_floor, 0)
        quotes = Quote(mids, slack=np.where(outline.has_own_floor, tight, SMALL_MISS * size))
        return self.rollbacks.search(quotes, wanted & ~is_like_black, self.blacks).vol[0]

    def _rolled_back(self, vols: np.ndarray, wanted: np.ndarray) -> Nearby:
        vols = np.where(wanted, vols, np.nan)
        return Nearby.of(self.outline, vols, self.rollbacks.greeks(vols, wanted))

    def _is_close(self, vols: np.ndarray, errors: np.ndarray, nearby: Nearby) -> np.ndarray:
        growth = np.maximum(self.european.vega(vols) / self.european.vega(nearby.vol), 1)
        in_money = errors * abs(nearby.vega) * growth
        return (vols > 0) & (errors <= MOST_VOL_ERROR) & (in_money <= self.allowed)

    def _read_or_searched(self, nearby: Nearby) -> Implied:
        vols, errors = nearby.vols(self.outline, self.prices)
        is_read = self._is_close(vols, errors, nearby) & self.outline.is_above_floor(self.prices)
        read = self.blacks._replace(vol=vols, code=np.full(vols.shape, OK))
        mid, vol, vega = (
            np.where(is_read[0], x, 0) for x in (self.prices[0], vols[0], nearby.vega)
        )
        slack = np.nan_to_num(np.minimum(nearby.accuracy.error, MOST_VOL_ERROR * abs(nearby.vega)))
        quotes = Quote(self.prices, mid, vol, vega, slack, np.where(errors < vols / 2, vols, 0))
        others = where(is_read, read, self.blacks)
        return self.rollbacks.search(quotes, ~self.is_exact & ~is_read, others)

    def _on_finer_trees(self, found: Implied, lattice: Lattice, only: np.ndarray | None) -> Implied:
        """The vols move so little that no search is needed, nor a program for one."""
        if only is None:
            return found
        rolled = self.rollbacks.greeks_on(lattice, found.vol, only)
        nearby = Nearby.of(self.outline, found.vol, rolled)
        vols, errors = nearby.vols(self.outline, self.prices)
        error = rolled.accuracy.error + errors * abs(nearby.vega)
        relative = rolled.accuracy.relative_error * error / rolled.accuracy.error
        return found._replace(vol=vols, accuracy=Accuracy(error, relative))

    def _mids(self, vols: np.ndarray, nearby: Nearby | None) -> Priced:
        greeks, zero = self.european.greeks(vols), np.zeros(len(vols))
        accuracy = Accuracy(zero, zero, greeks_error=zero)
        if nearby is not None:
            is_rolled = ~self.is_exact & (vols > 0)
            greeks = np.where(is_rolled, greeks + nearby.offsets, greeks)
            accuracy = where(is_rolled, nearby.accuracy, accuracy)
        return Priced(self.prices[0], accuracy, dict(zip(GREEKS, greeks, strict=True)), {})
