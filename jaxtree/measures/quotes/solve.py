"""The vols of each contract's mid, bid and ask, and its Greeks at the mid's.

1. Where Black's formula is exact, it gives them all.
2. Any other contract is rolled back with its Greeks at a vol near its mid's. That is Black's if it
   gains little from exercise, and else comes from a short search.
3. The three vols are read from that one rollback, each with an estimate of its error.
4. A quote whose error is too large gets a search of its own, which also gives any status.
"""

from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.declared import may_exercise
from jaxtree.core.terms import batch_shape
from jaxtree.engine import vol_search
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import plain_option, with_vol
from jaxtree.engine.vol_search import NEAR_FLOOR, OK, Implied, Quote, measure_implied
from jaxtree.lattices.base import Lattice
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.implied_vol import needs_scan, searched_vols
from jaxtree.measures.quotes.greeks import MeasureQuoteGreeks
from jaxtree.measures.quotes.nearby import Nearby
from jaxtree.measures.quotes.outline import BATCH, Outline, measure_outline
from jaxtree.runtime.ahead import signatures
from jaxtree.runtime.chunks import signature_of
from jaxtree.runtime.refinement import Refined, refined
from jaxtree.runtime.run import run, run_refined
from jaxtree.runtime.table_function import Signature

# A vol that is read from a nearby rollback may be off, by its estimate, by this share of the
# lattice's tolerance in price, and by no more than the second in vol.
SHARE_OF_TOLERANCE, MOST_VOL_ERROR = 0.1, 1e-4

# Its Greeks may be off by this share of their size.
MOST_GREEKS_ERROR = 5e-5

# The first search stops within this share of the time value, and is not needed if exercise is
# worth less than the second.
FIRST_SLACK, SMALL_PREMIUM = 0.01, 3e-3

# The lattice can price any vol for rows that are not wanted.
ANY_VOL = 0.2


class Solved(NamedTuple):
    implied: Implied  # with the shape of the prices
    mids: Priced  # for the first row of the prices; NaN where that has no vol


def takes_shortcuts(book: Trade, lattice: Lattice) -> bool:
    """A lattice whose steps the user has chosen is to give its own vols."""
    option = plain_option(book)
    is_listed = option is not None and option.exercise_times is None and not needs_scan(book, None)
    return is_listed and book.market_hints().shares_smiles and bool(lattice.finer(heavy=False))


def programs_for(book: Trade, lattice: Lattice, mesh: Mesh | None) -> Iterator[Signature]:
    """Among many Americans, some always lie beside their boundary, and get finer trees."""
    ones, is_american = np.ones(batch_shape(book)), may_exercise(book.contract) is not False
    book = with_vol(book, ones)
    if is_american or book.market.dividend_times() is not None:
        yield from signatures(MeasureQuoteGreeks(), book, lattice, mesh, finer=is_american)
        yield from signatures(
            measure_implied, book._replace(quote=Quote(ones)), lattice, mesh, False
        )
    yield signature_of(measure_outline, book, lattice.without_tolerance(), batch=BATCH)


def solve_quotes(prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Solved:
    """For a prepared row of calls and puts. The prices have a row each for mids, bids and asks."""
    if takes_shortcuts(book, lattice):
        return _Solver(prices, book, lattice, mesh).vols_and_greeks()
    implied = searched_vols(prices, with_vol(book, np.float64(0)), lattice, mesh)
    has_vol = implied.code[0] == OK
    book = with_vol(book, np.where(has_vol, implied.vol[0], np.nan))
    return Solved(implied, run_refined(MeasureGreeks(), book, lattice, mesh))


def first_vols(prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Implied:
    """With one price for each, and on the first trees alone."""
    if takes_shortcuts(book, lattice):
        return jax.tree.map(itemgetter(0), _Solver(prices[None], book, lattice, mesh).vols())
    return run(measure_implied, book._replace(quote=Quote(prices)), lattice, mesh)


class _Solver:
    """For a flat book that `takes_shortcuts`. Prices are (quotes of a contract, contracts)."""

    def __init__(
        self, prices: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None
    ) -> None:
        self.lattice, self.mesh, self.prices = (
            lattice,
            mesh,
            np.clip(np.nan_to_num(prices), 0, 1e100),
        )
        self.book = with_vol(book, np.zeros(prices.shape[1]))
        self.first_trees = lattice.without_tolerance()
        self.outline: Outline = run(measure_outline, self.book, self.first_trees, batch=BATCH)
        self.allowed = SHARE_OF_TOLERANCE * lattice.tolerated() * self.outline.european.spot

    @np.errstate(all="ignore")
    def vols(self) -> Implied:
        found, is_exact = self._by_formula()
        wanted = np.broadcast_to(~is_exact, self.prices.shape)
        return self._searched(Quote(self.prices, slack=self.allowed / 100), wanted, found)

    @np.errstate(all="ignore")
    def vols_and_greeks(self) -> Solved:
        found, is_exact = self._by_formula()
        zero = np.zeros(len(is_exact))
        mid_vols = np.where(is_exact, found.vol[0], np.nan)
        greeks = self.outline.european.greeks(mid_vols)
        mids = Priced(self.prices[0], Accuracy(zero, zero, greeks_error=zero), greeks, {})
        if is_exact.all():
            return Solved(found, mids)

        first = self._first_vols(found.vol[0], ~is_exact)
        rolled, redone = self._rolled_back(first, np.isfinite(first))
        nearby = Nearby.of(self.outline, first, rolled)
        vols, errors = nearby.vols(self.prices)
        is_read = self._is_close_enough(vols, errors, nearby)
        found = _where(is_read, found._replace(vol=vols, code=OK + 0 * found.code), found)

        # A price from finer trees is no guide to one from the first.
        known = (
            np.where(np.isfinite(first) & ~redone, x, 0) for x in (rolled.price, first, nearby.vega)
        )
        quotes = Quote(
            self.prices, *known, slack=np.minimum(self.allowed, MOST_VOL_ERROR * nearby.vega) / 10
        )
        found = self._searched(
            quotes._replace(slack=np.nan_to_num(quotes.slack)), ~is_exact & ~is_read, found
        )
        found = refined(partial(self._on_finer_trees, found), self.book, self.lattice).results

        wanted = ~is_exact & (found.code[0] == OK)
        is_near = nearby.bend * abs(found.vol[0] - first) <= MOST_GREEKS_ERROR
        mids = _with_greeks(wanted & is_near, self._moved(rolled, first, found.vol[0]), mids)
        if (wanted & ~is_near).any():
            again = self._rolled_back(found.vol[0], wanted & ~is_near).results
            mids = _with_greeks(wanted & ~is_near, again, mids)
        return Solved(found, mids)

    def _by_formula(self) -> tuple[Implied, np.ndarray]:
        """Black's vols, and the contracts for which they are right."""
        outline, european, prices = self.outline, self.outline.european, self.prices
        vols = european.vol(prices - european.floor)
        tolerance = vol_search.TOLERANCE * european.spot
        codes = np.where(vols == np.inf, vol_search.ABOVE_UPPER_BOUND, OK)
        expiry = self.book.contract.expiry
        codes = vol_search.with_floor(np, codes, prices, european.floor, tolerance, expiry)
        is_exact = (outline.has_dividends == 0) & (outline.most_gain == 0)
        if outline.most_gain.any():
            premium = outline.most_premium(np.nan_to_num(vols, nan=1e-9).max(0))
            is_exact |= (outline.has_dividends == 0) & (premium <= tolerance)
        zero = np.zeros(prices.shape)
        found = Implied(np.where(codes == OK, vols, np.nan), zero, codes, Accuracy(zero, zero))
        return found, is_exact

    def _first_vols(self, blacks: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """NaN if the mid has none."""
        outline, mids = self.outline, self.prices[0]
        time_value = mids - outline.least_floor
        premium = outline.most_premium(blacks) + outline.most_floor - outline.european.floor
        is_like_black = self._is_above_floor(mids) & (premium <= SMALL_PREMIUM * time_value)
        vols = np.where(wanted & is_like_black, blacks, np.nan)
        if (searched := wanted & ~is_like_black & (mids > 0)).any():
            quotes = Quote(mids, slack=FIRST_SLACK * np.maximum(time_value, 0))
            vols = np.where(searched, self._search(quotes, searched).vol, vols)
        return vols

    def _is_above_floor(self, prices: np.ndarray) -> np.ndarray:
        return prices > self.outline.most_floor + NEAR_FLOOR * self.outline.european.spot

    def _is_close_enough(self, vols: np.ndarray, errors: np.ndarray, nearby: Nearby) -> np.ndarray:
        # Vega grows at most as fast as Black's, away from the rollback.
        european = self.outline.european
        vega = nearby.vega * np.maximum(european.vega(vols) / european.vega(nearby.vol), 1)
        is_close = (errors <= MOST_VOL_ERROR) & (errors * abs(vega) <= self.allowed)
        return is_close & (vols > 0) & self._is_above_floor(self.prices)

    def _rolled_back(self, vols: np.ndarray, wanted: np.ndarray) -> Refined[Priced]:
        def evaluate(lattice: Lattice, only: np.ndarray | None) -> Priced:
            found = self._greeks_at(vols, lattice, wanted if only is None else only)
            errors = np.where(wanted, found.accuracy.relative_error, 0)
            return found._replace(accuracy=found.accuracy._replace(relative_error=errors))

        return refined(evaluate, self.book, self.lattice)

    def _greeks_at(self, vols: np.ndarray, lattice: Lattice, wanted: np.ndarray) -> Priced:
        book = with_vol(self.book, np.where(wanted, vols, ANY_VOL))
        return run(MeasureQuoteGreeks(), book, lattice, self.mesh, only=wanted)

    def _search(self, quotes: Quote, wanted: np.ndarray) -> Implied:
        book = self.book._replace(quote=quotes)
        return run(measure_implied, book, self.first_trees, self.mesh, only=wanted)

    def _searched(self, quotes: Quote, wanted: np.ndarray, others: Implied) -> Implied:
        """A price of nothing has its status from the formula."""
        if not (wanted := wanted & (self.prices > 0)).any():
            return others
        found = self._search(quotes, wanted)
        codes = np.nan_to_num(found.code, nan=vol_search.UNRESOLVED).astype(int)
        accuracy = jax.tree.map(np.nan_to_num, found.accuracy)
        return _where(wanted, found._replace(code=codes, accuracy=accuracy), others)

    def _on_finer_trees(self, found: Implied, lattice: Lattice, only: np.ndarray | None) -> Implied:
        """The vols move so little that no search is needed, nor a program for one."""
        if only is None:
            return found
        rolled = self._greeks_at(found.vol, lattice, only)
        nearby = Nearby.of(self.outline, found.vol, rolled)
        vols, errors = nearby.vols(self.prices)
        error = rolled.accuracy.error + errors * abs(nearby.vega)
        relative = rolled.accuracy.relative_error * error / rolled.accuracy.error
        return found._replace(vol=vols, accuracy=Accuracy(error, relative))

    def _moved(self, rolled: Priced, start: np.ndarray, end: np.ndarray) -> Priced:
        """Over so short a way, the Greeks change as Black's do."""
        before, after = map(self.outline.european.greeks, (start, end))
        return rolled._replace(greeks={x: rolled.greeks[x] + after[x] - before[x] for x in after})


def _where(marked: np.ndarray, chosen: Implied, others: Implied) -> Implied:
    return jax.tree.map(partial(np.where, marked), chosen, others)


def _with_greeks(marked: np.ndarray, chosen: Priced, others: Priced) -> Priced:
    own = chosen.accuracy._replace(needs_grading=None, beside_boundary=None)
    greeks = {name: np.where(marked, chosen.greeks[name], x) for name, x in others.greeks.items()}
    accuracy = jax.tree.map(partial(np.where, marked), own, others.accuracy)
    return others._replace(accuracy=accuracy, greeks=greeks)
