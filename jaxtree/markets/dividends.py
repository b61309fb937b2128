"""Dividends on known dates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.arguments import date_lists, numbers
from jaxtree.core.checks import Check, InputError, for_all
from jaxtree.core.terms import SAME_DATE, Numbers
from jaxtree.core.times import holds_times, times_as_years

NEVER = [np.inf, 0.0]


class DividendSchedule(NamedTuple):
    """At each time the spot drops to max(spot × (1 - fraction) - cash, 0)."""

    times: Array
    cash: Array
    fraction: Array

    def today(self, spots: Array) -> Array:
        due = self.times <= SAME_DATE
        left = spots - jnp.where(due, self.cash, 0).sum()
        return jnp.maximum(left * jnp.where(due, 1 - self.fraction, 1).prod(), 1e-12 * spots)

    def share_left(self, forwards: Array, times: Array) -> Array:
        """What share of the forward later dividends leave at `times`, or a twentieth if less.

        `forwards` is the forward without dividends on each of their own dates.
        """
        paid = (self.times > SAME_DATE) & (self.times <= times[..., None] + SAME_DATE)
        earlier = (self.times > SAME_DATE) & (self.times < self.times[:, None])
        forwards = forwards * jnp.where(earlier, 1 - self.fraction, 1).prod(-1)
        cash = jnp.maximum(1 - jnp.where(paid, self.cash / forwards, 0).sum(-1), 0.05)
        return cash * jnp.where(paid, 1 - self.fraction, 1).prod(-1)


def pairs(name: str, value: Any) -> Numbers | None:
    """[[time, amount], ...], or one such list per trade. Short lists are filled with `NEVER`."""
    if value is None:
        return None
    if holds_times(value):
        value = _with_years(name, value)
    if isinstance(value, list | tuple) and any(map(_is_list_of_lists, value)):
        rows = [list(row or []) for row in value]
        value = [row + [NEVER] * (max(map(len, rows)) - len(row)) for row in rows]
    if (table := numbers(name, value)).size == 0:
        return None
    if table.ndim < 2 or table.shape[-1] != 2:
        raise InputError(f"{name} has shape {table.shape}: give [[time, amount], ...]")
    date_lists(name, table[..., 0])  # for its limit on their number
    return table


def pad_pairs(table: np.ndarray, count: int) -> np.ndarray:
    padded = np.empty((*table.shape[:-2], table.shape[-2] + count, 2))
    padded[:], padded[..., : table.shape[-2], :] = NEVER, table
    return padded


def _with_years(name: str, value: Any) -> Any:
    """Pairs, at any depth, with durations and dates as years."""
    if hasattr(value, "iter_rows"):  # a polars table
        value = list(value.iter_rows())
    if not isinstance(value, list | tuple):
        if np.ndim(value) == 0 or np.asarray(value).dtype != object:
            return value
        value = np.asarray(value).tolist()
    if len(value) == 2 and not isinstance(value[0], list | tuple | None) and not np.ndim(value[0]):
        return [times_as_years(name, value[0]), value[1]]
    return [_with_years(name, item) for item in value]


def _is_list_of_lists(row: Any) -> bool:
    return isinstance(row, list | tuple) and any(isinstance(item, list | tuple) for item in row)


def check_pairs(name: str, table: Numbers, limit: float, remedy: str) -> Iterator[Check]:
    times, amounts = table[..., 0], table[..., 1]
    past = f"{name} has the time {{:g}}: give today or later, and leave out those already paid"
    yield for_all(Check(times >= 0, past, (times,)))
    sound = (amounts >= 0) & (amounts < limit)
    yield for_all(Check(sound, f"{name} has the amount {{:g}}: {remedy}", (amounts,)))
