"""Exercise on three branches, at a boundary that may lie between two nodes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtree.core.nodes import Move, Nodes, Offer
from jaxtree.core.precision import usual_promotion
from jaxtree.lattices.default.smoothing import SmoothNodes

# The mean of (1 + y)/3 over the distance y from a node to the exercise boundary, weighted by how
# much the node's value depends on its gain: see `TrinomialNodes.hinge_offer`.
GAIN_CORRECTION = 0.47


@jax.custom_jvp
def exercise_between_nodes(held: Array, value: Array, gain: Array, p: Array) -> Array:
    """max(held, value) for a boundary that may lie between nodes; p > 0 weighs a side branch.

    Near the boundary the premium V - e is δ y²/(2p), where δ is the gain from exercise and y the
    distance in nodes. A node with 0 < y < 1 has a branch into the exercise region, which carries
    0 instead of the parabola's continuation, so held - e = δ (y² - p (1 - y)²)/(2p). Solving
    that for y restores the premium, and cuts the error from spacing² to spacing³.
    """
    # Written with one square root and no division, since they are most of the time of a step.
    excess = held - value
    lifted = excess + 0.5 * gain
    scaled = (p / (1 - p)) * gain
    premium = (lifted + scaled - jnp.sqrt(scaled * (scaled + 2 * lifted))) * (1 / (1 - p))
    outside = (gain <= 0) | (2 * p * excess > gain)
    return jnp.where(outside, held, jnp.where(lifted > 0, value + premium, value))


@partial(exercise_between_nodes.defjvp, symbolic_zeros=True)
@usual_promotion()
def _exercise_tangent(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """All four partial derivatives follow from y, which every tangent then shares.

    XLA stores the result of a root or a division, and recomputes anything cheaper for each use.
    """
    held, value, gain, p = primals
    ratio = jnp.where(gain > 0, held - value, 1) / jnp.where(gain > 0, gain, 1e-30)
    ratio = jnp.where(ratio < -0.5, -0.5, jnp.where(ratio < 0.5 / p, ratio, 0.5 / p))
    root = jnp.sqrt(p + 2 * p * (1 - p) * ratio)
    y = (root - p) * (1 / (1 - p))
    by_held = y / root
    by_gain = by_held * (0.5 - 0.5 * y)
    partials = by_held, 1 - by_held, by_gain, by_gain * y * gain * (-1 / p)
    terms = [a * b for a, b in zip(partials, tangents, strict=True) if type(b) is not SymbolicZero]
    primal = jnp.where(root < 1 - 1e-12, value + gain * y * y * (0.5 / p), held)
    return primal, sum(terms[1:], terms[0])


def exercise_anywhere(move: Move, held: Array, offer: Offer) -> Array:
    """With the gain scaled down to almost nothing, this is the plain maximum."""
    side_branch = jnp.maximum((move.weights[0] + move.weights[-1]) / 2, 1e-12)
    return exercise_between_nodes(held, offer.value, offer.gain, side_branch)


def exercise_on_nodes(held: Array, offer: Offer) -> Array:
    return jnp.where((held < offer.value) & (offer.gain > 0), offer.value, held)


def exercise_at_boundary(
    spots: Array, move: Move, branches: Sequence[Array], side: Array, held: Array, offer: Offer
) -> Array:
    """`exercise_anywhere`, but only as far as its premise holds: that a branch is exercised.

    Some time before a dividend a put's premium falls through zero on all deep nodes at once. The
    rule would take each of them to be beside a boundary, and put off their exercise.
    """
    fixed = spots, move.factors[0], move.factors[-1], branches[0], branches[-1], side, *offer
    spots, down, up, low, high, side, paid, gain = lax.stop_gradient(fixed)
    below = low - (side * (down - 1)) * spots
    above = high - (side * (up - 1)) * spots
    room = 0.5 * gain - (jnp.where(below < above, below, above) - paid)
    # It fades out, rather than stopping, so that the price has no jump.
    share = jnp.where((room > 0) & (gain > 0), jnp.where(4 * room < gain, 4 * room / gain, 1), 0)
    plain = exercise_on_nodes(held, offer)
    return plain + share * (exercise_anywhere(move, held, offer) - plain)


def without_spikes(offer: Offer, spots: Array, axes: Iterable[int]) -> Offer:
    """At a peak of the payoff the gain is a spike, and says nothing of the premium's shape."""
    value, gain = offer
    beside = reduce(jnp.minimum, [jnp.roll(gain, by, axis) for axis in axes for by in (1, -1)])
    least = 1e-9 * jnp.minimum(gain, abs(value) + spots)
    return Offer(value, jnp.where(gain > 2 * beside, jnp.maximum(beside, least), gain))


class TrinomialNodes(SmoothNodes):
    """The nodes of the default lattice."""

    gain_scale: Array  # below 1 when the premium over exercise is not a parabola; 0 for no exercise

    def scaled(self, offer: Offer) -> Offer:
        return Offer(offer.value, self.gain_scale * offer.gain)

    def exercise(self, held: Array, offer: Offer) -> Array:
        return exercise_anywhere(self.move, held, self.scaled(offer))

    def keeping_ripples(self, held: Array, exercised: Array, gain: Array) -> Array:
        """A true value is never below the offer, so one step's exercise adds at most its gain.

        Any more would fill in the dip beside a smoothed jump and leave its crest, which is an error
        as large as the spacing. Twice the gain leaves a margin for its own corrections.
        """
        return jnp.minimum(exercised, held + 2 * jnp.maximum(gain, 0))

    def hinge_offer(self, level: Array, sign: Array) -> Offer:
        """With the gain adjusted for the cubic term of the premium.

        Drift, and the change of the gain from node to node, bend the parabola that
        `exercise_between_nodes` assumes. To first order that scales the gain by 1 - η (1 + y)/3,
        where η is that relative change plus (p_up - p_down)/(p_up + p_down), both counted away
        from the exercise region. It matters most where the boundary stands still for years.
        """
        down, _, up = self.move.weights
        scale = 1 + GAIN_CORRECTION * sign * (up - down) / jnp.maximum(up + down, 1e-12)
        payout = self.move.payout * (1 + GAIN_CORRECTION * sign * self.spacing)
        move = self.move._replace(interest=scale * self.move.interest, payout=scale * payout)
        return Nodes(self.time, self.spots, move, self.passed).hinge_offer(level, sign)

    def offer_against(self, value: Array, later: Callable[[Array], Array]) -> Offer:
        return without_spikes(super().offer_against(value, later), self.spots, [-1])
