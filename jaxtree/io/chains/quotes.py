"""Turn the rows of a chain into quotes, with what the file itself says of each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import chain
from typing import Any, NamedTuple

from jaxtree.core.checks import InputError
from jaxtree.core.clock import Moment, date_if_midnight, has_time
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.chains import vendors
from jaxtree.io.chains.cells import READERS, QuoteNotation
from jaxtree.io.chains.columns import Side, find_layout, is_field
from jaxtree.io.chains.symbols import Symbol, read_symbol, ticker
from jaxtree.io.chains.titles import block_facts, title_facts
from jaxtree.io.tables import Chunk, ReadOptions, Table, plain_name


@dataclass(slots=True)
class Quote:
    row: int
    symbol: str = ""
    root: str = ""
    underlying: str = ""
    venue: str = "US"
    right: str | None = None
    strike: float | None = None
    expiry: Moment | timedelta | float | None = None
    bid: float | None = None
    ask: float | None = None
    spot: float | None = None
    date: Moment | None = None
    exercise: str | None = None
    am_settled: bool | None = None
    rate: float | None = None
    div_yield: float | None = None
    spot_is_forward: bool = False
    in_coin: bool = False
    strike_is_certain: bool = False  # or else it may be in thousandths
    is_option: bool = True
    fault: str | None = None
    # Why a field is None, of those for which the user may give a value instead.
    unread: dict[str, str] | None = None


class Page(NamedTuple):
    """Some quotes of one table, and the vendor's own columns for each."""

    quotes: list[Quote]
    columns: dict[str, list[Any]]


# Words, as opposed to a row that was not split into its cells.
_REMARK = re.compile(r"(?=.*[^\W\d]{2})(?=.* )[^,;|]*([,;|] [^,;|]*)*")

REPLACEABLE = ("spot", "date", "rate", "div_yield")


class QuoteReader:
    """Reads one table. Afterwards `skipped` names the lines that held no contract."""

    def __init__(self, table: Table, options: ReadOptions, expiry: Any) -> None:
        self.table, self.chunks = table, table.chunks()
        if (sample := next(self.chunks, None)) is None:
            raise InputError(f"{table.name} has a header but no contracts")
        self.sample, self.expiry = sample, expiry
        # What the titles and the headings of blocks have said so far.
        self.facts = title_facts(
            table.titles, Notation(None, options.decimal or ".", options.day_first)
        )
        given = {*self.facts, *(["expiry"] if expiry is not None else [])}
        self.layout = find_layout(table, sample, options, given)
        self.notation = self._learn(options)
        self.venue = next(
            filter(None, map(vendors.VENUE_OF_HEADER.get, map(plain_name, table.header))), "US"
        )
        self.skipped: list[str] = []

    @property
    def heads_expiries(self) -> bool:
        given = {"expiry", "days", "symbol"} & set(self.layout.sides[0].fields)
        return "expiry" in self.facts and self.expiry is None and not given

    def pages(self) -> Iterator[Page]:
        sides = self.layout.sides
        names = dict.fromkeys(name for side in sides for name in side.kept)
        for chunk in chain([self.sample], self.chunks):
            read = [self._read(chunk, side) for side in sides]
            quotes, places = [], []
            for place, number in enumerate(chunk.numbers):
                if self._is_heading(chunk, place, read[0][0]):
                    continue
                for side, (values, faults) in zip(sides, read, strict=True):
                    own = {name: x[place] for name, x in values.items() if x[place] is not None}
                    quotes.append(self._quote(number, own, faults.get(place, {}), side))
                    quotes[-1].fault = chunk.faults.get(place) or quotes[-1].fault
                places.append(place)
            yield Page(quotes, {name: self._kept(chunk, name, places) for name in names})

    def _learn(self, options: ReadOptions) -> QuoteNotation:
        def cells(*names: str) -> list[Any]:
            columns = {side.fields.get(name) for side in self.layout.sides for name in names}
            return [x for column in columns if column for x in self.sample.columns[column]]

        numbers, dates = cells("strike", "bid", "ask", "price", "spot"), cells("expiry", "date")
        found = QuoteNotation.learn(numbers, dates, self.table.delimiter, None, options)
        fields = self.layout.sides[0].fields
        if found.day_first is not None or not {"symbol", "expiry"} <= set(fields):
            return found
        # The symbols may show whether the day comes first.
        symbols = [read_symbol(str(x).strip()) for x in self.sample.columns[fields["symbol"]]]
        agreeing = []
        for each in (replace(found, day_first=first) for first in (True, False)):
            expiries = each.column("years_or_moment", self.sample.columns[fields["expiry"]])[0]
            if not any(
                _conflicts(x, s.expiry) for x, s in zip(expiries, symbols, strict=True) if s
            ):
                agreeing.append(each)
        return agreeing[0] if len(agreeing) == 1 else found

    def _read(self, chunk: Chunk, side: Side) -> tuple[dict[str, list[Any]], dict[int, Any]]:
        """The values of each field, and by row and field the fault of each bad cell."""
        values: dict[str, list[Any]] = {}
        faults: dict[int, dict[str, str]] = {}
        for name, column in side.fields.items():
            cells = chunk.columns[column]
            values[name], remedies = self.notation.field(READERS[name], column, cells)
            for place, remedy in remedies.items():
                faults.setdefault(place, {})[name] = remedy
        if "right" in side.fields:
            written = chunk.columns[side.fields["right"]]
            values["venue"] = [vendors.VENUE_OF_RIGHT.get(str(cell).strip()) for cell in written]
        return values, faults

    def _is_heading(self, chunk: Chunk, place: int, values: dict[str, list[Any]]) -> bool:
        """Whether a row is a repeated header, or a lone cell such as a title or a footer."""
        if any(values[x][place] is not None for x in ("strike", "ask", "price") if x in values):
            return False
        cells = [cells[place] for cells in chunk.columns.values()]
        filled = [str(cell).strip() for cell in cells if not is_blank(cell)]
        if sum(map(is_field, filled)) > 2:
            pairs = zip(map(plain_name, cells), self.table.header, strict=True)
            if not all(plain_name(column).startswith(cell) for cell, column in pairs):
                raise InputError(
                    f"{self.table.name}: row {chunk.numbers[place]} starts a table with other "
                    "columns: put it in a file of its own"
                )
            return True
        in_sheet = self.table.frame is None and not self.table.is_json
        if len(filled) != 1 or not in_sheet or read_symbol(filled[0]) or place in chunk.faults:
            return False
        if facts := block_facts(filled[0], self.notation):
            self.facts |= facts
        elif is_remark := bool(_REMARK.fullmatch(filled[0])):
            self.skipped.append(f"{chunk.numbers[place]} ({filled[0][:40]})")
        return bool(facts) or is_remark

    def _kept(self, chunk: Chunk, name: str, places: list[int]) -> list[Any]:
        blank = [None] * len(chunk.numbers)
        sides = [chunk.columns.get(side.kept.get(name, ""), blank) for side in self.layout.sides]
        return [cells[place] for place in places for cells in sides]

    def _quote(self, row: int, own: dict[str, Any], faults: dict[str, str], side: Side) -> Quote:
        symbol = read_symbol(own.get("symbol", ""))
        if symbol:
            faults = _with_symbol(own, faults, symbol)
        elif own.get("right") == "other" or _is_not_an_option(own, faults):
            return Quote(
                row, own.get("symbol", ""), underlying=own.get("underlying", ""), is_option=False
            )
        # What is said of many rows serves only where no column has the field.
        wider = {"expiry": self.expiry} if self.expiry is not None else {}
        columns = {"expiry" if name == "days" else name for name in side.fields}
        wider |= {name: x for name, x in self.facts.items() if name not in (*columns, *wider)}
        own = {"venue": self.venue, "right": side.right} | wider | own
        quote = Quote(row, **{name: own[name] for name in own.keys() & Quote.__slots__})
        self._complete(quote, own, side)
        quote.unread = {name: faults[name] for name in REPLACEABLE if name in faults} or None
        quote.fault = next((x for name, x in faults.items() if name not in REPLACEABLE), None)
        for name in ("right", "strike", "expiry"):
            if getattr(quote, name) is None:
                flag = ": give --expiry DATE" if name == "expiry" else ""
                quote.fault = quote.fault or f"{name} is missing{flag}"
        return quote

    def _complete(self, quote: Quote, own: dict[str, Any], side: Side) -> None:
        """The fields that a file may give in a roundabout way."""
        venue = vendors.VENUES[quote.venue]
        if "price" in own:
            quote.bid = quote.ask = own["price"]
        if quote.expiry is None:
            quote.expiry = own.get("days")
        if "spot_bid" in own and "spot_ask" in own:
            quote.spot = (own["spot_bid"] + own["spot_ask"]) / 2
        quote.spot = own.get("forward", quote.spot)
        quote.spot_is_forward = "forward" in own or (
            venue.forward_header is not None
            and plain_name(side.fields.get("spot")) == venue.forward_header
        )
        if quote.date and not venue.always_open:
            quote.date = date_if_midnight(quote.date)
        if quote.date and self.layout.time_of_day and not has_time(quote.date):
            quote.date = datetime.combine(quote.date, self.layout.time_of_day)
        name = underlying_of(quote.root, quote.underlying, quote.venue)
        quote.underlying = name or own.get("security", "")


def underlying_of(root: str, named: str, venue: str) -> str:
    """An adjusted root is an underlying of its own, whatever the file names."""
    if venue == "US" and is_adjusted(root):
        return root
    return ticker(named) or vendors.INDEX_OF_ROOT.get(root, root)


def is_adjusted(root: str) -> bool:
    """After a split or a merger, the OCC adds a digit to the root of the old contracts."""
    return root[-1:].isdigit() and root[:-1].isalpha()


def _with_symbol(own: dict[str, Any], faults: dict[str, str], symbol: Symbol) -> dict[str, str]:
    """Fill in `own` from the symbol, and return the faults that are left or that it shows up."""
    coded = {"right": symbol.right, "strike": symbol.strike, "expiry": symbol.expiry}
    faults = {name: fault for name, fault in faults.items() if name not in coded}
    own |= {name: value for name, value in coded.items() if name not in own}
    own |= {"root": symbol.root, "venue": symbol.venue}
    if 1000 in (round(own["strike"] / symbol.strike, 6), round(symbol.strike / own["strike"], 6)):
        own |= {"strike": min(own["strike"], symbol.strike), "strike_is_certain": True}
        del coded["strike"]
    own.setdefault("strike_is_certain", symbol.strike_is_certain)
    for name, value in coded.items():
        if _conflicts(own[name], value):
            faults[name] = f"{name} is {own[name]}, but the symbol {own['symbol']} says {value}"
    return faults


def _conflicts(given: Any, coded: Any) -> bool:
    if not isinstance(coded, date):
        return given != coded and not (isinstance(coded, float) and abs(given / coded - 1) < 1e-6)
    # Old symbols have the Saturday after the last day of trading.
    return isinstance(given, date) and abs(given.toordinal() - coded.toordinal()) > 3


def _is_not_an_option(own: dict[str, Any], faults: dict[str, str]) -> bool:
    if own.keys() & {"right", "strike"} or faults.keys() & {"right", "strike"}:
        return False
    return bool(vendors.NOT_OPTIONS.fullmatch(own.get("symbol", "").lower()))
