"""Term structures."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.arguments import (
    date_lists,
    increasing,
    numbers,
)
from jaxtree.core.checks import Check, InputError, finite, for_all
from jaxtree.core.interpolation import take
from jaxtree.core.slicing import computed_once, write
from jaxtree.core.terms import SAME_DATE, Numbers, Terms, with_fields

# Where pillars that only pad a curve begin: after any expiry.
_NEVER = 1e4


def _pad_times(times: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([times, times[..., -1:] + _NEVER + np.arange(count)], -1)


def _pad_values(values: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([values, np.repeat(values[..., -1:], count, -1)], -1)


def pillars_ahead(times: np.ndarray, years: float) -> tuple[np.ndarray, np.ndarray]:
    """The times so many years from now, and whose values they take.

    Those that have passed make way for padding, so that every row of a book keeps its length.
    """
    count = times.shape[-1]
    places = np.arange(count) + (times <= years + 2 * SAME_DATE).sum(-1, keepdims=True)
    kept = np.minimum(places, count - 1)
    later = np.maximum(np.take_along_axis(times, kept, -1) - years, 0)
    return later + np.where(places < count, 0, _NEVER + places), kept


class AccrualTimes(NamedTuple):
    """For a curve that accrues on another clock than that of its times."""

    pillars: Numbers
    passed: Numbers  # until the curve's new today


class Curve(Terms):
    """A rate, yield or vol that depends on the maturity.

    Between pillars the forward rate or forward vol is constant, so that rate × time and vol² × time
    are linear. Beyond the last pillar its value holds. The gradient of a price in `values` is its
    sensitivity to each pillar.

    Args:
        times: The pillars, as rising years, of shape (..., pillars).
        values: The zero rate or implied vol up to each, as annual fractions, in the same shape.

    Example:
        >>> market = jt.Market(spot=100, rate=jt.Curve([0.5, 2], [0.03, 0.04]), vol=0.25)
    """

    times: Numbers
    values: Numbers

    own_axes: ClassVar = {"times": 1, "values": 1}
    paddings: ClassVar = {"times": _pad_times, "values": _pad_values}

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times = date_lists("times", times)
        self.values = numbers("values", values)
        if self.values.shape[-1:] != self.times.shape[-1:] or not self.times.shape[-1]:
            raise InputError(
                f"values has shape {self.values.shape} for {self.times.shape[-1]} times: "
                "give one value per time, and at least one"
            )

    def checks(self) -> Iterator[Check]:
        later = (self.times > 0) & (self.times < np.inf)
        yield for_all(Check(later, "times has {:g}: give finite times after today", (self.times,)))
        yield increasing("times", self.times)
        yield for_all(finite("values", self.values))

    def vol_checks(self) -> Iterator[Check]:
        vols, times = self.values, self.times
        yield for_all(Check(vols >= 0, "vol has {:g}: give zero or more", (vols,)))
        variance = vols**2 * times
        message = "vol has {:g} at {:g} years, less variance than the pillar before: raise it"
        rising = variance[..., 1:] >= variance[..., :-1] * (1 - 1e-14)
        yield for_all(Check(rising, message, (vols[..., 1:], times[..., 1:])))

    def shifted(self, amount: Array) -> "Curve":
        return with_fields(self, values=self.values + amount)

    def with_a_far_pillar(self) -> "Curve":
        """The same curve. Once it is aged, the forward beyond its last real pillar still holds."""
        return with_fields(
            self, times=_pad_times(self.times, 1), values=_pad_values(self.values, 1)
        )

    def aged(self, years: float, power: int, accruing: AccrualTimes | None = None) -> "Curve":
        """So many years from now. Forward rates (power 1) or vols (power 2) keep their dates."""
        pillars, passed = accruing or (self.times, years)
        times, values, pillars = np.broadcast_arrays(self.times, self.values, pillars)
        totals = values**power * pillars
        spans = np.diff(pillars, prepend=0)
        elapsed = np.clip(passed - (pillars - spans), 0, spans)
        gone = (np.diff(totals, prepend=0) * elapsed / spans).sum(-1, keepdims=True)
        ahead = times > years + 2 * SAME_DATE
        left = np.where(ahead, pillars - passed, 1)
        later = np.where(ahead, (totals - gone) / left, values**power) ** (1 / power)
        times, kept = pillars_ahead(times, years)
        return with_fields(self, times=times, values=np.take_along_axis(later, kept, -1))

    def integral(self, start: Array, end: Array, power: int) -> Array:
        """The integral of the forward rate (power 1) or the forward variance (power 2)."""
        levels = jnp.asarray(self.values) ** power
        knots, totals = (
            write(jnp.zeros(len(x) + 1, x.dtype), x, 1) for x in (self.times, levels * self.times)
        )
        slopes = (totals[1:] - totals[:-1]) / (knots[1:] - knots[:-1])
        forwards = computed_once(write(jnp.full(len(knots), levels[-1]), slopes, 0))
        intercepts = computed_once(totals - forwards * knots)

        def since_today(time: Array) -> Array:
            # On a pillar, time passes at the forward that follows it.
            pillar = (time[..., None] > self.times - SAME_DATE / 100).sum(-1)
            return take(intercepts, pillar) + take(forwards, pillar) * time

        return since_today(end) - since_today(start)
