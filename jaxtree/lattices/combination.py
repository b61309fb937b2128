"""How the prices of a lattice's trees make one price, and how wrong that may be."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.core.nodes import Offer

# At y nodes from the exercise boundary, the premium over exercise is 3 y² times the gain.
PREMIUM_AT_THREE_NODES = 27


class Combined(NamedTuple):
    """One entry for each point of a sweep, in the units of the trees."""

    price: Array
    gap: Array  # the fine tree's price less the coarse one's, with its derivatives
    error: Array  # an estimate that is several times the usual error; zero if there is none
    unseen: ArrayLike  # the share of the spot to add to that, in case trees agree by chance
    coarseness: ArrayLike  # 400 over the steps; zero if there is no estimate
    beside_boundary: Array  # within three nodes of exercise, where vega and rho are noisy
    undecided: Array  # one tree exercises today and the other does not
    share: ArrayLike = 0.0  # of the gap, that extrapolation has added to the fine tree's price


class Combination:
    """The mean of trees that are equals."""

    def combine(self, prices: Array, offer: Offer | None, spots: Array, rough: Array) -> Combined:
        """`prices` has a row for each tree. The offer and the `Tree.roughness` are the first's."""
        price = prices.mean(0)
        zero, never = jnp.zeros(price.shape), jnp.zeros(price.shape, bool)
        return Combined(price, zero, zero, 0.0, 0.0, never, never)


class Richardson(Combination, abc.ABC):
    """A fine and a coarse tree, whose errors are in a known ratio. Its hooks see no derivative."""

    @abc.abstractmethod
    def ratio(self, spots: Array) -> ArrayLike:
        """The coarse tree's error over the fine one's."""

    @abc.abstractmethod
    def seen_error(self, added: Array, fine: Array, spots: Array) -> Array:
        """From the size of what extrapolation `added` to the `fine` price."""

    @abc.abstractmethod
    def unseen_error(self, roughness: Array) -> ArrayLike:
        """`Combined.unseen`."""

    @abc.abstractmethod
    def coarseness(self) -> ArrayLike:
        """`Combined.coarseness`."""

    def combine(self, prices: Array, offer: Offer | None, spots: Array, rough: Array) -> Combined:
        fine, coarse = jnp.unstack(prices)
        spots, gap = lax.stop_gradient(spots), fine - coarse
        ratio = self.ratio(spots)
        added = gap / (ratio - 1)
        price = fine + added

        fixed_fine, fixed_gap, fixed_added = lax.stop_gradient((fine, gap, added))
        error = self.seen_error(abs(fixed_added), fixed_fine, spots)
        error += jnp.minimum(rough, 1) * abs(fixed_gap)

        beside = undecided = jnp.zeros(price.shape, bool)
        if offer is not None:
            paid, gain = lax.stop_gradient(offer)
            beside = (fine > paid) & (fine < paid + PREMIUM_AT_THREE_NODES * gain)
            # Errors have no order to extrapolate on where one tree exercises and another does not.
            exercised = (fine <= paid) | (coarse <= paid)
            undecided = exercised & ((fine > paid) | (coarse > paid))
            price = jnp.where(exercised | (price < paid), fine, price)
        unseen = self.unseen_error(rough)
        return Combined(
            price, gap, error, unseen, self.coarseness(), beside, undecided, 1 / (ratio - 1)
        )
