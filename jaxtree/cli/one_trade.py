"""One trade, given by flags."""

import json
from contextlib import nullcontext
from typing import Any

from jaxtree.core.checks import InputError
from jaxtree.engine.trade import Trade
from jaxtree.reading.fields import TERMS
from jaxtree.reading.timing import Timing
from jaxtree.tables.options import read_fields
from jaxtree.tables.products import build_trade

# Fields that hold lists, whose flags need no brackets.
LISTS = ("whens", "numbers", "fractions")

# The field that shows a product, if --product is not given.
SIGNS = {"barrier_type": "barrier", "touch_type": "touch", "fixings": "asian"}


def fields_of_flags(flags: dict[str, str], timing: Timing) -> dict[str, Any]:
    timing.require_date()

    def as_cell(name: str, text: str) -> str:
        is_list = name in TERMS and TERMS[name].reader in LISTS
        return json.dumps(text.split(",")) if is_list and "[" not in text else text

    cells = {name: as_cell(name, text) for name, text in flags.items()}
    return read_fields(cells, timing.notation(), timing.clock())


def trade_of_flags(flags: dict[str, str], others: list[str] | None, timing: Timing) -> Trade:
    """`others` are fields that have no flag of their own, as NAME=VALUE."""
    if faulty := [text for text in others or () if "=" not in text]:
        raise InputError(f"--field is '{faulty[0]}': give NAME=VALUE, as in rebate=2")
    pairs = (text.split("=", 1) for text in others or ())
    given = fields_of_flags(flags | {x.strip().replace("-", "_"): y for x, y in pairs}, timing)
    kind = given.pop("product", next((SIGNS[name] for name in SIGNS if name in given), "vanilla"))
    with timing.clock() or nullcontext():
        trade, used = build_trade(kind, given)
    if unused := given.keys() - used - {"exercise"}:
        raise InputError(f"{min(unused)} has no bearing on this {kind}: leave it out")
    return trade
