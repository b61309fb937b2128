"""Cut a contract's life into periods at its dates, and the periods into steps."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.terms import SAME_DATE


class Periods(NamedTuple):
    """Today's period, then one starting at each date, then perhaps an empty one at expiry.

    Every date has its own period, which is empty if the next date is the same. So a step never
    has more than one event, and shapes depend only on how many dates there are.
    """

    start: Array
    end: Array
    kind: Array  # the event at the start: 0 for none, else counted from 1
    entry: Array  # its index in its own list of dates

    @property
    def length(self) -> Array:
        return self.end - self.start


def is_ahead(times: Array, expiry: Array) -> Array:
    """Which dates need a step. Those of today are applied at the spot, and need none."""
    return (times > SAME_DATE) & (times <= expiry + SAME_DATE)


def cut(
    today: Array,
    expiry: Array,
    dates: Sequence[Array],
    breaks: Sequence[Array] = (),
    spare: bool = False,
) -> Periods:
    """`breaks` start periods that have no event. `spare` asks for the empty last period."""
    lists = [*dates, *breaks]
    if not lists:
        marks = jnp.stack([today, expiry, expiry][: 2 + spare])
        return Periods(marks[:-1], marks[1:], *jnp.zeros((2, 1 + spare), int))
    sizes = [len(times) for times in lists]
    times = jnp.concatenate(lists)
    ahead = is_ahead(times, expiry)
    kinds = [*range(1, len(dates) + 1), *[0] * len(breaks)]
    kind = jnp.where(ahead, np.repeat(kinds, sizes), 0)
    entry = jnp.asarray(np.concatenate([np.arange(size) for size in sizes]))
    # The sort is stable, so events that share a date keep the order of their kinds.
    order = _order(jnp.where(ahead, jnp.round(lax.stop_gradient(times) / SAME_DATE), jnp.inf))
    times = jnp.where(ahead, times, expiry)[order]
    marks = jnp.concatenate([today[None], times, expiry[None], expiry[None]])
    return Periods(marks[:-1], marks[1:], jnp.pad(kind[order], 1), jnp.pad(entry[order], 1))


def _order(keys: Array) -> Array:
    """A stable `argsort`. Counting is quicker for a few keys, and can be part of one kernel."""
    if len(keys) > 44:
        return jnp.argsort(keys)
    index = np.arange(len(keys))
    earlier = (keys < keys[:, None]) | ((keys == keys[:, None]) & (index < index[:, None]))
    return jnp.where(earlier.sum(1) == index[:, None], index, 0).sum(1)


class Timeline(NamedTuple):
    """The steps of all periods, latest first, after one of no length that stands for expiry."""

    periods: Periods
    counts: Array  # steps in each period
    period: Array  # the period of each step
    place: Array  # how many steps of its period come before it

    def spread(self, values: Array) -> Array:
        """For each step, the value of its period."""
        return values[0] if len(values) == 1 else values[self.period]

    def accumulate(self, per_step: Array) -> Array:
        """The sum of a quantity over earlier steps, given its value on each period's steps."""
        return self.spread(sum_before(per_step * self.counts)) + self.place * self.spread(per_step)

    @property
    def times(self) -> Array:
        years = self.periods.length / self.counts
        return self.spread(self.periods.start) + self.place * self.spread(years)

    def at_period_start(self, values: Array) -> Array:
        return jnp.where(self.place == 0, self.spread(values), 0)


def row(table: Array, index: Array | int) -> Array:
    if len(table) == 1 or isinstance(index, int):
        return lax.index_in_dim(table, 0 if len(table) == 1 else index, keepdims=False)  # type: ignore[arg-type]
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def first_index(marked: Array) -> Array:
    """0 if none is marked. `argmax` cannot be lowered in 64 bits under a caller's 32-bit `jit`."""
    return jnp.where(marked, np.arange(len(marked)), len(marked)).min() % len(marked)


def total(values: Array) -> Array:
    """The sum over periods. Without dates it needs no reduction, and compiles faster."""
    return sum(values[1:], values[0]) if len(values) <= 2 else values.sum(0)


def sum_before(values: Array) -> Array:
    return jnp.pad(values[:-1] if len(values) <= 2 else running_sum(values[:-1]), (1, 0))


def running_sum(values: Array) -> Array:
    """`cumsum` as a loop, which unlike XLA's own can be part of one kernel."""
    return lax.scan(
        lambda so_far, x: (so_far + x,) * 2, jnp.zeros_like(values, shape=values.shape[1:]), values
    )[1]


def next_marked(marked: Array, values: Array) -> Array:
    """For each entry, the value at the first marked one from there on."""

    def keep(later: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(*entry, later),) * 2

    return lax.scan(keep, values[-1], (marked, values), reverse=True)[1]


def fill(periods: Periods, counts: Array, most: int) -> Timeline:
    """Lay out `counts` steps per period, which without the spare ones come to at most `most`."""
    counts = jnp.maximum(counts.astype(int), 1)
    return Timeline(periods, counts, *places(counts, most))


def places(counts: Array, most: int) -> tuple[Array, Array]:
    """`Timeline.period` and `Timeline.place`."""
    first = sum_before(counts)
    steps = jnp.asarray(np.arange(most + most % 2, -1, -1))
    if len(counts) == 1:
        return jnp.zeros_like(steps), jnp.minimum(steps, counts[0])
    if len(counts) == 2:
        period = 1 * (steps >= first[1])
    else:
        period = jnp.searchsorted(first[1:], steps, "right", method="scan_unrolled").astype(int)
    return period, steps - first[period]
