"""Prices under a caller's `grad` or `jvp` with no `jit`, where the values are known.

JAX would trace, differentiate and compile the whole lattice in every process. Here the prices and
their slopes are one ordinary measure, which has drafts, is kept on disk and uses every core.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtree.core.precision import usual_promotion
from jaxtree.core.terms import fields, is_traced
from jaxtree.engine.forward_mode import MOST_PASSES, Leaves, jvp_along, partials_of
from jaxtree.engine.sweeps import Traits
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import valuation
from jaxtree.lattices.base import Lattice
from jaxtree.runtime.chunks import run_known
from jaxtree.runtime.user_code import user_code


class Moving(NamedTuple):
    """A leaf of a trade that is differentiated."""

    place: int  # among the leaves
    shape: tuple[int, ...]  # for one trade

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class MeasureSlopes:
    """The price, and then its slope in each number of the `moving` leaves."""

    moving: tuple[Moving, ...]

    @property
    def size(self) -> int:
        return sum(each.size for each in self.moving)

    @property
    def traits(self) -> Traits:
        # A padded list would have more numbers than were asked about.
        return Traits(passes=3 * self.size, takes_padding=False)

    def __call__(self, trade: Trade, lattice: Lattice, root: Array) -> tuple[list[Array], Array]:
        leaves, structure = jax.tree.flatten(trade)

        def priced(*leaves: Array) -> tuple[Array, Array]:
            value = valuation(jax.tree.unflatten(structure, leaves), lattice, root, jnp.zeros(()))
            return value.price, 1.0 * value.covered

        places = [each.place for each in self.moving]
        # A single number is nudged alike at every point of a sweep.
        own = [Moving(place, ()) in self.moving for place in range(len(leaves))]
        known, draft = Leaves.of(structure, lattice, own), trade.strategy.draft
        (slopes, _), (price, covered) = partials_of(priced, leaves, places, known, draft)
        return [price, *jnp.unstack(slopes, axis=-1)], covered > 0

    def split(self, numbers: Array) -> list[Array]:
        """The part of the last axis that belongs to each leaf."""
        return jnp.split(numbers, np.cumsum([each.size for each in self.moving])[:-1], axis=-1)


def has_known_gradient(book: Trade, lattice: Lattice) -> bool:
    """Whether it is differentiated at known values, and forward passes are the quicker way."""
    if book.lattice is not None or not (lattice.prefers_counted and book.strategy.may_count):
        return False
    leaves, structure = jax.tree.flatten((book, lattice))
    traced = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]
    # A user's code may close over a tracer, which a custom derivative would not see.
    if not traced or user_code(structure).parts:
        return False
    known = all(leaves[place].to_concrete_value() is not None for place in traced)
    return known and _slopes_in(book, traced).size <= MOST_PASSES


def price_with_known_gradient(
    book: Trade, lattice: Lattice, as_graph: Callable[[Trade], Array]
) -> Array:
    """`as_graph` gives the same prices, for a higher derivative or a `jit` that comes between."""
    price = jax.custom_jvp(as_graph)

    @partial(price.defjvp, symbolic_zeros=True)
    @usual_promotion()
    def _(primals: tuple[Trade], tangents: tuple[Trade]) -> tuple[Array, Array]:
        (book,), given = primals, enumerate(jax.tree.leaves(tangents))
        along = {place: tangent for place, tangent in given if type(tangent) is not SymbolicZero}
        if is_traced(book):
            return jvp_along(as_graph, book, along)
        measure = _slopes_in(book, list(along))
        with jax.core.eval_context():
            prices, *slopes = run_known(measure, book, lattice)
        return jnp.asarray(prices), _change(measure, np.stack(slopes, -1), list(along.values()))

    return price(book)


def _slopes_in(book: Trade, places: list[int]) -> MeasureSlopes:
    leaves, found = jax.tree.leaves(book), fields(book)
    own = (jnp.shape(leaves[place])[len(found[place].shape) :] for place in places)
    return MeasureSlopes(tuple(map(Moving, places, own)))


@partial(jax.jit, static_argnums=0)
def _change(measure: MeasureSlopes, slopes: Array, tangents: list[Array]) -> Array:
    change = jnp.zeros(slopes.shape[:-1])
    for each, slope, tangent in zip(measure.moving, measure.split(slopes), tangents, strict=True):
        by_trade = tangent.shape[: tangent.ndim - len(each.shape)]
        change += (slope * tangent.reshape(*by_trade, each.size)).sum(-1)
    return change
