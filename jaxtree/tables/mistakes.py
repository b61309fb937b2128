"""Values that are valid numbers, but probably not what was meant."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxtree.core.checks import InputError
from jaxtree.io.cells import is_dated, is_percentage
from jaxtree.io.messages import warn
from jaxtree.markets.percentages import HIGHEST_USUAL_RATE, HIGHEST_USUAL_VOL


class Limit(NamedTuple):
    warned: float  # above this size, warn
    refused: float  # from this size, refuse
    remedy: str


_VOL = Limit(
    HIGHEST_USUAL_VOL, 5, "if it is a percentage write {0:g}% or {1:g}, and if not, write {2:g}%"
)
_RATE = _VOL._replace(warned=HIGHEST_USUAL_RATE, refused=1)
LIMITS = {"vol": _VOL, "vols": _VOL, "rate": _RATE, "div_yield": _RATE, "div_yields": _RATE}
LIMITS["expiry"] = Limit(10, 101, "that is years; for days give a date, or use a `days` column")

# A column with one of these in its name may change a price, so it is not passed over in silence.
TERM_WORDS = re.compile(
    "daycount|^dcc$|deliver|settle(ment)?(lag|days|date|type)|^settlement$|lockout|compounding|calendar|"
    "borrow|^repo(rate)?$|quanto|notice|barrier|knock|forwardstart|paymentdate|dividend|averaging|vesting"
)


def likely_mistake(name: str, value: Any, cell: Any) -> tuple[bool, str] | None:
    """Whether to refuse it, and a message. A percent sign or a date shows that it is meant."""
    limit, size = LIMITS[name], max(value, key=abs) if isinstance(value, list) else value
    if abs(size) <= limit.warned or is_percentage(cell):
        return None
    if name == "expiry" and is_dated(cell) and size < limit.refused:
        return None
    message = f"{name} is {size:g}: {limit.remedy.format(size, size / 100, size * 100)}"
    return abs(size) >= limit.refused, message


def mistakes_in(
    name: str, header: str, values: list[Any], cells: list[Any]
) -> Iterator[tuple[int, bool, str]]:
    """The row of each `likely_mistake` in a column, whether to refuse it, and a message."""
    if name not in LIMITS:
        return
    usual, in_percent = LIMITS[name].warned, "%" in header
    for row, (value, cell) in enumerate(zip(values, cells, strict=True)):
        if name == "expiry" and value == 0 and is_dated(cell):
            yield row, False, "it expires at the as-of moment: give --as-of a time if it is live"
        elif in_percent and name == "vol" and value and value < 0.01 and not is_percentage(cell):
            yield (
                row,
                False,
                f"{header} is {cell}, and so {value:.2%}: drop the % if it is a fraction",
            )
        elif value is None or in_percent or (type(value) is float and -usual <= value <= usual):
            continue
        elif mistake := likely_mistake(name, value, cell):
            yield row, *mistake


def read_flag(name: str, text: Any, read: Any, limited: bool = True) -> Any:
    """If it is `limited`, it is held to the `LIMITS`."""
    flag = f"--{name.replace('_', '-')}"
    try:
        value = read(text)
    except ValueError as remedy:
        raise InputError(f"{flag} is {text!r}: {remedy}") from None
    if (
        limited
        and name in LIMITS
        and isinstance(value, float | list)
        and (mistake := likely_mistake(name, value, text))
    ):
        refused, message = mistake
        if refused:
            raise InputError(flag + message.removeprefix(name))
        warn(flag + message.removeprefix(name))
    return value
