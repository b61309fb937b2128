"""What a contract sees of a lattice: the nodes of one time slice, and decisions made on them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Offer(NamedTuple):
    """What early exercise pays.

    `gain` is `value` less the present value of being paid it a step later instead. Where it is
    not positive, waiting is never worse.
    """

    value: Array
    gain: Array


class Move(NamedTuple):
    """The step from a slice to the next one in time."""

    interest: Array  # 1 - exp(-rate dt)
    payout: Array  # 1 - exp(-div_yield dt)
    factors: tuple[Array, ...]  # what each branch multiplies the spot by
    weights: tuple[Array, ...]  # the discounted probability of each branch


class Nodes(eqx.Module):
    """The nodes of a time slice. Values on them have state axes first, then the axes of `spots`.

    A kink or jump that falls between nodes makes a price oscillate with the step count. So a
    contract makes its decisions through these methods rather than `jnp.maximum` and `jnp.where`:
    here they are the plain comparisons of a textbook tree, and the default lattice overrides them
    with versions that account for where between the nodes the decision flips.
    """

    time: Array
    spots: Array
    move: Move

    def choose(self, margin: Array, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        """`positive` where margin > 0, else `otherwise`. All three must be smooth in the spot."""
        return jnp.where(margin > 0, positive, otherwise)

    def above(self, level: ArrayLike, above: ArrayLike, otherwise: ArrayLike) -> Array:
        """`above` where the spot exceeds `level`, else `otherwise`."""
        return self.choose(self.spots - level, above, otherwise)

    def hinge(self, level: Array, sign: Array) -> Array:
        """max(sign (spot - level), 0): a call for +1 and a put for -1."""
        return self.maximum(0.0, sign * (self.spots - level))

    def maximum(self, first: ArrayLike, second: ArrayLike) -> Array:
        # jnp.maximum also propagates NaN, which takes twice as long.
        return jnp.where(jnp.less(first, second), second, first)

    def sample(self, function: Callable[[Array], Array]) -> Array:
        """A function of the spot whose kinks and jumps are not known."""
        return function(self.spots)

    def exercise(self, held: Array, offer: Offer) -> Array:
        """The value with the right to take `offer` at any moment, given the value if `held`."""
        return self.maximum(held, offer.value)

    def offer(self, function: Callable[[Array], Array]) -> Offer:
        """The offer of being paid any function of the spot."""
        value = function(self.spots)
        branches = zip(self.move.factors, self.move.weights, strict=True)
        later = sum(weight * function(self.spots * factor) for factor, weight in branches)
        return Offer(value, value - later)
