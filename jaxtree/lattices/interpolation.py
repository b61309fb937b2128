"""Read values between the nodes of a band.

Polynomials are in √S, so that both cash and stock are read exactly however wide the spacing.
"""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.nodes import Offer

POINTS = 6


class Ruler(NamedTuple):
    """The layout of a slice: its middle price, its spacing in log price and its node count."""

    centre: Array
    spacing: Array
    width: int

    def locate(self, spots: Array) -> Array:
        """The position of each spot in nodes. It carries no derivative."""
        return lax.stop_gradient(jnp.log(spots / self.centre) / self.spacing + self.width // 2)

    def cell(self, spots: Array) -> Array:
        return lax.clamp(0.0, self.locate(spots), self.width - 2.0).astype(int)


def take(values: Array, nodes: Array) -> Array:
    """Entries of the last axis. The leading axes of the two broadcast against each other."""
    if values.ndim == 1:
        return values.at[nodes].get(mode="clip", wrap_negative_indices=False)
    nodes = jnp.broadcast_to(nodes, (*values.shape[:-1], nodes.shape[-1]))
    return jnp.take_along_axis(values, nodes, -1, mode="clip")


def six_in_a_row(values: Array, start: Array) -> list[Array]:
    return [take(values, start + k) for k in range(POINTS)]


def polynomial(
    ruler: Ruler, heights: list[Array], start: Array, spots: Array, lower: Array | None = None
) -> Array:
    """The polynomial through six nodes in a row from `start`, in Newton's form.

    Where `lower` is not negative, it is instead that share of the polynomial through the lower
    five nodes, and the rest of that through the upper five.
    """
    knots = jnp.expm1(ruler.spacing / 2 * np.arange(POINTS))
    # Knots are in geometric progression, so each gap between two is a product.
    shrink, inverse = jnp.unstack(1 / (1 + knots)), jnp.unstack(1 / knots[1:])
    at = jnp.sqrt(spots / (ruler.centre * jnp.exp(ruler.spacing * (start - ruler.width // 2)))) - 1
    table = [heights]
    for order in range(POINTS - 2):
        pairs = enumerate(pairwise(table[-1]))
        table.append([(high - low) * (shrink[k] * inverse[order]) for k, (low, high) in pairs])
    share = 1 - at * inverse[-1]
    if lower is not None:
        share = jnp.where(lower < 0, share, lower)
    total = table[-1][1] + share * (table[-1][0] - table[-1][1])
    for order in reversed(range(POINTS - 2)):
        total = table[order][1] + (at - knots[order + 1]) * total
    return total


def interpolate(ruler: Ruler, values: Array, spots: Array) -> Array:
    """Sixth-order interpolation of smooth values."""
    start = lax.clamp(0, ruler.cell(spots) - 2, ruler.width - POINTS)
    return polynomial(ruler, six_in_a_row(values, start), start, spots)


def is_exercised(values: Array, offer: Offer) -> Array:
    rounding = 8 * jnp.finfo(values.dtype).eps * abs(offer.value)
    return (offer.gain > 0) & (values - offer.value <= rounding + 1e-9 * offer.gain)


def interpolate_exercisable(
    ruler: Ruler, values: Array, spots: Array, offers: tuple[Offer, Offer]
) -> Array:
    """`interpolate` for values with an early-exercise boundary.

    Gamma jumps there, so the polynomial must keep to one side. The premium over exercise grows
    as the square of the distance from the boundary, so its square root is smooth and crosses
    zero exactly there.
    """
    on_nodes, at_spots = offers
    premium = values - on_nodes.value
    exercised = is_exercised(values, on_nodes)
    # A premium far above the gain from exercise is not quadratic: the payoff has a peak there.
    slight = ~exercised & (premium < 8 * on_nodes.gain)
    marks = 1 * exercised + 2 * slight
    cell = ruler.cell(spots)
    near = {k: take(marks, cell + k) for k in range(-3, 5)}

    # The nearest boundary wins, and says where the six nodes start and which way the premium rises.
    start, side = cell - 2, jnp.zeros_like(cell)
    for gap in (3, 2, 1, 0):
        for sign, last, first in ((1, -gap, 1 - gap), (-1, gap + 1, gap - 5)):
            found = (near[last] == 1) & (near[last + sign] == 2)
            start, side = jnp.where(found, cell + first, start), jnp.where(found, sign, side)
    start = lax.clamp(0, start, ruler.width - POINTS)

    roots = jnp.sqrt(jnp.where(premium > 0, premium, 1e-300))
    both = jnp.concatenate([values, roots], -1)
    heights = six_in_a_row(both, start + ruler.width * abs(side))

    # The innermost node fades out as the boundary nears it, so that the price has no jump.
    inner, outer = (
        lax.stop_gradient(jnp.where(side > 0, heights[k], heights[-1 - k])) for k in (0, 1)
    )
    trust = inner / jnp.maximum(outer - inner, inner)
    lower = jnp.where(side == 0, -1, jnp.where(side > 0, trust, 1 - trust))
    read = polynomial(ruler, heights, start, spots, lower)

    held = jnp.where(side == 0, read, at_spots.value + read * read)
    inside = ((near[0] == 1) & (near[1] == 1)) | ((side != 0) & (read < 0))
    return jnp.where(inside | (held < at_spots.value), at_spots.value, held)
