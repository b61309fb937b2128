"""The edges of an exercise region."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.display import as_columns, shown

# In standard deviations. The boundary moves away from where it starts, and the band with the drift.
WIDE_BAND = 14.0


class Boundary(NamedTuple):
    """At `times[..., i]` it is best to exercise when `lower[..., i] <= spot <= upper[..., i]`."""

    times: Array
    lower: Array
    upper: Array

    def __repr__(self) -> str:
        return shown("Boundary", self._asdict())

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns with a row for each trade and time, as a DataFrame takes them."""
        return as_columns(self._asdict(), np.ndim(self.times))


def zero_crossing(height: Array, spots: Array, nodes: Array) -> Array:
    """The spot at height zero, on the parabola in height through three nodes."""
    (a, b, c), (x, y, z) = height[nodes], jnp.log(spots[nodes])
    slope = (y - x) / (b - a)
    return jnp.exp(x - a * slope + a * b * ((z - y) / (c - b) - slope) / (c - a))
