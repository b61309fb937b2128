"""Values that are valid numbers, but probably not what was meant."""

from typing import Any, NamedTuple

from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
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


def likely_mistake(name: str, value: Any, cell: Any) -> tuple[bool, str] | None:
    """Whether to refuse it, and a message. A percent sign or a date shows that it is meant."""
    limit, size = LIMITS[name], max(value, key=abs) if isinstance(value, list) else value
    if abs(size) <= limit.warned or "%" in str(cell):
        return None
    is_date = name == "expiry" and sum(map(str.isdigit, str(cell))) >= 6 and size != round(size)
    if is_date and size < limit.refused:
        return None
    message = f"{name} is {size:g}: {limit.remedy.format(size, size / 100, size * 100)}"
    return abs(size) >= limit.refused, message


def read_flag(name: str, text: str, read: Any) -> Any:
    flag = f"--{name.replace('_', '-')}"
    try:
        value = read(text)
    except ValueError as remedy:
        raise InputError(f"{flag} is {text!r}: {remedy}") from None
    if name in LIMITS and (mistake := likely_mistake(name, value, text)):
        refused, message = mistake
        if refused:
            raise InputError(flag + message.removeprefix(name))
        report(f"warning: {flag}{message.removeprefix(name)}")
    return value
