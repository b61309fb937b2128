"""The terms that a contract's symbol spells out. To teach every command a form, add it here."""

import re
from contextlib import suppress
from datetime import date
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxtree.io.column import Column
from jaxtree.io.dates import MONTHS, Month
from jaxtree.reading.venues import CME, CRYPTO, EUREX, NSE, US, VENUE_OF_INDEX


class Form(NamedTuple):
    """Its pattern is in upper case. The groups are named as `_symbol` reads them."""

    pattern: str
    venue: str = US
    per_strike: int | None = 1  # None if vendors differ, so that the prices must show it
    may_be_in_coin: bool = False


class Symbol(NamedTuple):
    root: str  # empty if a heading above the row gives it
    venue: str
    right: str
    strike: float | None
    expiry: date | Month | None
    strike_is_certain: bool  # or else it may be in thousandths
    may_be_in_coin: bool
    multiplier: float | None
    am_settled: bool


_ROOT = r"(?P<root>[A-Z][A-Z./]*\d??|[1-4][A-Z]+)"
_RIGHT = r"(?P<right>CALL|PUT|C|P)"
_STRIKE = r"\$?(?P<strike>\d+(,\d{3})*([.D]\d+)?)"
_YY, _MM, _DD = r"(?P<year>\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_YEAR, _DAY = r"(?P<year>\d\d|\d{4})", r"(?P<day>\d\d?)"
_MONTH_NAME = rf"(?P<month>{'|'.join(MONTHS)})"
_YYMMDD, _YYYYMMDD = _YY + _MM + _DD, rf"(?P<year>\d{{4}})-?{_MM}-?{_DD}"
_FUTURES = r"[A-Z0-9]{1,4}[FGHJKMNQUVXZ]\d\d?"

# As brokers write a date in a description. In figures the month comes first.
_DATES = (
    rf"(?P<month>\d\d?)[/-]{_DAY}[/-]{_YEAR}",
    _YYYYMMDD,
    _YYMMDD,
    rf"{_DAY}[ -]?{_MONTH_NAME}[ -]?'?{_YEAR}",
    rf"{_MONTH_NAME} ?{_DAY}(,? |,? ?'){_YEAR}",
)
_DESCRIPTIONS = [
    Form(
        rf"({_ROOT}( US)? )?((?P<multiplier>\d+) )?(\(\w+\) )?{when}(?P<am> \[AM])? "
        rf"{terms}( EQUITY| INDEX)?"
    )
    for when in _DATES
    for terms in (f"{_STRIKE} ?{_RIGHT}", f"{_RIGHT} ?{_STRIKE}")
]

FORMS = (
    # Options on futures, at tastytrade and thinkorswim
    Form(rf"\.(?P<root>/{_FUTURES}) ?\w+ {_YYMMDD}{_RIGHT}{_STRIKE}", CME),
    # The OCC's. The root may be padded or hold digits, so only the last 15 characters are certain.
    Form(rf"(O:)?(?P<root>[\w.^$/-]*?) ?{_YYMMDD}{_RIGHT}(?P<strike>\d{{8}})(-\w+)?", US, 1000),
    # TD Ameritrade
    Form(rf"{_ROOT}_{_MM}{_DD}{_YY}{_RIGHT}{_STRIKE}"),
    # OptionMetrics, thinkorswim, Fidelity and TradeStation
    Form(rf"[.-]?{_ROOT} ?{_YYMMDD}{_RIGHT}{_STRIKE}", US, None),
    # Questrade
    Form(rf"{_ROOT}{_DAY}{_MONTH_NAME}{_YY}{_RIGHT}{_STRIKE}"),
    # Barchart
    Form(rf"(?P<root>\S+)\|{_YYYYMMDD}\|{_STRIKE}W?{_RIGHT}"),
    # OPRA's letters, as Merrill has them: one for the month and right, and one for the decimals.
    Form(rf"{_ROOT}#(?P<letter>[A-X]){_DD}{_YY}(?P<decimals>[A-G])(?P<strike>\d{{6}})"),
    # Deribit; Bybit in dollars; OKX in coin; OKX and Binance in dollars
    Form(rf"(?P<root>\w+)-{_DAY}{_MONTH_NAME}{_YY}-{_STRIKE}-{_RIGHT}", CRYPTO, 1, True),
    Form(rf"(?P<root>\w+)-{_DAY}{_MONTH_NAME}{_YY}-{_STRIKE}-{_RIGHT}-USD[TC]", CRYPTO),
    Form(rf"(?P<root>\w+)-USD-{_YYMMDD}-{_STRIKE}-{_RIGHT}", CRYPTO, 1, True),
    Form(rf"(?P<root>\w+)(-USD_UM|-USD[TC])?-{_YYMMDD}-{_STRIKE}-{_RIGHT}", CRYPTO),
    # NSE's monthly and weekly options, and the identifiers of its site
    Form(rf"(NSE:|NFO:)?(?P<root>[\w&-]+?){_YY}{_MONTH_NAME}{_STRIKE}{_RIGHT}E", NSE),
    Form(rf"(NSE:|NFO:)?(?P<root>[A-Z]+){_YY}(?P<month>[1-9OND]){_DD}{_STRIKE}{_RIGHT}E", NSE),
    Form(rf"OPT(IDX|STK)(?P<root>[\w&-]+?){_DD}-{_MM}-{_YEAR}{_RIGHT}E{_STRIKE}", NSE),
    # Globex. The day is the product's to set, and so is the scale of the strike.
    Form(rf"(?P<root>{_FUTURES}) {_RIGHT}\d+(\.\d+)?", CME),
    # Eurex, at Interactive Brokers
    Form(rf"{_RIGHT} (?P<root>\w+) {_YYYYMMDD} {_STRIKE} [MW]", EUREX),
    # Schwab, Interactive Brokers, Bloomberg, thinkorswim and others describe a contract in words.
    *_DESCRIPTIONS,
    Form(rf"{_RIGHT} {_ROOT} {_STRIKE} EXP {_DATES[0]}"),
)

_TICKER = re.compile(r"[\w.^$/=&:*-]{1,14}( [A-Z]{1,2})?( Equity| Index)?")
_OF_AN_OPTION = re.compile(r"\b(call|put)s?\b|\d ?[CP]E?\b|\d[CP]\d|\b[CP] ?\d\d", re.I)
_OF_FUTURES = re.compile(
    rf"/{_FUTURES}(:\w+)?|.*\dFUT|.*[A-Z]{{3}}FUT|\w+-(PERPETUAL|\d+[A-Z]{{3}}\d\d)"
)


@cache
def _compiled() -> list[tuple[re.Pattern[str], Form]]:
    return [(re.compile(form.pattern), form) for form in FORMS]


@lru_cache(maxsize=65_536)
def read_symbol(text: str) -> Symbol | None:
    text = " ".join(text.upper().split())
    if not 7 < len(text) < 60 or not re.search(r"[CP#].*\d|\d.*[CP]", text):
        return None
    for pattern, form in _compiled():
        if parts := pattern.fullmatch(text):
            with suppress(ValueError):
                return _symbol(parts.groupdict(), form)
    return None


class Symbols(NamedTuple):
    series: Column  # each `Symbol` without its strike, so that few are different
    strikes: Column


def read_symbols(texts: Column, where: np.ndarray) -> Symbols:
    """`read_symbol` for the rows that are marked. The OCC's are read once for all their strikes."""
    stems = texts.mapped(lambda text: text[:-8], where).mapped(_before_strike)
    digits = texts.mapped(_thousandths, stems.is_filled)
    others = texts.mapped(read_symbol, where & ~digits.is_true)
    series, strikes = others.mapped(lambda x: x._replace(strike=None)), others.attribute("strike")
    series.put(stems, digits.is_true)
    strikes.put(digits, digits.is_true)
    return Symbols(series, strikes)


def _before_strike(stem: str) -> Symbol | None:
    symbol = read_symbol(f"{stem}00001000") if stem.endswith(("C", "P")) else None
    return symbol._replace(strike=None) if symbol and symbol.strike == 1 else None


def _thousandths(text: str) -> float:
    return int(text[-8:]) / 1000 if text[-8:].isdecimal() else 0.0


def _symbol(parts: dict[str, str], form: Form) -> Symbol:
    if letter := parts.get("letter"):
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        parts |= {"right": "P" if is_put else "C", "month": str(month + 1)}
    root = ticker(parts["root"] or "")
    return Symbol(
        root,
        VENUE_OF_INDEX.get(root, NSE) if form.venue == NSE else form.venue,
        "call" if parts["right"][0] == "C" else "put",
        _strike(parts, form) if "strike" in parts else None,
        _expiry(parts) if "year" in parts else None,
        form.per_strike is not None,
        form.may_be_in_coin,
        float(parts["multiplier"]) if parts.get("multiplier") else None,
        bool(parts.get("am")),
    )


def _strike(parts: dict[str, str], form: Form) -> float:
    scale = (
        10 ** (1 + ord(parts["decimals"]) - ord("A")) if "decimals" in parts else form.per_strike
    )
    if not (strike := float(parts["strike"].replace(",", "").replace("D", "."))):
        raise ValueError("no listed option has a strike of zero")
    return strike / (scale or 1)


def _expiry(parts: dict[str, str]) -> date | Month:
    year, named = int(parts["year"]), parts["month"]
    if year < 100:
        year += 1900 if year > 68 else 2000
    # NSE's weeklies have one letter for each of the last three months.
    month = int(named) if named.isdigit() else [x[: len(named)] for x in MONTHS].index(named) + 1
    return date(year, month, int(parts["day"])) if "day" in parts else Month(year, month)


@lru_cache(4096)
def ticker(text: str) -> str:
    """Without the marks that vendors put on an index or a fund: ^SPX, $SPX.X, SPAXX**."""
    return text.strip().upper().lstrip("^$._").rstrip("*").removesuffix(".X")


def is_ticker(text: str) -> bool:
    return bool(_TICKER.fullmatch(text)) and not is_like_an_option(text)


def is_like_an_option(text: str) -> bool:
    """Even if it cannot be read as one."""
    return len(text) > 7 and bool(_OF_AN_OPTION.search(text))


def is_futures(text: str) -> bool:
    return bool(_OF_FUTURES.fullmatch(text.upper()))
