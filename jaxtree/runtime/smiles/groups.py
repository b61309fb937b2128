"""Find the trades of a known book that differ only in their strike, their vol and their spot."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.terms import common_shape, fields_of
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.rows import Rows

# A smile that would take fewer rollbacks than this is not worth its anchors, which are wider.
LEAST_ROLLBACKS = 96

ALONG_A_SMILE = ("contract.strike", "market.vol", "market.spot")


class Smile(NamedTuple):
    """Its arrays have an entry for each of its trades, by rising strike."""

    terms: Trade  # all that they share
    places: np.ndarray  # in the flattened book
    strikes: np.ndarray
    vols: np.ndarray
    spots: np.ndarray
    rollbacks: float  # that they would take with no anchors


def smiles_of(book: Trade, lattice: Lattice, only: np.ndarray | None) -> Iterator[Smile]:
    """Among the trades that are marked, or all."""
    if max(
        _count(book.contract, "strike"), _count(book.market, "vol")
    ) < LEAST_ROLLBACKS or not _may_share(book, lattice):
        return
    leaves, structure = jax.tree.flatten(book)
    found = fields_of(leaves, structure)
    rows = Rows.of(book, lattice, found)
    own = {field.name: leaf for field, leaf in zip(found, leaves, strict=True)}
    along = [
        np.broadcast_to(np.asarray(own[name], float), rows.shape).ravel() for name in ALONG_A_SMILE
    ]

    labels = alike_but_for(book, ALONG_A_SMILE).ravel()
    is_valid = np.all([(x > 0) & (x < np.inf) for x in along], 0)
    usable = np.flatnonzero(is_valid if only is None else is_valid & only.ravel())
    order = usable[np.lexsort((along[0][usable], labels[usable]))]
    sizes = np.bincount(labels[usable], minlength=1)
    ends, rollbacks = np.cumsum(sizes), sizes * rows.count / math.prod(rows.shape)
    for label in np.flatnonzero(rollbacks >= LEAST_ROLLBACKS):
        places = order[ends[label] - sizes[label] : ends[label]]
        index = np.unravel_index(places[0], rows.shape)
        shared = [
            np.asarray(leaf, float)[field.own_places(index)]
            for leaf, field in zip(leaves, found, strict=True)
        ]
        strikes, vols, spots = (each[places] for each in along)
        yield Smile(
            jax.tree.unflatten(structure, shared), places, strikes, vols, spots, rollbacks[label]
        )


def _count(terms: object, name: str) -> int:
    """It is asked of every call, so it must be quick."""
    return getattr(getattr(terms, name, None), "size", 1)


def _may_share(book: Trade, lattice: Lattice) -> bool:
    if not (lattice.shares and lattice.extrapolates and type(book.arithmetic) is Arithmetic):
        return False
    return book.hints().plain_option and book.market_hints().shares_smiles


def alike_but_for(book: Trade, names: Collection[str]) -> np.ndarray:
    """For each trade, the number of the set of those that differ only in the fields named."""
    leaves, structure = jax.tree.flatten(book)
    found = fields_of(leaves, structure)
    others = [(x, field) for x, field in zip(leaves, found, strict=True) if field.name not in names]
    shape, columns = common_shape([field for _, field in others]), []
    for leaf, field in (pair for pair in others if math.prod(pair[1].shape) > 1):
        whole = np.broadcast_to(np.asarray(leaf, float), shape + np.shape(leaf)[len(field.shape) :])
        columns.append(whole.reshape(math.prod(shape), -1))
    sets = np.zeros(shape, int)
    if columns:
        table = np.ascontiguousarray(np.hstack(columns))
        keys = table.view(np.dtype((np.void, table[0].nbytes))).ravel()
        sets = np.unique(keys, return_inverse=True)[1].reshape(shape)
    return np.broadcast_to(sets, common_shape(found))
