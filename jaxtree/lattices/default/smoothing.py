"""Decisions that fall between nodes, made so that a price converges smoothly."""

import abc
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.core.interpolation import GREGORY
from jaxtree.core.nodes import Nodes, Walls
from jaxtree.core.slicing import computed_once
from jaxtree.lattices.default.sampling import averaged_around_nodes

# The width of the smoothed step, in nodes. At this width the position of the step between two
# nodes moves a price by less than 1e-3 of what it does without smoothing.
KERNEL_WIDTH = 0.75

# Beyond this many nodes, the smoothed step is the sharp one to 1e-8.
REACH = 5

# The weight of the term of `ramp` that cancels errors of order spacing^4. Theory gives 0.384.
RAMP_CORRECTION = 0.39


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


def _cubic_products(end: Array) -> Array:
    """∫ lᵢ lⱼ from 0 to `end`, where lᵢ is the cubic that is 1 on node i of 0 to 3, and else 0."""
    cubics = np.linalg.inv(np.vander(np.arange(4.0))).T
    integrals = np.array([[np.polyint(np.convolve(a, b)) for b in cubics] for a in cubics])
    return reduce(lambda total, term: total * end + term, np.moveaxis(integrals, -1, 0))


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
    """Nodes in a row. Nothing is smoothed across the states of a model."""

    spacing: Array  # in log price: one number, or one for each node
    kernel_scale: Array  # below 1 when there is too little vol to smooth anything out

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
        axes = *range(-len(self.shape) - grids, -len(self.shape)), -1
        change = self.kernel_scale * damping * slope(margin / damping, axes)
        if not grids:  # with wide spacing, even a margin that never turns can look near to zero
            ends = [(0, 0)] * (margin.ndim - 1) + [(REACH, REACH)]
            own = margin > 0
            sign = jnp.pad(own, ends, "edge")
            change *= (sign[..., : -2 * REACH] != own) | (sign[..., 2 * REACH :] != own)
        change = computed_once(change)  # XLA does not vectorise what it fuses with a `pad`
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
        weight = jnp.where(depth == 1, GREGORY[1], jnp.where(depth == 2, GREGORY[2], depth > 0))
        weight = jnp.where((depth == 0) & passable, GREGORY[0], weight)
        return outside + weight * (inside - outside)

    def clear_of(
        self, level: Array, wall: Array | None, side: int, clear: Array, otherwise: Array
    ) -> Array:
        """A smoothed step assumes that the spot's density is smooth, but at a wall it ends.

        So within a few nodes of one, what changes between the two is integrated against the cubic
        through the density on the first nodes. It is divided by the weights that `absorb` will use.
        """
        smoothed = super().clear_of(level, wall, side, clear, otherwise)
        if wall is None:
            return smoothed
        depth = lax.stop_gradient(side * jnp.log(self.spots / wall) / self.spacing)
        first_nodes = jnp.round(depth) == np.arange(len(GREGORY))[:, None]
        spacing = self.spacing
        if spacing.ndim:
            spacing = jnp.interp(wall, self.spots, spacing)
        gap = side * jnp.log(level / wall) / spacing
        changes = ((otherwise - clear)[..., None, :] * first_nodes).sum(-1)
        shares = (changes[..., None] * _cubic_products(jnp.clip(gap, 0, 3))).sum(-2) / GREGORY
        integrated = clear + (shares[..., None] * first_nodes).sum(-2)
        return integrated + jnp.clip(gap - 2, 0, 1) * (smoothed - integrated)

    def hinge(self, level: Array, sign: Array) -> Array:
        change = lax.stop_gradient(jnp.sqrt(level * self.spots) * self.kernel_scale * self.spacing)
        return ramp(sign * (self.spots - level), sign * self._distance(level), change)

    def less(self, cash: Array) -> Array:
        """With every node beyond the kernel, smoothing would only take time."""
        is_clear = self._distance(cash)[0] > 9 * KERNEL_WIDTH
        return lax.cond(is_clear, lambda: self.spots - cash, partial(super().less, cash))

    def sample(self, function: Callable[[Array], Array]) -> Array:
        averaged = averaged_around_nodes(function, self.spots)
        return jnp.where(self.kernel_scale > 0.5, averaged, function(self.spots))
