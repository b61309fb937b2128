"""Under a local vol, nodes that all periods share, so that a ladder's walls stay on them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.lattices.default.vol_spacing import VolSpacing
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import Periods, running_sum
from jaxtree.markets.dynamics import LocalDynamics

# The greatest chance of moving. A vol that needs more, where the spot cannot yet be, is cut down.
FULLEST = 0.9

# A price that is this many standard deviations away is out of reach.
UNREACHED = 4.5


class VolsMet(NamedTuple):
    """The arrays but `knots` have a row for each period, and a column for each knot."""

    knots: Array
    variance: Array
    away: Array  # from the spot, in standard deviations at the end of the period

    @classmethod
    def of(cls, surface: LocalDynamics, periods: Periods, spec: TreeSpec) -> Self:
        start, end = lax.stop_gradient((periods.start, periods.end))
        knots = surface.knots()
        variance = jnp.maximum(surface.local_variance(start, end, knots[None]), 1e-200)

        def deviations(spread: Array) -> Array:
            walk = VolSpacing.at_least(knots, spread)
            return walk.place(knots) - walk.place(jnp.log(spec.root))

        away = jax.vmap(deviations)(jnp.sqrt(running_sum(variance)) + 1e-9)
        # A sweep's spots lie above its root, and the nearest knots count however far they are.
        away = jnp.maximum(-away, 0) if spec.sweep else abs(away)
        beside = [jnp.pad(away, [(0, 0), ends], "edge") for ends in ((1, 0), (0, 1))]
        is_nearest = (away <= beside[0][:, :-1]) & (away <= beside[1][:, 1:])
        return cls(knots, variance, jnp.where(is_nearest, 0, jnp.minimum(away, 20)))

    def _mean_over(self, clock: Array) -> Array:
        """At each knot, the variance for each unit of a clock, while the spot is likely there."""
        chance = jnp.exp(-(self.away**2) / 2)
        return (chance * self.variance).sum(0) / ((chance * clock[:, None]).sum(0) + 1e-300)

    def _reached(self) -> Array:
        return jnp.where(self.away < UNREACHED, self.variance, 0)

    def quickened(self, clock: Array) -> Array:
        """A clock of steps, sped up in periods whose wings would not fit on the mean's nodes."""
        needed = self._reached() / (3 * FULLEST**2 * self._mean_over(clock))
        return jnp.maximum(clock, needed.max(1))

    def spacing(self, due: Array, counts: Array, least: Array) -> VolSpacing:
        """σ √(3 dt) for the mean vol at each price, or more if the highest needs that."""
        highest = (self._reached() / counts[:, None]).max(0)
        spacings = jnp.sqrt(jnp.maximum(3 * self._mean_over(due), highest / FULLEST**2))
        return VolSpacing.at_least(self.knots, jnp.maximum(spacings, least))
