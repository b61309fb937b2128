"""What kind of thing each position is, and whose it is."""

import re

from jaxtree.core.checks import InputError
from jaxtree.io.chains.quotes import underlying_of
from jaxtree.io.chains.symbols import Symbol, ticker
from jaxtree.tables.book import Values

STOCK, FUTURES, OPTION, ON_FUTURES = "stock", "futures", "option", "option on futures"
KINDS = {
    word: kind
    for kind, words in {
        STOCK: "stock stocks stk share shares equity etf common-stock underlying spot",
        FUTURES: "futures future fut",
        OPTION: "option options opt equity-option index-option equity-index-options",
        ON_FUTURES: "fop futures-option future-option options-on-futures",
    }.items()
    for word in words.split()
}
LINEAR, OPTIONS = (STOCK, FUTURES), (OPTION, ON_FUTURES)

_TICKER = re.compile(r"(?!.*\d[CP]\d)[\w.^$/=&:-]{0,14}( [A-Z]{1,2})?( Equity)?")


def take_kind(values: Values, row: int, symbol: Symbol | None, has_strike: bool) -> str:
    """Any of three columns may say it, and is then cleared, since it holds no term of a trade."""
    said = None
    for name in ("right", "product", "asset_class"):
        if kind := KINDS.get(str(values[name][row]).replace("_", "-")):
            said, values[name][row] = kind, None
    if other := values["asset_class"][row]:
        raise InputError(f"the asset class is '{other}': give stock, futures or option")
    if said in LINEAR and (symbol or values["right"][row] in ("call", "put")):
        return OPTION if said == STOCK else ON_FUTURES  # the class is that of its underlying
    if said:
        return said
    # Sheets fill the strike and the like of a share with zeros.
    if (
        symbol
        or has_strike
        or any(values[x][row] for x in ("product", "right", "strike", "expiry"))
    ):
        return OPTION
    if not _TICKER.fullmatch(values["symbol"][row] or "") or values["multiplier"][row] not in (
        None,
        1,
    ):
        raise InputError(
            "it has no terms of an option, but a symbol or a multiplier unlike a stock's: give its "
            "right, strike and expiry, or its asset_class"
        )
    return STOCK


def underlyings(values: Values, symbols: list[Symbol | None], kinds: list[str | None]) -> list[str]:
    names = [
        underlying_of(symbol.root, named or "", symbol.venue) if symbol else ticker(named or "")
        for named, symbol in zip(values["underlying"], symbols, strict=True)
    ]
    of_options = {name for name, kind in zip(names, kinds, strict=True) if kind in OPTIONS}
    for row, text in enumerate(values["symbol"]):
        if not text or not _TICKER.fullmatch(text):
            continue
        # A broker gives futures their root, but the options on them the contract itself.
        if not names[row] or (kinds[row] in LINEAR and ticker(text) in of_options):
            names[row] = ticker(text)
    return names
