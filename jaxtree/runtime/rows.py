"""See a broadcast book as rows, each of which is one trade or one sweep of points."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts.declared import overrides
from jaxtree.core.terms import Field, common_shape
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import in_strike_units
from jaxtree.lattices.base import Lattice


class Rows(NamedTuple):
    """Its methods take NumPy's arrays or JAX's."""

    shape: tuple[int, ...]  # of the book
    row_shape: tuple[int, ...]  # the same, with 1 along the axes of a sweep
    order: tuple[int, ...]  # the axes, with those of a sweep last
    per_point: tuple[bool, ...]  # for each leaf, whether it may vary within a sweep

    @classmethod
    def of(cls, book: Trade, lattice: Lattice, found: list[Field]) -> "Rows":
        """Axes along which only the spot or the strike varies are the points of a sweep."""
        shape = row_shape = common_shape(found)
        swept = set()
        if lattice.shares and math.prod(shape) > 1 and book.market_hints().shares_spots:
            swept = {"market.spot"}
            if in_strike_units(book, lattice):
                swept.add("contract.strike")
            row_shape = common_shape([field for field in found if field.name not in swept])
            row_shape = (1,) * (len(shape) - len(row_shape)) + row_shape
        order = sorted(range(len(shape)), key=lambda axis: row_shape[axis] != shape[axis])
        per_point = [row_shape != shape and field.name in swept for field in found]
        return cls(shape, row_shape, tuple(order), tuple(per_point))

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.row_shape)

    def by_point(self, values: Any) -> Any:
        """Values that broadcast to the book, as (rows, points)."""
        whole = values.__array_namespace__().broadcast_to(values, self.shape)
        return whole.transpose(self.order).reshape(self.count, -1)

    def by_row(self, leaf: Any, batch: tuple[int, ...]) -> Any:
        """A leaf whose first axes are `batch`, with one axis of rows in their place."""
        own = leaf.shape[len(batch) :]
        if batch != self.row_shape:
            leaf = leaf.__array_namespace__().broadcast_to(leaf, self.row_shape + own)
        return leaf.reshape(self.count, *own)

    def restore(self, result: Any) -> Any:
        """The inverse of `by_point`, for a result that may have further axes."""
        result = result.reshape((*(self.shape[axis] for axis in self.order), *result.shape[2:]))
        if len(self.order) < 2:
            return result
        return result.transpose(*np.argsort(self.order), *range(len(self.shape), result.ndim))


def is_heavy(book: Trade) -> bool:
    """Whether one trade's slices have a grid of states or of assets, and so are large already."""
    return overrides(book.contract, "sized") or book.market.is_heavy()


def allows_room(book: Trade) -> bool:
    """Room for more steps means more nodes. A grid of states would grow with them, and in fixed
    point they could overflow."""
    return book.arithmetic.extrapolates_edges and not is_heavy(book)
