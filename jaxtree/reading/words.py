"""The words that cells use for a right, a style, a side, a product or a kind of asset."""

import re
from functools import lru_cache
from typing import Any

from jaxtree.io.cells import Notation, is_blank, is_dash
from jaxtree.io.column import Column

STOCK, FUTURES, OPTION, ON_FUTURES, CASH = "stock", "futures", "option", "option on futures", "cash"
TOTAL = "total"  # the kind of a row that only adds up others

# The field of a product's name that we do not price, or that is only a leg's label.
OTHER_PRODUCT = "other_product"

Meaning = dict[str, str]  # a value for each field that a cell speaks of


def _by_word(values: dict[str, str]) -> dict[str, str]:
    return {word: value for value, words in values.items() for word in words.split()}


# These mean the same under any header, and may share a cell: Sell Put, European call option.
_ANYWHERE = {
    "right": _by_word({"call": "call calls ce", "put": "put puts pe"}),
    "exercise": _by_word(
        {"american": "american amer", "european": "european euro", "bermudan": "bermudan bermuda"}
    ),
    "side": _by_word(
        {
            "long": "long buy bought bot bto btc protective",
            "short": "short sell sold sld sto stc write written covered secured naked",
        }
    ),
    "product": _by_word(
        {name: name for name in ("vanilla", "barrier", "asian", "touch", "lookback")}
        | {"digital": "digital binary"}
    ),
    "asset_class": _by_word(
        {
            STOCK: "stock stocks stk share shares equity equities etf etfs adr fund funds index "
            "underlying spot",
            FUTURES: "futures future fut futidx futstk",
            OPTION: "option options opt optidx optstk",
            ON_FUTURES: "fop oof",
        }
    ),
    OTHER_PRODUCT: _by_word(
        {
            "other": "swap swaption chooser cliquet compound quanto autocall autocallable "
            "accumulator knock knockout knockin ko ki basket rainbow exotic warrant bond"
        }
    ),
}

# These say nothing of the price: small words, kinds of account, and series of expiries.
_IDLE = (
    "us and to on open close closed end common mutual plain style margin cash nrml mis cnc "
    "standard regular weekly weeklys monthly quarterly listed otc"
)

_YES_OR_NO = _by_word({"yes": "1 true y yes a am", "no": "0 false n no p pm"})

# These are whole cells, and mean so only under a header of their own field.
_AT_HOME = {
    "right": _by_word({"call": "c", "put": "p"}),
    "side": _by_word({"long": "b l 1 +1", "short": "s ss -1"}),
    "exercise": _by_word({"european": "e eu", "american": "a am", "bermudan": "b"}),
    "product": {"multi-asset": "multi_asset"},
    "asset_class": _by_word({CASH: "cash money-market cash-money-market cash-equivalents"}),
    "am_settled": _YES_OR_NO,
    "am_monthlies": _YES_OR_NO,
    "detail": _by_word({"lot": "lot lots", "summary": "summary"}),
    "dividend_model": _by_word({"spot": "spot", "escrowed": "escrowed escrow"}),
    "underlying_type": _by_word(
        {
            "spot": "spot stock stk share equity etf index ind fx currency",
            "futures": "futures future fut",
        }
    ),
    "model": _by_word(
        {
            "lognormal": "lognormal log-normal black black76 black-76 black-scholes bs bsm",
            "normal": "normal bachelier",
        }
    ),
}

# The fields whose words may stand under one another's headers.
SHARING = tuple(name for name in _ANYWHERE if name != OTHER_PRODUCT)

# Rights as digits, which only the header explains. PutCall is tag 201 of the FIX protocol.
DIGITS_UNDER = dict.fromkeys(
    ("putcall", "putorcall", "iscall"), _by_word({"call": "1 true", "put": "0 false"})
)


def as_word(cell: Any) -> str:
    return Notation().name(Notation().text(cell))


@lru_cache(4096)
def meaning_of(word: str, home: str | None) -> Meaning | None:
    """None if it is not known. `home` is the field that its header names, if any."""
    if home is not None and word in _AT_HOME[home]:
        return {home: _AT_HOME[home][word]}
    if home == "right" and word == "xx":  # NSE's, for futures
        return {"asset_class": FUTURES}
    if home not in (None, *SHARING):
        return None
    found: Meaning = {}
    for part in filter(None, re.split(r"[\W_]+", word)):
        named = {name: words[part] for name, words in _ANYWHERE.items() if part in words}
        if not named and part not in _IDLE.split():
            return {OTHER_PRODUCT: "other"} if _names_a_product(word) else None
        for name, value in named.items():
            if name == "asset_class":
                found[name] = both_kinds(found.get(name), value)
            elif found.setdefault(name, value) != value:
                return None
    return found


def _names_a_product(word: str) -> bool:
    exotic = _ANYWHERE["product"].keys() - {"vanilla"} | _ANYWHERE[OTHER_PRODUCT].keys()
    return not exotic.isdisjoint(re.split(r"[\W_]+", word)) or word.endswith(("-out", "-in"))


def both_kinds(one: str | None, other: str) -> str:
    """Beside an option, any other kind is that of its underlying: Equity Option."""
    kinds = {one or other, other}
    if ON_FUTURES in kinds or kinds == {FUTURES, OPTION}:
        return ON_FUTURES
    return next(kind for kind in (OPTION, FUTURES, CASH, STOCK) if kind in kinds)


def value_of(field: str, cell: Any) -> str:
    """As an option gives it. A word that is not known stays, to be refused where it is used."""
    word = as_word(cell)
    return (meaning_of(word, field) or {}).get(field, word)


def field_of_all(cells: Column, letters: bool = True) -> str | None:
    """The field that every filled cell of a column has a word of, if there is one."""
    fields = ["right", "side", "exercise", "product"]
    seen = set()
    if cells.is_number.any():
        return None
    for cell in cells.distinct():
        if is_blank(cell) or is_dash(cell) or (word := as_word(cell)) in seen:
            continue
        seen.add(word)
        at_home = letters and word.isalpha()
        fields = [x for x in fields if x in (meaning_of(word, x if at_home else None) or ())]
        if not fields:
            return None
    return fields[0] if seen else None
