"""Read today's value beside the exercise boundary of several assets, where gamma jumps."""

from itertools import combinations_with_replacement, product

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.nodes import Offer

# How many nodes on each side of the middle one are fitted.
REACH = 3

# The most that the fit may miss the nodes by, in the root of the premium over the gain.
MOST_MISFIT = 0.1


def premium_beside_boundary(
    values: Array, offer: Offer, middle: int, coordinates: Array
) -> tuple[Array, Array]:
    """The premium over exercise at the coordinates, and whether it applies there.

    It grows as the square of the distance from the boundary, so its root is smooth and crosses zero
    there. A quadratic is fitted to that root on the nodes that are held. It does not apply far from
    the boundary, nor where it fits badly, as beside a ridge.
    """
    assets = len(coordinates)
    offsets = np.array(list(product(range(-REACH, REACH + 1), repeat=assets)))
    centre, apart = len(offsets) // 2, abs(offsets).max(1)

    def near(slice_: Array) -> Array:
        cube = jnp.broadcast_to(slice_, values.shape)
        cube = cube[(..., *[slice(middle - REACH, middle + REACH + 1)] * assets)]
        return cube.reshape(*values.shape[:-assets], -1).astype(float)

    premium, gain = near(values - offer.value), lax.stop_gradient(near(offer.gain))
    rounding = 8 * jnp.finfo(values.dtype).eps * abs(near(offer.value)) + 1e-9 * abs(gain)
    is_held = premium > rounding
    roots = jnp.sqrt(jnp.where(is_held, premium, 1)) * is_held
    unit = jnp.maximum(gain[..., centre : centre + 1], 1e-300)
    # A node fades out as the boundary nears it, so that the price has no jump.
    trust = lax.stop_gradient(jnp.minimum(roots**2 / unit, 1))
    nearness = np.exp(-(offsets**2).sum(1) / (2 * REACH))

    terms = _quadratic_terms(offsets.T.astype(float)).T
    weighted = (trust * nearness)[..., None, :] * terms.T
    coefficients = _inverse(weighted @ terms) @ weighted @ roots[..., None]
    misfit = (terms @ coefficients)[..., 0] - roots
    root = (_quadratic_terms(coordinates)[:, None] * coefficients).sum(-2)
    root -= (trust * misfit)[..., centre : centre + 1]

    def total(entries: Array) -> Array:
        return entries.sum(-1, keepdims=True)

    # Where the holder exercises, the root must not be above zero.
    misses = nearness * jnp.where(is_held | (misfit > 0), misfit, 0) ** 2
    fits = total(misses) < MOST_MISFIT**2 * unit * total(is_held * nearness)
    straddles = (total(~is_held & (apart <= 2)) > 0) & (total(is_held & (apart <= 1)) > 0)
    return jnp.where(root > 0, root**2, 0), fits & straddles


def _quadratic_terms(point: Array | np.ndarray) -> Array:
    """1, each coordinate and each product of two, along the first axis."""
    pairs = combinations_with_replacement([1 + 0 * point[0], *point], 2)
    return jnp.stack([first * second for first, second in pairs])


def _inverse(matrix: Array) -> Array:
    """Of normal equations, by Gauss-Jordan. A little damping serves if few nodes are held."""
    size = matrix.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size), matrix.shape)

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[..., k, None, :] / rows[..., k, k][..., None, None]
        return jnp.where(np.arange(size)[:, None] == k, pivot, rows - rows[..., k, None] * pivot)

    both = jnp.concatenate([matrix + 1e-9 * identity, identity], -1)
    return lax.fori_loop(0, size, eliminate, both)[..., size:]
