"""Values that are valid numbers, but probably not what was meant."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.cells import is_percentage
from jaxtree.io.column import Column
from jaxtree.io.messages import warn
from jaxtree.io.series import plain_cell
from jaxtree.reading.fields import FIELDS, Limit

Value = TypeVar("Value")


class Mistake(NamedTuple):
    is_refused: bool
    message: str


def _limit(name: str) -> Limit | None:
    return FIELDS[name].limit if name in FIELDS else None


def likely_mistake(name: str, value: Any, cell: Any) -> Mistake | None:
    """A percent sign, a tenor or a date shows that it is meant."""
    if not (limit := _limit(name)) or not isinstance(value, float | list) or value == []:
        return None
    size = max(value, key=abs) if isinstance(value, list) else value
    if abs(size) <= limit.warned or is_percentage(cell):
        return None
    remedy = limit.remedy.format(size, size / 100, size * 100)
    return Mistake(abs(size) >= limit.refused, f"{name} is {size:g}: {remedy}")


def mistakes_in(
    name: str, header: str, values: Column, cells: Column
) -> Iterator[tuple[int, Mistake]]:
    """Each `likely_mistake` in a column, with its row."""
    if not (limit := _limit(name)):
        return
    if "%" in header:
        tiny = (values.numbers < 0.01) & (values.numbers != 0) & (name == "vol")
        for row in np.flatnonzero(tiny & ~cells.holds(is_percentage, tiny)).tolist():
            read = f"{header} is {cells[row]}, and so {values[row]:.2%}"
            yield row, Mistake(False, f"{read}: drop the % if it is a fraction")
        return
    is_list = values.holds(lambda value: isinstance(value, list), values.is_label)
    for row in np.flatnonzero((abs(values.numbers) > limit.warned) | is_list).tolist():
        if mistake := likely_mistake(name, values[row], cells[row]):
            yield row, mistake


def read_flag(name: str, given: Any, read: Callable[[Any], Value], limited: bool = True) -> Value:
    """An option, as text or as any library's value. If it is `limited`, slips are looked for."""
    flag = f"--{name.replace('_', '-')}"
    try:
        value = read(plain_cell(given))
    except ValueError as remedy:
        raise InputError(f"{flag} is {given!r}: {remedy}") from None
    if limited and (mistake := likely_mistake(name, value, given)):
        if mistake.is_refused:
            raise InputError(flag + mistake.message.removeprefix(name))
        warn(flag + mistake.message.removeprefix(name))
    return value
