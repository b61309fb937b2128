"""Lay the nodes of several assets along a ridge of the offer, and keep them on it.

Between nodes that straddle a ridge, exercise is put off by a share of a cell, so the error falls
only as steps^-1/2. With nodes on it, the ridge is a wall that no step can jump.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.lattices.timeline import first_index

# Today's value is read from this many nodes on each side of the middle one.
READ_REACH = 2

# The drift across a ridge that a step's weights may carry, in nodes. The nodes drift by any more.
MOST_CARRIED = 0.25

# The error where exercise along a ridge ends, as a share of the offer's change over a node, if
# nodes were a standard deviation apart.
AT_END = 0.03


class Ridge(NamedTuple):
    """The one that the spots are likeliest to reach. With none, its methods change nothing."""

    found: Array
    normal: Array  # it is the plane normal · log S = 0
    chance: Array  # of reaching it, roughly
    others: Array  # the same for any of the rest

    @classmethod
    def nearest(cls, normals: Array, spots: Array, root: Array, years: Array) -> "Ridge":
        """`root` is a square root of the covariance."""
        normals, spots, root = lax.stop_gradient((normals, spots, root))
        variances = ((normals @ root) ** 2).sum(1) * years
        is_real = variances > 1e-12
        away = (normals @ jnp.log(spots)) ** 2 / jnp.where(is_real, variances, 1)
        chances = is_real * (jnp.exp(-away / 2) + 1e-300)
        best = first_index(chances == chances.max())
        others = jnp.minimum(chances.sum() - chances[best], 1)
        return cls(is_real.any(), normals[best], chances[best], others)

    def turned(self, root: Array) -> Array:
        """Another root of the covariance, whose first axis alone crosses the ridge.

        It is Householder's reflection of that axis onto the normal.
        """
        first = np.eye(len(root))[0]
        across = jnp.where(self.found, self.normal @ root, first)
        mirror = across + jnp.where(across[0] < 0, -1, 1) * jnp.sqrt(across @ across) * first
        return jnp.where(
            self.found, root - 2 * jnp.outer(root @ mirror, mirror) / (mirror @ mirror), root
        )

    def nodes_across(self, moves: Array, basis: Array) -> Array:
        """For moves in log spots, how far each goes along the first axis."""
        per_node = jnp.where(self.found, self.normal @ basis[:, 0], 1)
        return self.found * (moves @ self.normal) / per_node

    def middle(self, spots: Array, basis: Array) -> Array:
        """The middle node's spots. The value has a kink at the ridge, so it is read to one side."""
        away = self.nodes_across(jnp.log(spots), basis)
        node = jnp.where(away < 0, -1, 1) * jnp.maximum(jnp.round(abs(away)), READ_REACH)
        return spots * jnp.exp(basis[:, 0] * (self.found * lax.stop_gradient(node) - away))

    def carried(self, node_drift: Array, basis: Array) -> Array:
        """For each period, the part of the drift that the weights take over, in nodes."""
        return jnp.clip(self.nodes_across(node_drift, basis), -MOST_CARRIED, MOST_CARRIED)

    def laid(self, spots: Array, basis: Array, steps: int) -> "RidgeRow":
        spots, basis = lax.stop_gradient((spots, basis))
        away, middle = (
            self.nodes_across(jnp.log(x), basis) for x in (spots, self.middle(spots, basis))
        )
        kink = self.found * abs(self.normal @ basis[:, 0]) * (abs(self.normal) @ spots) / 2
        return RidgeRow(-jnp.round(middle).astype(int), away, AT_END * kink * (3 / steps) ** 0.25)


class RidgeRow(NamedTuple):
    """Today's nodes on a ridge."""

    place: Array  # along the first axis, from the middle node
    away: Array  # how many nodes the spots are from it
    error_at_end: Array  # in money

    def error(self, is_exercised: Array) -> Array:
        """Exercise ends between two of them, where the premium grows as the distance to the power
        3/2. That leaves an error of that order, which dies away at about the same rate."""
        half, along = len(is_exercised) // 2, range(is_exercised.ndim - 1)
        exercised = is_exercised[jnp.clip(half + self.place, 0, 2 * half)]
        ends = reduce(
            jnp.logical_or,
            (exercised & ~jnp.roll(exercised, by, axis) for axis in along for by in (1, -1)),
        )
        squares = ((np.indices(exercised.shape) - half) ** 2).sum(0) + self.away**2
        return self.error_at_end * (1 + jnp.where(ends, squares, jnp.inf).min()) ** -0.75


def with_mean(weights: Array, means: Array) -> Array:
    """Each period's matrix of a step, with that mean in nodes and the same variance."""
    above, below = (np.eye(weights.shape[-1], k=k) for k in (1, -1))
    slope, bend = above - below, above + below
    slope[[0, -1]] = 0
    means = means[:, None, None]
    return weights + means / 2 * slope + means**2 / 2 * (bend - np.diag(bend.sum(1)))
