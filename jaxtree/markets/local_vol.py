"""A vol that depends on the time and the spot."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.arguments import (
    date_lists,
    increasing,
    number_lists,
    numbers,
)
from jaxtree.core.checks import Check, InputError, for_all, not_negative, positive
from jaxtree.core.slicing import product
from jaxtree.core.terms import Numbers, Terms, with_fields
from jaxtree.markets.curves import pillars_ahead
from jaxtree.markets.dynamics import LocalDynamics, MarketHints


class LocalVol(Terms, LocalDynamics):
    """A vol σ(t, S) that depends on the time and the spot, for the `vol` of a `Market`.

    It is linear in log S between the spots and flat beyond them, and the last row holds after the
    last time. The default lattice spaces its nodes by the vol where they lie. A textbook one
    spaces them for the highest vol. Where σ² is too small to carry the drift across one node with
    positive weights, it is raised just enough; that vanishes as steps grow.

    Args:
        times: Rising years, at which each row ends.
        spots: Rising prices.
        values: Annual fractions, of shape (..., times, spots).

    Example:
        >>> skew = jt.LocalVol([0.5, 1], [80, 100, 120], [[0.32, 0.25, 0.22], [0.3, 0.25, 0.23]])
        >>> market = jt.Market(spot=100, rate=0.05, vol=skew)
    """

    times: Numbers
    spots: Numbers
    values: Numbers

    own_axes: ClassVar = {"times": 1, "spots": 1, "values": 2}

    def __init__(self, times: Numbers, spots: Numbers, values: Numbers) -> None:
        self.times = date_lists("times", times)
        self.spots = number_lists("spots", spots)
        self.values = numbers("values", values)
        shape = self.times.shape[-1], self.spots.shape[-1]
        if self.values.shape[-2:] != shape or 0 in shape:
            raise InputError(f"values has shape {self.values.shape}: give {shape}, times by spots")

    def checks(self) -> Iterator[Check]:
        for name in ("times", "spots"):
            yield for_all(positive(name, getattr(self, name)))
            yield increasing(name, getattr(self, name), f"list the {name} in order")
        yield for_all(not_negative("vol", self.values), 2)

    def shifted(self, amount: Array) -> "LocalVol":
        return with_fields(self, values=self.values + amount)

    def hints(self) -> MarketHints:
        return MarketHints(shares_spots=True)

    def pillars(self) -> list[Array]:
        return [self.times]

    def knots(self) -> Array:
        return jnp.log(self.spots)

    def kinks(self) -> Array:
        today = self.values[:1]
        return (self._bends(today) / jnp.maximum(today, 1e-9))[0]

    def aged(self, years: float) -> "LocalVol":
        times, kept = pillars_ahead(np.broadcast_to(self.times, self.values.shape[:-1]), years)
        values = np.take_along_axis(self.values, kept[..., None], -2)
        return with_fields(self, times=times, values=values)

    def _years(self, start: Array, end: Array) -> Array:
        """How much of each period each row covers."""
        edges = jnp.append(jnp.pad(self.times[:-1], (1, 0), constant_values=-1), jnp.inf)

        def clipped(time: Array) -> Array:
            time = time[..., None]
            return jnp.where(
                time <= edges[:-1], edges[:-1], jnp.where(time > edges[1:], edges[1:], time)
            )

        return clipped(end) - clipped(start)

    def variance(self, start: Array, end: Array) -> Array:
        return (self._years(start, end) * lax.stop_gradient(self.values.max(-1)) ** 2).sum(-1)

    def _bends(self, rows: Array) -> Array:
        """How much the slope of vols in log S changes at each of the spots."""
        slopes = jnp.diff(rows) / jnp.diff(jnp.log(self.spots))
        return jnp.diff(jnp.pad(slopes, [(0, 0), (1, 1)]))

    def local_variance(
        self, start: Array, end: Array, log_spots: Array, widths: Array | None = None
    ) -> Array:
        # A period within one row takes that row. An empty one takes any, to no effect.
        shares = lax.stop_gradient(self._years(start, end) + 1e-30)
        squares = product(shares, self.values**2) / shares.sum(-1, keepdims=True)
        rows = jnp.sqrt(jnp.maximum(squares, 1e-30))
        per_width = 0.0 if widths is None else 1 / widths

        # As a sum of ramps, interpolation needs no search, and its transpose no scatter.
        def add_ramp(vols: Array, knot: tuple[Array, Array]) -> tuple[Array, None]:
            beyond = log_spots - knot[0]
            ramp = jnp.where(beyond > 0, beyond, 0)
            if widths is not None:
                near = 1 - abs(beyond) * per_width
                ramp += jnp.where(near > 0, near * near * near * widths * (1 / 6), 0)
            return vols + knot[1][:, None] * ramp, None

        ramps = self.knots(), self._bends(rows).T
        vols = lax.scan(add_ramp, rows[:, :1] + 0 * log_spots, ramps)[0]
        return (end - start)[:, None] * vols**2
