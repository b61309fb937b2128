"""Read every trade of a smile from the rollbacks of its anchors.

A call or a put is worth V(S, K, D, σ) = K v(S/K, D/K, σ), with cash dividends D. So the rollback of
an anchor with strike A, read at the spot S A/K, prices the strike K with the anchor's vol and with
dividends of D K/A. That is smooth in A, and is interpolated to A = K.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxtree.core.terms import batch_shape, with_fields
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import BLOCK
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.refinement import in_doubt
from jaxtree.runtime.smiles.anchors import ON_CURVE, STENCIL, Anchors
from jaxtree.runtime.smiles.groups import Smile, smiles_of

# From a book and any marks of the trades that are wanted, their results.
Run = Callable[[Trade, np.ndarray | None], Priced]

# Each Greek grows as this power of the prices, if it is not 1.
DEGREES = {"delta": 0, "vanna": 0, "strike_delta": 0, "gamma": -1, "strike_gamma": -1}

# Below this share of the spot, a price is interpolated by its logarithm, to keep its digits.
TINY = 1e-4


class Shared(NamedTuple):
    """For each trade of a smile."""

    results: Priced
    is_sound: np.ndarray  # interpolating has added less than the anchors' error, and no new doubt


def run_sharing(run: Run, book: Trade, lattice: Lattice, only: np.ndarray | None) -> Priced:
    """A trade that is in no smile, or that its smile does not serve well, gets its own rollback."""
    served = [
        (smile.places, _from_anchors(run, smile, anchors, lattice))
        for smile in smiles_of(book, lattice, only)
        if (anchors := Anchors.of(smile)) is not None
    ]
    if not served:
        return run(book, only)
    shape = batch_shape(book)
    left = np.ones(shape, bool) if only is None else only.copy()
    found = jax.tree.map(lambda _: np.full(shape, np.nan), served[0][1].results)
    for places, (results, is_sound) in served:
        jax.tree.map(partial(_put, places), found, results)
        left.flat[places] = ~is_sound
    return jax.tree.map(partial(np.where, left), run(book, left), found) if left.any() else found


def _put(places: np.ndarray, whole: np.ndarray, part: np.ndarray) -> None:
    whole.flat[places] = part


def _from_anchors(run: Run, smile: Smile, anchors: Anchors, lattice: Lattice) -> Shared:
    # The trades are in order, so each anchor serves a run of them.
    stencils, count = anchors.stencils, len(anchors.strikes)
    starts = np.searchsorted(stencils[0], np.arange(count) - STENCIL, "right")
    points = np.arange(len(smile.strikes)) - starts[stencils]
    scales = smile.strikes / anchors.strikes[stencils]
    spots = np.full((count, BLOCK * (points.max() // BLOCK + 1)), np.nan)
    spots[stencils, points] = smile.spots / scales
    contract = with_fields(smile.terms.contract, strike=anchors.strikes[:, None])
    market = with_fields(smile.terms.market, spot=spots, vol=anchors.vols[..., None])
    found = run(smile.terms._replace(contract=contract, market=market), None)
    entries = stencils * spots.shape[1] + points
    nearest = anchors.nearest, np.arange(len(smile.strikes))
    closest = entries[nearest]

    def read(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).take(entries, 1)

    def at_nearest(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).take(closest, 1).max(0)

    price, added = _price(anchors, smile, read(found.price) * scales)
    alone: Accuracy = jax.tree.map(at_nearest, found.accuracy)
    error = alone.error * scales[nearest]
    greeks, greek_errors, most_added = {}, {}, np.zeros(len(price))
    for name, values in found.greeks.items():
        scale = scales ** DEGREES.get(name, 1)
        greeks[name], own = anchors.interpolated(read(values) * scale)
        before = at_nearest(found.greek_errors[name]) * scale[nearest]
        greek_errors[name], most_added = before + own, np.maximum(most_added, own / before)
    accuracy = alone._replace(
        error=error + added,
        relative_error=alone.relative_error * (1 + added / error),
        greeks_error=None if alone.greeks_error is None else alone.greeks_error * (1 + most_added),
    )
    is_sound = (added <= error) & (most_added <= 1)
    is_sound &= in_doubt(accuracy, lattice) == in_doubt(alone, lattice)
    if len(anchors.vols) == 1:
        is_sound &= abs(anchors.off_curve) <= ON_CURVE
    return Shared(Priced(price, accuracy, greeks, greek_errors), is_sound)


def _price(anchors: Anchors, smile: Smile, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the error that is added, which is infinite if it dips below what exercise pays."""
    least = prices.min((0, 1))
    tiny = np.flatnonzero((least > 0) & (prices.max((0, 1)) < TINY * smile.spots))
    prices[..., tiny] = np.log(prices[..., tiny])
    price, added = anchors.interpolated(prices)
    price[tiny] = np.exp(price[tiny])
    added[tiny] *= price[tiny]
    paid = smile.terms.contract.call_or_put().right * (smile.spots - smile.strikes)  # type: ignore[union-attr]
    is_low = price < np.minimum(least, np.maximum(paid, 0)) - 1e-12 * smile.spots
    return np.maximum(price, 0), np.where(is_low, np.inf, added)
