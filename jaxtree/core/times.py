"""Durations as years, on Actual/365."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError

DAYS_IN_YEAR = 365

_YEAR = timedelta(days=DAYS_IN_YEAR)


def durations_as_years(name: str, value: Any) -> Any:
    """`value` with each duration in it as years. NumPy would read one as a count of its units."""
    if isinstance(value, float):
        return value
    if isinstance(value, timedelta):
        return value / _YEAR
    if isinstance(value, date):
        raise _no_start(name, value)
    if isinstance(value, list | tuple):
        return [item if type(item) is float else durations_as_years(name, item) for item in value]
    if not holds_times(value):
        return value
    if hasattr(value, "iter_rows"):
        return durations_as_years(name, list(value.iter_rows()))
    values = np.asarray(value)
    if values.dtype.kind == "M":
        raise _no_start(name, values.flat[0] if values.size else values)
    if values.dtype.kind == "O":
        return durations_as_years(name, values.tolist())
    unit = np.datetime_data(values.dtype)[0]
    if unit == "generic":
        raise InputError(f"{name} is {value!r}, which has no unit: give one, such as 'D' for days")
    # Months have no fixed number of days, so they count as twelfths.
    return values / (np.timedelta64(12, "M") if unit in "YM" else np.timedelta64(DAYS_IN_YEAR, "D"))


def holds_times(value: Any) -> bool:
    """Whether it is a duration or a date, or a list or column with one in it."""
    if isinstance(value, float | int):
        return False
    if isinstance(value, list | tuple):
        return any(type(item) is not float and holds_times(item) for item in value)
    if isinstance(value, timedelta | date):
        return True
    if hasattr(value, "iter_rows"):  # as an array, a polars table would lose its columns' types
        return holds_times(list(value.iter_rows()))
    # A JAX array holds only numbers, and may be a tracer that NumPy cannot read.
    if not hasattr(value, "__array__") or hasattr(value, "aval"):
        return False
    values = np.asarray(value)
    if values.dtype.kind == "O" and values.ndim:
        return holds_times(values.tolist())
    return values.dtype.kind in "mM"


def _no_start(name: str, value: Any) -> InputError:
    return InputError(
        f"{name} is the date {value}, with no date to count from: subtract today's date from "
        "it, or give years"
    )
