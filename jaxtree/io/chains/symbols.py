"""The terms that a contract's symbol spells out."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from jaxtree.io.chains.vendors import SYMBOLS

_FORMS = [(re.compile(form.pattern), form) for form in SYMBOLS]


class Symbol(NamedTuple):
    root: str
    expiry: date
    right: str
    strike: float
    strike_is_certain: bool  # or else it may be in thousandths
    venue: str


@lru_cache(maxsize=65_536)
def read_symbol(text: str) -> Symbol | None:
    for pattern, form in _FORMS if len(text) < 50 else ():
        if (parts := pattern.fullmatch(text)) and float(parts["strike"]) > 0:
            with suppress(ValueError):
                return Symbol(
                    ticker(parts["root"]),
                    _date(parts["expiry"], form.date),
                    "call" if parts["right"] == "C" else "put",
                    float(parts["strike"]) / (form.per_strike or 1),
                    form.per_strike is not None,
                    form.venue,
                )
    return None


@lru_cache(maxsize=4096)
def _date(text: str, form: str) -> date:
    return datetime.strptime(text, form).date()


def ticker(text: str) -> str:
    """Without the marks that vendors put on an index: ^SPX, $SPX.X."""
    return text.strip().upper().lstrip("^$._").removesuffix(".X")
