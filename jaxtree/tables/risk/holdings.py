"""Which rows of a broker's file are positions, of what kind, and whose."""

from jaxtree.reading.instruments import LINEAR, OPTIONS, has_terms
from jaxtree.reading.rows import Values
from jaxtree.reading.symbols import is_like_an_option, is_ticker, ticker
from jaxtree.reading.venues import US, series_of
from jaxtree.reading.words import CASH, OPTION, STOCK, TOTAL
from jaxtree.tables.book import Parsed


def rows_set_aside(parsed: Parsed) -> dict[int, str]:
    """Why each is no position: a statement also has cash, totals, headings, notes and lots."""
    chunk, values, outcome = parsed
    has_summaries = values["detail"].among("summary").any()
    found, with_terms = {}, has_terms(values)
    for row in (row for row in range(values.count) if row not in chunk.faults):
        is_option = with_terms[row] or _names_an_option(values, row)
        is_unpriced = not is_option and values["mark"][row] is None
        if has_summaries and values["detail"][row] == "lot":
            found[row] = "it is a lot of a position that has its own row"
        elif values["asset_class"][row] in (CASH, TOTAL):
            found[row] = "it is cash" if values["asset_class"][row] == CASH else "it is a total"
        elif is_unpriced and values["quantity"][row] is None and row not in outcome.failed:
            found[row] = "it has no quantity and no price"
    return found


def _names_an_option(values: Values, row: int) -> bool:
    return any(is_like_an_option(values[name][row] or "") for name in ("symbol", "underlying"))


def take_headings(values: Values, set_aside: dict[int, str]) -> None:
    """Where options do not name their underlying, a ticker on a row of its own heads them."""
    if all(values["underlying"][row] for row, _ in values["contract"].filled()):
        return
    heading = ""
    for row in range(values.count):
        if row in set_aside:
            heading = values["underlying"][row] or ""
        elif heading and not values["root"][row]:
            values["root"][row] = heading if values["contract"][row] else ""
            values["underlying"][row] = series_of(US, heading).underlying


def settle_kinds(parsed: Parsed, rows: list[int], has_strike: bool) -> None:
    """A row with no terms of an option, and nothing else that is unlike a stock's, is a stock."""
    _, values, outcome = parsed
    kinds, with_terms = values["asset_class"], has_terms(values) | values.any_true("expiry", "days")
    for row in rows:
        if word := values["unknown_asset_class"][row]:
            outcome.fail(
                row, "invalid", f"the asset class is '{word}': give stock, futures or option"
            )
            kinds[row] = None
        elif kinds[row] is not None:
            continue
        elif has_strike or with_terms[row]:
            kinds[row] = OPTION
        elif _is_like_a_stock(values, row):
            kinds[row] = STOCK
        else:
            outcome.fail(
                row,
                "invalid",
                "it has no terms of an option, but a symbol or a multiplier unlike a stock's: give "
                "its right, strike and expiry, or its asset_class",
            )


def _is_like_a_stock(values: Values, row: int) -> bool:
    text = values["symbol"][row]
    is_named = not text or is_ticker(text) or values["underlying"][row]
    return is_named and values["multiplier"][row] in (None, 1) and not _names_an_option(values, row)


def match_futures(values: Values, rows: list[int]) -> None:
    """A broker gives futures their root, but the options on them the contract itself."""
    kinds, names = values["asset_class"], values["underlying"]
    of_options = {names[row] for row in rows if kinds[row] in OPTIONS}
    for row in (row for row in rows if kinds[row] in LINEAR):
        if (own := ticker(values["symbol"][row] or "")) and own in of_options:
            names[row] = own
