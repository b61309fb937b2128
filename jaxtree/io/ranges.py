"""Lists and ranges of numbers, as flags give them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def read_range(given: Any, read: Callable[[Any], float], most: int) -> list[float]:
    """From one number, a sequence, text with commas, or FIRST:LAST:COUNT."""
    if not isinstance(given, str) or ":" not in given:
        items = given.split(",") if isinstance(given, str) else np.ravel(np.array(given, object))
        if not len(items):
            raise ValueError("give at least one number")
        return [read(item.item() if isinstance(item, np.generic) else item) for item in items]
    *ends, count = given.split(":")
    if len(ends) == 2 and count.strip().isdecimal():
        first, last = map(read, ends)
        if 1 + (first != last) <= int(count) <= most:
            # Rounding drops the stray last digit of a step such as 0.1.
            digits = 14 - int(np.floor(np.log10(max(abs(first), abs(last), 1e-280))))
            return [round(x, digits) + 0.0 for x in np.linspace(first, last, int(count)).tolist()]
    raise ValueError(
        f"give a list with commas, or FIRST:LAST:COUNT with a count from 2 to {most:,}"
    )
