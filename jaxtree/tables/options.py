"""Options of a whole table, given as values from Python or as text from the command."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock, Moment, running_clock
from jaxtree.core.terms import Terms
from jaxtree.io.cells import Notation
from jaxtree.markets.curves import Curve
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.products import FIELDS

T = TypeVar("T")


class Timing(NamedTuple):
    """The arguments of a `Clock`, as far as the user has given them."""

    as_of: Moment | None
    conventions: dict[str, str]

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Timing":
        """From the options, which lose them, or else from a running clock."""
        as_of = options.pop("as_of", None) or running_clock()
        given = {name: options.pop(name, None) for name in ("day_count", "expiry_time", "calendar")}
        conventions = {name: text for name, text in given.items() if text is not None}
        if isinstance(as_of, Clock):
            own = {name: as_of.arguments()[name] for name in given}
            return cls(as_of.as_of, own | conventions)
        read = Notation(day_first=options.get("day_first")).moment
        return cls(as_of and read_flag("as_of", as_of, read), conventions)

    def clock(self) -> Clock | None:
        if self.as_of is None and self.conventions:
            flag = min(self.conventions).replace("_", "-")
            raise InputError(f"--{flag} is given, but there is no date to count from: give --as-of")
        return Clock(self.as_of, **self.conventions) if self.as_of else None


def take(kind: type[T], options: dict[str, Any]) -> T:
    """A dataclass from those of the options that are its fields, which they then lose."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    given = {name: options.pop(name) for name in names if name in options}
    return kind(**{name: value for name, value in given.items() if value is not None})


def read_field(name: str, given: Any, notation: Notation, limited: bool = True) -> Any:
    """A field of a trade. A rate, a yield or a vol may be a curve: 3m:4%,1y:4.2%."""
    if name not in FIELDS:
        raise InputError(f"{name} is no option, and no field of a trade: check its spelling")
    if isinstance(given, Terms):
        return given
    if FIELDS[name] == "fraction" and isinstance(given, str) and ":" in given:
        return read_flag(name, given, lambda text: _curve(name, text, notation, limited))
    return read_flag(name, given, getattr(notation, FIELDS[name]), limited)


def read_fields(given: dict[str, Any], notation: Notation) -> dict[str, Any]:
    normal = notation.convention(given.get("model")) == "normal"
    return {
        name: read_field(name, x, notation, limited=not (normal and name == "vol"))
        for name, x in given.items()
        if x is not None
    }


def _curve(name: str, text: str, notation: Notation, limited: bool) -> Curve:
    times, values = [], []
    for pillar in text.split(","):
        when, _, level = pillar.strip().rpartition(":")
        if not when:
            raise ValueError("give a number, or TIME:NUMBER for each pillar, as in 3m:4%,1y:4.2%")
        times.append(notation.time(when))
        values.append(read_flag(name, level, notation.fraction, limited))
    return Curve(times, values)
