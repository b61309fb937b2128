"""Nodes that are spaced by the vol where they lie: equal steps in ∫ dS / (S σ)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.interpolation import cell_of, take
from jaxtree.lattices.timeline import running_sum

# Neighbouring cells of the coarse tree differ in width by a factor of at most e to this power.
MOST_SLOPE = 0.6


class VolSpacing(NamedTuple):
    """One period's spacing: linear in log price between knots, and flat beyond them.

    A place counts the coarse tree's nodes from the first knot. Each field has an entry for the
    stretch below that knot, and then one for the stretch above each.
    """

    knots: Array
    spacings: Array
    slopes: Array
    places: Array

    @classmethod
    def at_least(cls, knots: Array, spacings: Array) -> Self:
        """With these spacings at the knots, or more where they would change too quickly."""

        def lift(neighbour: Array, knot: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.maximum(knot[0], neighbour - MOST_SLOPE * knot[1]),) * 2

        gaps = jnp.diff(knots)
        for ends, reverse in (((1, 0), False), ((0, 1), True)):
            spacings = lax.scan(
                lift, 0 * spacings[0], (spacings, jnp.pad(gaps, ends)), reverse=reverse
            )[1]
        slopes = jnp.diff(spacings) / gaps
        places = running_sum(_cells(gaps, spacings[:-1], slopes))
        below = (jnp.pad(x, (1, 0), "edge") for x in (knots, spacings))
        return cls._make([*below, jnp.pad(slopes, 1), jnp.pad(places, (2, 0))])

    def zoomed(self, zoom: Array) -> "VolSpacing":
        """With that many nodes for each of these."""
        return self._replace(
            spacings=self.spacings / zoom, slopes=self.slopes / zoom, places=self.places * zoom
        )

    def _stretch(self, marks: Array, at: Array) -> Self:
        stretch = cell_of(marks, at)
        return jax.tree.map(lambda field: take(field, stretch), self)

    def place(self, log_price: Array) -> Array:
        knot, spacing, slope, place = self._stretch(self.knots, log_price)
        return place + _cells(log_price - knot, spacing, slope)

    def log_price(self, place: Array) -> Array:
        knot, spacing, slope, start = self._stretch(self.places, place)
        growth = slope * (place - start)
        bent = abs(growth) > 1e-8
        factor = jnp.where(bent, jnp.expm1(growth) / jnp.where(bent, growth, 1), 1)
        return knot + spacing * (place - start) * factor


def _cells(distance: Array, spacing: Array, slope: Array) -> Array:
    """∫ dx / (spacing + slope x) over a distance."""
    growth = slope * distance / spacing
    bent = abs(growth) > 1e-8
    return distance / spacing * jnp.where(bent, jnp.log1p(growth) / jnp.where(bent, growth, 1), 1)
