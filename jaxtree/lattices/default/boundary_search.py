"""Exercise of a call or put, whose rule for a boundary between nodes is needed only beside it.

That rule costs four times as much as the rest of a step. It differs from the plain maximum only
on a node that has one branch into the exercise region and another out of it, and there are two
such nodes at a boundary. So a step may take the maximum everywhere, and then the rule on those.
"""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.nodes import Move, Offer, weighted_sum
from jaxtree.core.slicing import read_run, write
from jaxtree.lattices.default.smoothing import SmoothNodes


def exercise_at_boundary(
    nodes: Any, held: Array, offer: Offer, side: Array, successors: Sequence[Array]
) -> Array:
    """`SmoothNodes.exercise`, but only as far as its premise holds: that a branch is exercised.

    Some time before a dividend a put's premium falls through zero on all deep nodes at once. The
    rule would take each of them to be beside a boundary, and put off their exercise.
    """
    down, _, up = nodes.move.factors
    below = successors[0] - (side * (down - 1)) * nodes.spots
    above = successors[-1] - (side * (up - 1)) * nodes.spots
    premium = jnp.where(below < above, below, above) - offer.value
    room, gain = lax.stop_gradient((0.5 * offer.gain - premium, offer.gain))
    # It fades out, rather than stopping, so that the price has no jump.
    share = jnp.where((room > 0) & (gain > 0), jnp.where(4 * room < gain, 4 * room / gain, 1), 0)
    plain = nodes.exercise_on_nodes(held, offer)
    return plain + share * (nodes.exercise(held, offer) - plain)


class BoundarySearch(NamedTuple):
    """The steps of one period of a call or put, on a band that stays on its nodes.

    Its numbers share an array, since XLA copies each of a loop's operands on entering it.
    """

    ratios: Array
    # The three weights and factors, then the gain's level and slope in the spot. Under a local vol
    # each is a row, with an entry for each node.
    numbers: Array
    side: Array  # +1 if exercise is above the boundary, and -1 if below
    level: Array  # of the offer at a spot of zero
    boundaries: Array  # 0 if exercise cannot pay, and 2 if its region may end on both sides

    @classmethod
    def of(cls, band: Any, contract: Any, step: Any) -> "BoundarySearch":
        """For the period that ends with this step."""
        nodes = band.nodes(step, {})
        spots = np.array([0.0, 1.0]).reshape(2, *[1] * nodes.spacing.ndim)
        value, gain = contract.offer(dataclasses.replace(nodes, spots=spots))
        gain_scale = band.gain_scale[0]
        level, slope = gain_scale * gain[0], gain_scale * (gain[1] - gain[0])
        numbers = jnp.stack(
            jnp.broadcast_arrays(*nodes.move.weights, *nodes.move.factors, level, slope)
        )
        centres = step.centre, band.step_at(step.period, 0).centre
        gains = ((level + slope * x * band.ratios[0])[k] > 0 for x in centres for k in (0, -1))
        needed = contract.exercisable() & reduce(jnp.logical_or, gains)
        boundaries = needed * (1 + band.two_sided)
        return cls(band.ratios[0], numbers, contract.exercise_side(), value[0], boundaries)

    def _around(self, later: Array, centre: Array, first: Array | int, size: int) -> Any:
        """The arguments of `exercise_at_boundary` for some nodes in a row."""
        numbers = self.numbers if self.numbers.ndim == 1 else read_run(self.numbers, first, size)
        *branches, level, slope = (numbers[k] for k in range(8))
        move = Move(None, None, tuple(branches[3:]), tuple(branches[:3]))  # type: ignore[arg-type]
        ratios = read_run(self.ratios, first, size)
        nodes = SmoothNodes(None, ratios * centre, move, {}, None, None, 1.0)  # type: ignore[arg-type]
        lowest = (len(later) - len(self.ratios)) // 2 - 1
        reached = read_run(later[lowest:], first, size + 2)
        successors = [reached[k : k + size] for k in range(3)]
        offer = Offer((self.side * centre) * ratios + self.level, (slope * centre) * ratios + level)
        return nodes, weighted_sum(move.weights, successors), offer, self.side, successors

    def plain(self, later: Array, centre: Array, exercising: Array) -> Array:
        """The values of a step by the plain maximum."""
        nodes, held, offer, *_ = self._around(later, centre, 0, len(self.ratios))
        return dataclasses.replace(nodes, gain_scale=1.0 * exercising).exercise_on_nodes(
            held, offer
        )

    def refine(
        self, stored: Array, later: Array, centre: Array, exercising: Array, first: Array
    ) -> tuple[Array, Array]:
        """The slice with the rule applied, and the lower of the two nodes at the boundary.

        The search walks from the `first` of the step after, and so seldom has to move.
        """
        last = len(self.ratios) - 2
        margin, bits = (len(stored) - len(self.ratios)) // 2, last.bit_length()

        def exercise_is_below(left: Array) -> Array:
            return (self.side < 0) == (left == 1)

        def far_end(left: Array) -> Array:
            return jnp.where(exercise_is_below(left), last, 0)

        # One number holds the boundaries left and the node, or XLA would work out each in full.
        def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, stored = carry
            left, first = state >> bits, state & (2**bits - 1)
            pair = self._around(later, centre, first, 2)
            nodes, _, offer, _, successors = pair
            premium = successors[1] - offer.value
            premium -= self.side * (nodes.move.factors[1] - 1) * nodes.spots
            exercised = (2 * premium < offer.gain) & (offer.gain > 0)
            low, high = exercised[0], exercised[1]
            up, down = 1 * high - (~high & ~low), (~low & ~high) - 1 * low
            moved = first + jnp.where(exercise_is_below(left), up, down)
            settled = (moved == first) | (moved < 0) | (moved > last)
            then = (left - 1 << bits) + jnp.where(left > 1, far_end(left - 1), first)
            stored = write(stored, exercise_at_boundary(*pair), first + margin)
            return jnp.where(settled, then, (left << bits) + moved), stored

        left = jnp.where(exercising, self.boundaries, 0)
        # With two boundaries neither end of the band is in the region, so look from outside it.
        start = (left << bits) + jnp.where(left > 1, far_end(left), first), stored
        return lax.while_loop(lambda carry: carry[0] >= 2**bits, look, start)[::-1]
