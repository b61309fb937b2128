"""Total implied variance between quoted strikes and expiries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtree.core.terms import Module

# A wing that slopes down levels off at this share of its last quoted variance.
WING_FLOOR = 0.5


class Smiles(Module):
    """For each time, some log strikes over the forward and the total variance at each."""

    times: Any
    logs: list[Any]
    variances: list[Any]

    def __call__(self, k: Array, time: Array) -> Array:
        """Linear in time from zero today. After the last time the vol holds."""
        smiles = [_spline(*each, k) for each in zip(self.logs, self.variances, strict=True)]
        levels, knots = jnp.stack([0 * k, *smiles]), jnp.append(0.0, self.times)
        later = jnp.minimum((time > knots[1:]).sum() + 1, len(smiles))
        share = (time - knots[later - 1]) / (knots[later] - knots[later - 1])
        between = levels[later - 1] + share * (levels[later] - levels[later - 1])
        return jnp.where(time > knots[-1], levels[-1] * time / knots[-1], between)


def _spline(x: Array, y: Array, at: Array) -> Array:
    """The natural cubic one, continued with its slope at each end."""
    if len(x) == 1:
        return y[0] + 0 * at
    gaps, slopes = jnp.diff(x), jnp.diff(y) / jnp.diff(x)
    bends = jnp.zeros(len(x))
    if len(x) > 2:
        beside = jnp.diag(gaps[1:-1], 1)
        system = jnp.diag(2 * (gaps[:-1] + gaps[1:])) + beside + beside.T
        bends = jnp.pad(jnp.linalg.solve(system, 6 * jnp.diff(slopes)), 1)
    cell = jnp.clip((at > x).sum() - 1, 0, len(x) - 2)
    inside = jnp.where(at < x[0], x[0], jnp.where(at > x[-1], x[-1], at))
    past, jerk = inside - x[cell], (bends[cell + 1] - bends[cell]) / gaps[cell]
    first = slopes[cell] - gaps[cell] * (2 * bends[cell] + bends[cell + 1]) / 6
    value = y[cell] + past * (first + past * (bends[cell] / 2 + past * jerk / 6))
    rise = (first + past * (bends[cell] + past * jerk / 2)) * (at - inside)
    room = (1 - WING_FLOOR) * value
    return value + jnp.where(rise < 0, room * jnp.tanh(rise / room), rise)
