"""The nodes of the default lattice for several assets, and the decisions made between them."""

from collections.abc import Callable
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.nodes import Offer
from jaxtree.lattices.default.exercise import exercise_between_nodes, without_spikes
from jaxtree.lattices.default.smoothing import SmoothDecisions, distance_to_zero, slope
from jaxtree.lattices.several_assets.space import solve

# By the number of assets: the size and the generator of a lattice rule, for sampling a payoff.
SAMPLING = {1: (987, (1,)), 2: (987, (1, 610)), 3: (101, (1, 40, 85))}


def _sample_offsets(assets: int) -> np.ndarray:
    """Points around a node, in nodes. No two share a coordinate, so that a jump along an axis is
    placed as finely as any other, and their triangular density keeps its first moment too."""
    if assets not in SAMPLING:
        return np.array(list(product((-0.25, 0.25), repeat=assets)))
    count, generator = SAMPLING[assets]
    even = (np.outer(np.arange(count), generator) / count + 0.5) % 1 - 0.5
    return np.sign(even) * (1 - np.sqrt(1 - 2 * abs(even)))


class ProductNodes(SmoothDecisions):
    basis: Array
    side_branch: Array  # the probability of a move to one side along an axis
    exercising: Array  # whether this step allows exercise

    def _root_distance(self, margin: Array, grids: int = 0) -> tuple[Array, Array]:
        # A margin that grows with the spots would never look many nodes from zero.
        middle = self.spots[(..., *[slice(n // 2, n // 2 + 1) for n in self.shape])]
        damping = lax.stop_gradient(len(self.spots) + sum(self.spots / middle))
        axes = tuple(range(-len(self.shape) - grids, 0))
        change = damping * slope(margin / damping, axes)
        return distance_to_zero(margin, change), change

    def sample(self, function: Callable[[Array], Array]) -> Array:
        """Average around each node, and take out the variance that this adds."""
        assets = len(self.spots)
        within = _sample_offsets(assets)
        spots, basis = lax.stop_gradient((self.spots, self.basis))
        factors = jnp.exp(within @ basis.T)
        total, _ = lax.scan(
            lambda so_far, factor: (
                so_far + function(spots * factor.reshape(-1, *[1] * assets)),
                None,
            ),
            jnp.zeros(self.shape),
            factors,
        )
        values = total / len(factors)
        for axis in range(assets):
            padded = jnp.pad(
                values,
                [(int(axis == a),) * 2 for a in range(assets)],
                "reflect",
                reflect_type="odd",
            )
            values = values - within.var() / 2 * jnp.diff(padded, 2, axis)
        # The nodes' own movement is applied by differences, which see a jump as well as a slope.
        inverse = jnp.stack([solve(basis, column) for column in jnp.eye(assets)], 1)
        moved = jnp.tensordot(inverse, jnp.log(self.spots / spots), 1)
        return values + (moved * jnp.array(jnp.gradient(values), ndmin=assets + 1)).sum(0)

    def exercise(self, held: Array, offer: Offer) -> Array:
        """Across the boundary a step is much like one asset's, whichever way that lies.

        On a ridge exercise may pay with no gain, so the plain maximum applies as well.
        """
        between = exercise_between_nodes(held, offer.value, offer.gain, self.side_branch)
        return jnp.where(
            self.exercising, jnp.where(between < offer.value, offer.value, between), held
        )

    def offer_against(self, value: Array, later: Callable[[Array], Array]) -> Offer:
        offer = super().offer_against(value, later)
        return without_spikes(offer, self.spots[0], range(-len(self.shape), 0))
