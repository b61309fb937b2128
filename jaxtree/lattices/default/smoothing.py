"""Decisions that fall between nodes, made so that a price converges smoothly."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxtree.core.nodes import Nodes, Offer, Walls

# The width of the smoothed step, in nodes. At this width the position of the step between two
# nodes moves a price by less than 1e-3 of what it does without smoothing.
KERNEL_WIDTH = 0.75

# Beyond this many nodes, the smoothed step is the sharp one to 1e-8.
REACH = 5

# Samples per node of a function with unknown kinks. A jump is misplaced by half a sample at most.
SAMPLES = 256

# The weight of the term of `ramp` that cancels errors of order spacing^4. Theory gives 0.384.
RAMP_CORRECTION = 0.39

# The mean of (1 + y)/3 over the distance y from a node to the exercise boundary, weighted by how
# much the node's value depends on its gain: see `SmoothNodes.hinge_offer`.
GAIN_CORRECTION = 0.47


def normal_density(z: Array) -> Array:
    return jnp.where(abs(z) < 9, jnp.exp(-z * z / 2) / np.sqrt(2 * np.pi), 0)


@jax.custom_jvp
def normal_step(z: Array) -> Array:
    """Φ(z) to 1e-7 (Zelen and Severo), which is ample for a kernel. XLA's erf is not vectorised."""
    t = 1 / (1 + 0.2316419 * abs(z))
    series = 0.319381530 + t * (
        -0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))
    )
    return 0.5 + jnp.sign(z) * (0.5 - normal_density(z) * t * series)


normal_step.defjvps(lambda tangent, _, z: tangent * normal_density(z))


def _kernel(distance: Array) -> tuple[Array, Array, Array]:
    """z, Φ(z) and φ(z) for a distance in nodes. Far out they are exactly those of a sharp step."""
    z = jnp.clip(distance / KERNEL_WIDTH, -9, 9)
    return z, normal_step(z), normal_density(z)


def blend(distance: Array, positive: ArrayLike, otherwise: ArrayLike) -> Array:
    """A step at distance 0 (in nodes) whose sum against a smooth density errs as spacing^4.

    The step is Φ(z) + z φ(z)/2, the integral of a Gaussian kernel corrected to have no variance.
    """
    z, step, density = _kernel(distance)
    weight = step + z * density / 2
    return weight * positive + (1 - weight) * otherwise


def ramp(margin: Array, distance: Array, change: Array) -> Array:
    """max(margin, 0), smoothed like `blend`. `change` is that of the margin per node."""
    z, step, density = _kernel(distance)
    # The second term has no mass. It cancels the spacing^4 error of the first and of the tree,
    # which the extrapolation of an American price would leave in.
    correction = RAMP_CORRECTION * KERNEL_WIDTH * change * (1 - z * z) * density
    return margin * (step + z * density / 2) + correction


def distance_to_zero(margin: Array, change: Array) -> Array:
    near = abs(margin) < 99 * change
    return jnp.where(near, margin / jnp.where(near, change, 1), jnp.where(margin > 0, 99, -99))


def slope(margin: Array, axes: tuple[int, ...]) -> Array:
    """The length of the gradient of `margin`, per node. The outermost nodes count as flat."""
    margin = lax.stop_gradient(margin)

    def change(axis: int) -> Array:
        ahead, behind = (lax.slice_in_dim(margin, a, b, axis=axis) for a, b in ((2, None), (0, -2)))
        ends = [(int(axis == a),) * 2 for a in range(-margin.ndim, 0)]
        return jnp.pad((ahead - behind) / 2, ends)

    return jnp.sqrt(sum(change(axis) ** 2 for axis in axes))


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
def _exercise_tangent(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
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


class SmoothDecisions(Nodes):
    """Nodes that smooth a decision over the distance to where it flips."""

    @abc.abstractmethod
    def _root_distance(self, margin: Array, grids: int = 0) -> tuple[Array, Array]:
        """How many nodes it is to where `margin` is zero, and the margin's change per node."""

    def choose(self, margin: Array, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        return blend(self._root_distance(margin)[0], positive, otherwise)

    def maximum(self, first: ArrayLike, second: ArrayLike, grids: int = 0) -> Array:
        margin = jnp.subtract(second, first)
        return jnp.asarray(first) + ramp(margin, *self._root_distance(margin, grids))


class SmoothNodes(SmoothDecisions):
    """The nodes of the default lattice."""

    spacing: Array  # in log price: one number, or one for each node
    kernel_scale: Array  # below 1 when there is too little vol to smooth anything out
    gain_scale: Array  # below 1 when the premium over exercise is not a parabola; 0 for no exercise

    def _distance(self, level: ArrayLike) -> Array:
        level = jnp.clip(level, 1e-150, 1e150)
        if self.spacing.ndim:
            return jnp.log(self.spots / level) / (self.spacing * self.kernel_scale)
        # One logarithm will do for every node, and XLA does not vectorise them.
        first = jnp.log(self.spots[0] / level) / self.spacing
        return (first + np.arange(len(self.spots))) / self.kernel_scale

    def _root_distance(self, margin: Array, grids: int = 0) -> tuple[Array, Array]:
        # A margin that grows with the spot would never look more than 1/spacing nodes from zero.
        damping = lax.stop_gradient(1 + self.spots / self.spots[len(self.spots) // 2])
        change = self.kernel_scale * damping * slope(margin / damping, tuple(range(-1 - grids, 0)))
        if not grids:  # with wide spacing, even a margin that never turns can look near to zero
            ends = [(0, 0)] * (margin.ndim - 1) + [(REACH, REACH)]
            own = margin > 0
            sign = jnp.pad(own, ends, "edge")
            change *= (sign[..., : -2 * REACH] != own) | (sign[..., 2 * REACH :] != own)
        return distance_to_zero(margin, change), change

    def above(self, level: ArrayLike, above: ArrayLike, otherwise: ArrayLike) -> Array:
        return blend(self._distance(level), above, otherwise)

    def below(self, level: ArrayLike, below: ArrayLike, otherwise: ArrayLike) -> Array:
        return self.above(level, otherwise, below)

    def overshoot(self) -> Array:
        return 1 + self.spacing / 2 if self.spacing.ndim else jnp.exp(self.spacing / 2)

    def absorb(
        self, walls: Walls, inside: Array, outside: Array, passable: ArrayLike = False
    ) -> Array:
        """Weigh the nodes at a wall as Gregory's rule does those at the end of an integral."""
        depth = jnp.round(lax.stop_gradient(walls.depth(self.spots) / self.spacing))
        weight = jnp.where(depth == 1, 7 / 6, jnp.where(depth == 2, 23 / 24, depth > 0))
        weight = jnp.where((depth == 0) & passable, 3 / 8, weight)
        return outside + weight * (inside - outside)

    def hinge(self, level: Array, sign: Array) -> Array:
        change = lax.stop_gradient(jnp.sqrt(level * self.spots) * self.kernel_scale * self.spacing)
        return ramp(sign * (self.spots - level), sign * self._distance(level), change)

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

    def sample(self, function: Callable[[Array], Array]) -> Array:
        """Average around each node with the cubic interpolation kernel, which is fourth order."""
        width = len(self.spots)
        within = (np.arange(SAMPLES) + 0.5) / SAMPLES
        nodes = jnp.pad(jnp.log(self.spots), 2, "reflect", reflect_type="odd")
        samples = function(jnp.exp(nodes[:-1, None] + jnp.diff(nodes)[:, None] * within))
        distance = abs(np.arange(-2, 2)[:, None] + within)
        kernel = (
            (distance - 1)
            * (distance - 2)
            * np.where(distance < 1, (distance + 1) / 2, (3 - distance) / 6)
        )
        parts = samples @ (kernel / kernel.sum()).T
        average = sum(parts[..., cell : cell + width, cell] for cell in range(4))
        return jnp.where(self.kernel_scale > 0.5, average, function(self.spots))

    def exercise(self, held: Array, offer: Offer) -> Array:
        # With the gain scaled down to almost nothing, this is the plain maximum.
        p = jnp.maximum((self.move.weights[0] + self.move.weights[-1]) / 2, 1e-12)
        return exercise_between_nodes(held, offer.value, self.gain_scale * offer.gain, p)

    def exercise_on_nodes(self, held: Array, offer: Offer) -> Array:
        taken = (held < offer.value) & (offer.gain > jnp.where(self.gain_scale > 0, 0, jnp.inf))
        return jnp.where(taken, offer.value, held)

    def offer(self, function: Callable[[Array], Array]) -> Offer:
        # At a peak of the payoff the gain is a spike, and says nothing of the premium's shape.
        value, gain = super().offer(function)
        beside = jnp.minimum(jnp.roll(gain, 1, -1), jnp.roll(gain, -1, -1))
        return Offer(value, jnp.where(gain > 2 * beside, jnp.maximum(beside, 1e-9 * gain), gain))
