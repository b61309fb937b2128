"""What each row is: its symbol's terms, its venue, its underlying, its kind and its prices.

Besides the fields of the schema, this gives `Values` these columns:

- venue: None unless the row is known to be a listed contract
- series: the rules of its root, if it has a venue
- contract: its `Symbol` without the strike, if it has one that can be read
- coded_expiry: that symbol's
- strike_is_certain: or else the strike may be in other units
- spot_is_forward
- unknown_asset_class: a word that only positions need to know
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.clock import date_if_midnight, has_time
from jaxtree.io.column import Column, combined
from jaxtree.io.dates import Month
from jaxtree.io.numerals import InTicks
from jaxtree.io.sheets import plain_name
from jaxtree.io.tables import Chunk
from jaxtree.reading.columns import CODED
from jaxtree.reading.fields import LAST_TRADES
from jaxtree.reading.rows import MOST_DAYS_APART, RowReader, Rows, Unknown, Values, days_apart
from jaxtree.reading.symbols import is_futures, is_ticker, read_symbols, ticker
from jaxtree.reading.venues import US, VENUE_OF_INDEX, VENUES, is_adjusted, series_of
from jaxtree.reading.words import (
    FUTURES,
    ON_FUTURES,
    OPTION,
    OTHER_PRODUCT,
    STOCK,
    TOTAL,
    both_kinds,
)

LINEAR, OPTIONS = (STOCK, FUTURES), (OPTION, ON_FUTURES)

_TOTAL = re.compile(r"(\w+ )?(sub)?totals?:?", re.I)
_TOTAL_WITHIN = 3  # columns from the left

# Books also use these headers for notes of their own.
_LABELS = {"model": "lognormal or normal", "underlying_type": "spot or futures"}


class _Home(NamedTuple):
    venue: str | None
    underlying: str


@dataclass
class InstrumentReader:
    cells: RowReader
    given: Collection[str]  # the fields that flags give
    venue: str | None = None  # of the rows that show none

    def read(self, chunk: Chunk) -> Rows:
        rows = self.cells.read(chunk)
        values = rows.values
        self._take_symbols(rows)
        self._place(values)
        self._settle_unknown_words(rows)
        _settle_kinds(values)
        _mark_totals(chunk, values)
        if values["asset_class"].among(TOTAL).any():
            self.cells.assumed.add("a row that says Total only adds up others")
        if "spot_bid" in self.cells.rules.fields:  # in a table of vols, a forward is no spot
            self._settle_spots(rows)
        self._settle_prices(rows)
        return rows

    def _take_symbols(self, rows: Rows) -> None:
        values = rows.values
        symbols, strikes = read_symbols(values["symbol"], _is_vanilla(values))
        values["contract"] = symbols
        if not (is_coded := symbols.is_filled).any():
            return
        roots = symbols.attribute("root")
        values["venue"].put(symbols.attribute("venue"), is_coded)
        values["root"].put(roots, roots.is_true)
        is_certain = symbols.attribute("strike_is_certain").is_true & strikes.is_filled
        values["strike_is_certain"].put(True, is_certain)
        values["am_settled"].put("yes", symbols.attribute("am_settled").is_true)
        values["coded_expiry"] = symbols.attribute("expiry")
        terms = symbols.attribute("right"), strikes, values["coded_expiry"]
        for name, coded in zip(CODED, terms, strict=True):
            self._take_coded(rows, name, coded)

    def _take_coded(self, rows: Rows, name: str, coded: Column) -> None:
        values, binds = rows.values, self.cells.rules.symbol_binds
        own, serves = values[name], coded.is_filled
        in_both = serves & own.is_filled
        if name in self.given and not binds and (serves & ~in_both).any():
            self.cells.assumed.add(f"--{name} stands in place of what the symbols say")
            serves = in_both
        rows.forgive(name, where=serves)
        agreed = combined(partial(self._agreed, name), own, coded, where=in_both)
        if name == "strike":
            is_scaled = abs(own.numbers / coded.numbers - 1) > 0.5
            values["strike_is_certain"].put(True, is_scaled & agreed.is_filled)
        for row in np.flatnonzero(in_both & ~agreed.is_filled).tolist():
            conflict = (
                f"{name} is {own[row]}, but the symbol {values['symbol'][row]} says {coded[row]}"
            )
            if binds:
                rows.fail(row, name, f"{conflict}: mend one")
            else:
                rows.doubt(row, conflict)
        own.put(agreed, agreed.is_filled)
        own.fill(coded, serves)

    def _agreed(self, name: str, own: Any, coded: Any) -> Any:
        """What a column and a symbol both mean, or None if they cannot be the same."""
        if name == "right":
            return own if own == coded else None
        if name == "strike":  # either may be in thousandths, and the column in float32
            scales = (x for x in (1, 1000, 0.001) if abs(own / coded / x - 1) < 1e-6)
            return {1: coded, 1000: coded, 0.001: own}.get(next(scales, 0))
        if Month in (type(own), type(coded)) and hasattr(own, "month"):
            exact = coded if isinstance(own, Month) else own
            return exact if (own.year, own.month) == (coded.year, coded.month) else None
        if not (days := days_apart(own, coded)):
            return own  # years are compared with the symbol once there is a clock
        if days > MOST_DAYS_APART:
            return None
        if has_time(date_if_midnight(own)):
            return own
        self.cells.assumed.add("where a date is a day or so from its symbol's, the symbol is right")
        return coded

    def _place(self, values: Values) -> None:
        """Give each row its venue, its underlying and its series."""
        roots, named = (
            combined(lambda x: ticker(x or ""), values[x]) for x in ("root", "underlying")
        )
        is_nameless = ~(roots.is_true | named.is_true)
        in_symbol = combined(
            self._ticker_in, values["symbol"], has_terms(values), where=is_nameless
        )
        named.put(in_symbol, is_nameless)
        homes = combined(self._home, roots, named, values["venue"], _is_vanilla(values))
        venues, names = homes.attribute("venue"), homes.attribute("underlying")
        names.put(values["security"], ~names.is_true & values["security"].is_true)
        values["root"], values["venue"], values["underlying"] = roots, venues, names
        settle_series(values)

    def _home(self, root: str, named: str, venue: str | None, is_vanilla: bool) -> _Home:
        """An adjusted root is an underlying of its own."""
        by_index = VENUE_OF_INDEX.get(named or root) if is_vanilla else None
        venue = venue or by_index or self.venue or (US if root else None)
        if venue == US and is_adjusted(root):
            return _Home(venue, root)
        if root and not named:
            return _Home(venue, series_of(venue or US, root).underlying)
        return _Home(venue, named)

    def _ticker_in(self, symbol: str | None, has_terms: bool) -> str:
        """An option's symbol may be a mere label: a vendor's code, or T1 and T2 in a book."""
        if symbol is None or (has_terms and self._may_be_label(symbol)):
            return ""
        return ticker(symbol) if is_ticker(symbol) else ""

    def _may_be_label(self, text: str) -> bool:
        if "quantity" in self.cells.rules.fields:
            return False
        return self.cells.rules.of_vendor or not re.fullmatch(r"[A-Z.^$]{1,6}", text)

    def _settle_unknown_words(self, rows: Rows) -> None:
        """One stays, to be refused, only where the row needs it and has nothing else."""
        values = rows.values
        for name, unknown in list(rows.unknown.items()):
            words, is_unknown = unknown.attribute("word"), unknown.is_filled
            if name == OTHER_PRODUCT:
                for row, doubt in unknown.mapped(_of_other_product, _is_vanilla(values)).filled():
                    rows.doubt(row, doubt)
            elif name in _LABELS:
                for row, word in words.filled():
                    rows.doubt(row, f"{name} is '{word}', and is ignored: give {_LABELS[name]}")
            elif name == "asset_class":
                values["unknown_asset_class"].put(words, is_unknown & ~values["contract"].is_filled)
            elif name not in ("am_settled", "am_monthlies", "detail"):
                is_label = is_unknown & _does_without(values, name)
                values[name].put(words, is_unknown & ~is_label)
                for _, column in unknown[
                    is_label & ~rows.unknown[OTHER_PRODUCT].is_filled
                ].distinct():
                    self.cells.assumed.add(
                        f"the words under '{column}' that are not known are labels"
                    )

    def _settle_spots(self, rows: Rows) -> None:
        """The spot, or else the middle of its quotes, or else the forward."""
        values, is_given = rows.values, "spot" in self.given
        spots, is_forward = values["spot"], values["spot_is_forward"]
        header = plain_name(self.cells.columns.first("spot"))
        by_header = values["venue"].holds(lambda venue: VENUES[venue].forward_header == header)
        is_forward.put(True, by_header & spots.is_filled)
        rows.forgive("spot_bid", "spot_ask", "forward")
        bid, ask = values["spot_bid"], values["spot_ask"]
        if not is_given:
            spots.put((bid.numbers + ask.numbers) / 2, ~spots.is_true & bid.is_true & ask.is_filled)
        is_needed = values["series"].attribute("needs_forward").is_true
        serves = (values["forward"].numbers > 0) & (is_needed | ~(spots.is_true | is_given))
        spots.put(values["forward"], serves)
        is_forward.put(True, serves)

    def _settle_prices(self, rows: Rows) -> None:
        """A vendor's bid and ask come before its mark, and a holder's mark before them."""
        values, assumed = rows.values, self.cells.assumed
        bid, ask, mark = values["bid"], values["ask"], values["mark"]
        are_futures = values["asset_class"].among(FUTURES)
        for prices in (bid, ask, mark):
            if (in_ticks := prices.is_label).any():
                assumed.add("2-33 is in 64ths for an option and 32nds for futures, 2'4 in 8ths")
                prices.put(combined(_from_ticks, prices, are_futures, where=in_ticks), in_ticks)
        if self.cells.rules.of_vendor:
            self._quote_from_marks(rows)
            return
        rows.forgive("bid", "ask")
        if (unmarked := ~mark.is_filled & (bid.numbers <= ask.numbers)).any():
            assumed.add("a mark is halfway from the bid to the ask", "--column mark=")
            mark.put((bid.numbers + ask.numbers) / 2, unmarked)

    def _quote_from_marks(self, rows: Rows) -> None:
        values, columns = rows.values, self.cells.columns
        if (column := columns.first("mark")) is None:
            return
        is_old = plain_name(column) in LAST_TRADES.split()
        is_needless = values.any_true("bid", "ask") | (is_old and "ask" in columns)
        rows.forgive("mark", where=is_needless)
        if (serves := values["mark"].is_filled & ~is_needless).any():
            values["bid"].put(values["mark"], serves)
            values["ask"].put(values["mark"], serves)
            where = "" if "ask" not in columns else ", where those are blank"
            stale = ", though a last trade may be stale" * is_old
            self.cells.assumed.add(
                f"'{column}' is both the bid and the ask{where}{stale}", "--column price="
            )


def settle_series(values: Values) -> None:
    """It must be done again if a root or an underlying changes."""
    venues, roots, names = values["venue"], values["root"], values["underlying"]
    values["series"] = combined(
        lambda venue, root, name: series_of(venue, root, name or ""),
        venues,
        roots,
        names,
        where=venues.is_filled,
    )


def _from_ticks(price: InTicks, is_futures: bool) -> float | None:
    return price.of_futures if is_futures else float(price)


def _of_other_product(unknown: Unknown) -> str:
    remedy = "give the product, or --column product= if it is a vanilla"
    return f"{unknown.column} is '{unknown.word}', which is not used: {remedy}"


def _is_vanilla(values: Values) -> np.ndarray:
    return values["product"].among(None, "vanilla")


def _does_without(values: Values, name: str) -> np.ndarray:
    """The rows that do not need the field's column. A listed option is a vanilla."""
    is_linear = values["asset_class"].among(*LINEAR) & ~values["strike"].is_true
    if name == "product":
        return is_linear | values.any_true(name, "venue")
    return values[name].is_filled | (is_linear & (name == "right"))


def _mark_totals(chunk: Chunk, values: Values) -> None:
    """Such a row has no right and no expiry. TOTAL with a price is a ticker."""
    may_be = ~(values["right"].is_filled | values["expiry"].is_filled)
    for cells in list(chunk.columns.values())[:_TOTAL_WITHIN] if may_be.any() else ():
        says_so = cells.holds(
            lambda x: type(x) is str and _TOTAL.fullmatch(x.strip()), may_be & cells.is_label
        )
        for row in np.flatnonzero(says_so).tolist():
            if not (values["underlying"][row] == cells[row] and values["mark"][row]):
                values["asset_class"][row] = TOTAL


def has_terms(values: Values) -> np.ndarray:
    """Of an option. Sheets fill the strike of a share with zero."""
    return values["contract"].is_filled | values.any_true("right", "strike", "product")


def _settle_kinds(values: Values) -> None:
    """A row's stays blank if nothing shows it."""

    def of_option(said: str | None, venue: str | None) -> str:
        return both_kinds(said, ON_FUTURES if venue and VENUES[venue].on_futures else OPTION)

    kinds, is_option = values["asset_class"], has_terms(values)
    kinds.put(combined(of_option, kinds, values["venue"], where=is_option), is_option)
    kinds.put(FUTURES, values["symbol"].holds(is_futures, ~kinds.is_filled))
