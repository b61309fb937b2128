"""Beside a native loop and an integral equation"""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import COMPARISON, CORES, compare, race, standard_book, table


@numba.njit(parallel=True, fastmath=True)
def native_crr(trades: np.ndarray, steps: int) -> np.ndarray:
    """American puts on the whole tree, with exercise values tabulated and one row of storage."""
    prices = np.empty(len(trades))
    for row in numba.prange(len(trades)):
        spot, strike, expiry, rate, vol, div_yield = trades[row]
        jump, discount = vol * np.sqrt(expiry / steps), np.exp(-rate * expiry / steps)
        p = (np.exp((rate - div_yield) * expiry / steps) - np.exp(-jump)) / (2 * np.sinh(jump))
        up, down = discount * p, discount * (1 - p)
        # One table per parity keeps every load contiguous, so that the inner loop vectorises.
        paid = np.empty((2, steps + 1))
        for node in range(steps + 1):
            paid[0, node] = strike - spot * np.exp(jump * (2 * node - steps))
            paid[1, node] = strike - (strike - paid[0, node]) * np.exp(jump)
        values = np.maximum(paid[0], 0)
        for done in range(1, steps + 1):
            offers = paid[done % 2, done // 2 :]
            for node in range(steps + 1 - done):
                values[node] = max(down * values[node] + up * values[node + 1], offers[node])
        prices[row] = values[0]
    return prices


def run(quick: bool) -> Iterator[str]:
    puts, market, exact = standard_book(8 if quick else None)
    trades = np.column_stack(
        [market.spot, puts.strike, puts.expiry, market.rate, market.vol, market.div_yield]
    )
    crr = partial(jt.price, puts, market, jt.Binomial(1000))
    ours, native = race(crr, partial(native_crr, trades, 1000), rounds=15, one_core=False)
    rows = [
        compare(
            f"`crr` at 1,000 steps, {CORES} cores", f"Numba, {CORES} cores", ours, native, exact
        )
    ]
    for steps, scheme in ((112, "fast"), (480, "accurate")):
        options = peers.book(peers.qdfp(scheme), puts, market)
        pair = race(
            partial(jt.price, puts, market, jt.Accurate(steps)),
            partial(peers.values, options),
            rounds=25,
        )
        rows.append(
            compare(f"Default lattice, {steps} steps, 1 core", f"QdFp, {scheme}", *pair, exact)
        )
    yield table(COMPARISON, rows)
