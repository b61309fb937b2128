"""Find the trades of a known book that differ only in their strike, their vol and their spot."""

import math
from collections.abc import Iterator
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
    shape = common_shape([field for field in found if field.name not in ALONG_A_SMILE])
    own = {field.name: leaf for field, leaf in zip(found, leaves, strict=True)}
    along = [
        np.broadcast_to(np.asarray(own[name], float), rows.shape).ravel() for name in ALONG_A_SMILE
    ]

    def by_row(leaf: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        lists = np.shape(leaf)[len(batch) :]
        return np.broadcast_to(np.asarray(leaf, float), shape + lists).reshape(-1, *lists)

    others = {
        place: by_row(leaf, field.shape)
        for place, (leaf, field) in enumerate(zip(leaves, found, strict=True))
        if field.shape and field.name not in ALONG_A_SMILE
    }
    firsts, labels = _alike(list(others.values()))
    labels = np.broadcast_to(labels.reshape(shape), rows.shape).ravel()
    is_valid = np.all([(x > 0) & (x < np.inf) for x in along], 0)
    usable = np.flatnonzero(is_valid if only is None else is_valid & only.ravel())
    order = usable[np.lexsort((along[0][usable], labels[usable]))]
    sizes = np.bincount(labels[usable], minlength=len(firsts))
    ends, rollbacks = np.cumsum(sizes), sizes * rows.count / math.prod(rows.shape)
    for label in np.flatnonzero(rollbacks >= LEAST_ROLLBACKS):
        places = order[ends[label] - sizes[label] : ends[label]]
        shared = [others[k][firsts[label]] if k in others else x for k, x in enumerate(leaves)]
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


def _alike(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and for each row the number of its set."""
    if not columns:
        return np.zeros(1, int), np.zeros(1, int)
    table = np.ascontiguousarray(np.column_stack([each.reshape(len(each), -1) for each in columns]))
    keys = table.view(np.dtype((np.void, table[0].nbytes))).ravel()
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, labels
