"""Turn the rows of a chain into quotes, with what the file itself says of each."""

import re
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.core.clock import Moment, date_if_midnight, has_time
from jaxtree.core.zones import time_and_zone
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.column import Column, combined, joined, marked
from jaxtree.io.dates import When
from jaxtree.io.sheets import has_figure, plain_name
from jaxtree.io.tables import Chunk, Table
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.chains.sides import Side, fields_of, find_layout, is_field, split_header
from jaxtree.reading.chains.stamps import are_in_utc, column_with_zone
from jaxtree.reading.columns import named_columns
from jaxtree.reading.conventions import expiries_of
from jaxtree.reading.headers import PARENT
from jaxtree.reading.instruments import OPTIONS, InstrumentReader, settle_series
from jaxtree.reading.rows import RowReader, Rows, Values, learn_notation
from jaxtree.reading.rules import CHAIN
from jaxtree.reading.symbols import is_ticker, read_symbol, ticker
from jaxtree.reading.titles import block_facts, title_facts
from jaxtree.reading.units import UnitOptions, Units
from jaxtree.reading.venues import US, VENUE_OF_HEADER, VENUE_OF_RIGHT, VENUES
from jaxtree.reading.words import ON_FUTURES, OPTION, STOCK

# Words, as opposed to a row that was not split into its cells.
_REMARK = re.compile(r"(?=.*[^\W\d]{2})(?=.* )[^,;|]*([,;|] [^,;|]*)*")

# The user may give these in place of a cell that cannot be read.
REPLACEABLE = ("spot", "date")

_MOST_YEARS = 10
_KNOWN_WORDS = {
    "product": ("vanilla",),
    "right": ("call", "put"),
    "exercise": ("american", "european"),
}


class Quotes(NamedTuple):
    """Each field has an entry for each contract. In an array of floats, NaN is a blank."""

    row: np.ndarray
    kind: Column
    symbol: Column
    underlying: Column
    venue: Column
    series: Column
    right: Column
    strike: np.ndarray
    expiry: Column  # see `expiries_of`
    bid: np.ndarray
    ask: np.ndarray
    spot: np.ndarray
    date: Column
    exercise: Column
    rate: np.ndarray
    div_yield: np.ndarray
    spot_is_forward: np.ndarray
    in_coin: np.ndarray
    fault: Column
    doubt: Column
    spot_fault: Column  # why it is blank
    date_fault: Column

    @property
    def is_option(self) -> np.ndarray:
        return self.kind.among(*OPTIONS)

    @property
    def needs_clock(self) -> np.ndarray:
        return self.expiry.holds(lambda expiry: expiry.needs_clock, self.expiry.is_label)

    def take(self, rows: np.ndarray) -> "Quotes":
        return Quotes._make(column[rows] for column in self)


class Page(NamedTuple):
    """Some quotes of one table, and the vendor's own columns for each."""

    quotes: Quotes
    columns: dict[str, Column]


class Given(NamedTuple):
    """What the user has said that bears on how a chain is read."""

    notation: Notation
    columns: Mapping[str, str] | None
    fields: Collection[str]  # that flags give
    expiry: When | None
    spots: Mapping[str, float]  # by underlying, and under "" for any
    units: UnitOptions


class QuoteReader:
    """Reads one table."""

    def __init__(self, table: Table, given: Given, assumed: Assumptions) -> None:
        self.table, self.given, self.assumed = table, given, assumed
        if not len((sample := table.sample()).numbers):
            raise InputError(f"{table.name} has a header but no contracts")
        # What the titles and the headings of blocks have said so far.
        self.facts = title_facts(table.titles, given.notation)
        named = named_columns(table, given.columns, CHAIN)
        known = {*given.fields, *self.facts, *self._first_heading(sample)}
        self.layout = find_layout(table, sample, named, known)
        for doubt in self.layout.doubts:
            table.warn(doubt)
        sides = [side.columns for side in self.layout.sides]
        self.notation = learn_notation(given.notation, sample, sides, table.delimiter)
        self.venue = _venue_of(table.header)
        self.stamps_are_utc = "date" not in named and self._settle_zone(sample)
        for side in sides:  # it has served to settle the zone, and is slow to read
            side.of.pop("last_trade", None)
        self.readers = [
            InstrumentReader(RowReader(side, CHAIN, self.notation, assumed), known, self.venue)
            for side in sides
        ]
        self.units: Units | None = None
        self.skipped: list[str] = []  # the lines that held no contract

    def pages(self) -> Iterator[Page]:
        sides = self.layout.sides
        names = dict.fromkeys(name for side in sides for name in side.kept)
        for chunk in self.table.chunks():
            read = [reader.read(chunk) for reader in self.readers]
            is_contract, facts = self._headings(chunk, read[0].values)
            for side, rows in zip(sides, read, strict=True):
                self._fill_in(rows, side, facts, is_contract)
            self._apply_units([rows.values for rows in read])
            # A call is followed by the put that lies beside it.
            starts = len(is_contract) * np.arange(len(sides))
            order = (np.flatnonzero(is_contract)[:, None] + starts).ravel()
            by_side = [self._quotes(chunk, rows) for rows in read]
            quotes = Quotes._make(joined(each)[order] for each in zip(*by_side, strict=True))
            yield Page(quotes, {name: self._kept(chunk, name)[order] for name in names})

    def _first_heading(self, sample: Chunk) -> dict[str, Any]:
        filled = [str(x[0]).strip() for x in sample.columns.values() if not is_blank(x[0])]
        return block_facts(filled[0], self.given.notation) if len(filled) == 1 else {}

    def _settle_zone(self, sample: Chunk) -> bool:
        """Take any column that has the stamps with their zone. Return whether they are in UTC."""
        first = self.layout.sides[0].columns
        if exact := column_with_zone(sample, first, self.notation):
            for side in self.layout.sides:
                side.columns.of["date"] = [exact]
            return False
        zone = time_and_zone(VENUES[self.venue].expiry_time)[1]
        if in_utc := are_in_utc(sample, first, self.notation, zone):
            self.assumed.add("the stamps are in UTC, as the last trades show", "--as-of")
        return in_utc

    def _headings(self, chunk: Chunk, values: Values) -> tuple[np.ndarray, Column]:
        """Which rows are contracts, and for each row the facts that stand above it."""
        is_contract = np.any([values[name].is_filled for name in ("strike", "ask", "mark")], 0)
        facts = Column.repeated(self.facts, values.count)
        for place in np.flatnonzero(~is_contract).tolist():
            above = self.facts
            is_contract[place] = not self._is_heading(chunk, place)
            if self.facts is not above:
                facts[place:] = self.facts
        return is_contract, facts

    def _is_heading(self, chunk: Chunk, place: int) -> bool:
        """Whether a row is a repeated header, or a lone cell such as a title or a footer."""
        cells = {name: x[place] for name, x in chunk.columns.items() if not is_blank(x[place])}
        filled = [str(x).strip() for name, x in cells.items() if not name.startswith(PARENT)]
        if place in chunk.faults:
            return False
        if sum(map(is_field, filled)) > 2 and not has_figure(filled):
            return all(plain_name(name).startswith(plain_name(x)) for name, x in cells.items())
        if not filled or self.table.frame is not None or any(map(read_symbol, filled)):
            return False
        if not has_figure(filled[1:]) and (facts := block_facts(filled[0], self.notation)):
            is_heading = len(filled) == 1 or not self._is_read(cells)
            self.facts = self.facts | facts if is_heading else self.facts
            return is_heading
        if len(filled) > 1:
            return False
        if is_remark := not self.table.is_json and bool(_REMARK.fullmatch(filled[0])):
            self.skipped.append(f"{chunk.numbers[place]} ({filled[0][:40]})")
        return is_remark

    def _is_read(self, cells: Collection[str]) -> bool:
        """Whether any but the first is a column of a field, and so more than a note."""
        return any(side.columns.used() & set(list(cells)[1:]) for side in self.layout.sides)

    def _fill_in(self, rows: Rows, side: Side, facts: Column, is_contract: np.ndarray) -> None:
        """What is said of many rows serves only where no column has the field."""
        values, columns = rows.values, side.columns
        values["right"].fill(side.right, is_contract)
        kinds = values["asset_class"]
        is_bare = ~(
            values.any_true("right", "strike", "expiry") | marked(rows.faults, values.count)
        )
        kinds.fill(STOCK, values["symbol"].holds(is_ticker, is_bare))
        kinds.fill(OPTION)
        is_option = is_contract & kinds.among(*OPTIONS)
        has_expiry = "days" in columns or self.given.expiry is not None
        for name in self.facts:
            if not (name in columns or (name == "expiry" and has_expiry)):
                self._take_fact(values, name, facts, is_option & ~values[name].is_true)
        faults = rows.faults_of("expiry")
        lacks_year = combined(_heading_has_year, facts, faults, where=is_option & faults.is_filled)
        self._take_fact(values, "expiry", facts, lacks_year.is_true)
        rows.forgive("expiry", where=lacks_year.is_true)
        values["expiry"].fill(self.given.expiry, is_option & ~values["days"].is_filled)

    def _take_fact(self, values: Values, name: str, facts: Column, where: np.ndarray) -> None:
        said = facts.mapped(lambda known: known.get(name), where)
        values[name].put(said.mapped(ticker) if name == "underlying" else said, said.is_filled)
        if name == "underlying":
            settle_series(values)
        if name == "expiry" and said.is_filled.any():
            self.assumed.add("a date above the rows is their expiry", "--expiry")

    def _apply_units(self, sides: list[Values]) -> None:
        if self.units is None:
            both = Values(sum(values.count for values in sides))
            for name in {name for values in sides for name in values}:
                both[name] = Column.joined([values[name] for values in sides])
            spots = both["underlying"].mapped(self.given.spots.get)
            spots.fill(both["spot"], both["spot"].is_true)
            spots.fill(self.given.spots.get(""))
            prices, given = both["ask"].numbers, self.given.units
            self.units = Units.of(both, prices, spots.numbers, given, self.assumed, True)
        for values in sides:
            self.units.apply(values)

    def _quotes(self, chunk: Chunk, rows: Rows) -> Quotes:
        values = rows.values
        kinds, spots, dates = values["asset_class"], values["spot"].numbers, values["date"]
        faults, doubts = _faults(rows), Column.repeated(None, values.count)
        faults[~kinds.among(*OPTIONS)] = None
        for place, fault in chunk.faults.items():
            faults[place] = fault
        for place, texts in rows.doubts.items():
            doubts[place] = "; ".join(texts)
        values["symbol"].fill("")
        times = dates, values["time_of_day"], values["venue"]
        return Quotes(
            row=chunk.numbers,
            kind=kinds,
            symbol=values["symbol"],
            underlying=values["underlying"],
            venue=values["venue"],
            series=values["series"],
            right=values["right"],
            strike=values["strike"].numbers,
            expiry=expiries_of(values),
            bid=values["bid"].numbers,
            ask=values["ask"].numbers,
            spot=np.where(spots > 0, spots, np.nan),
            date=combined(self._stamp, *times, where=dates.is_filled),
            exercise=values["exercise"],
            rate=values["rate"].numbers,
            div_yield=values["div_yield"].numbers,
            spot_is_forward=values["spot_is_forward"].is_true | kinds.among(ON_FUTURES),
            in_coin=values["in_coin"].is_true,
            fault=faults,
            doubt=doubts,
            spot_fault=rows.faults_of("spot"),
            date_fault=rows.faults_of("date"),
        )

    def _stamp(self, stamp: Moment, since_midnight: timedelta | None, at: str) -> Moment:
        venue = VENUES[at]
        if isinstance(stamp, datetime) and self.stamps_are_utc:
            return stamp.replace(tzinfo=UTC)
        if isinstance(stamp, datetime) and stamp.tzinfo and not venue.always_open:
            # Midnight, in its own zone or the exchange's, is how a whole day is stamped.
            local = date_if_midnight(stamp.astimezone(time_and_zone(venue.expiry_time)[1]))
            stamp = date_if_midnight(stamp) if has_time(local) else local
        if has_time(stamp):
            return stamp
        if since_midnight is not None:
            return date_if_midnight(datetime.combine(stamp, time()) + since_midnight)
        named = self.layout.time_of_day
        return datetime.combine(stamp, named) if named else stamp

    def _kept(self, chunk: Chunk, name: str) -> Column:
        """The cells of one side, and then those of the other."""
        blank = Column.repeated(None, len(chunk.numbers))
        own = (side.kept.get(name, "") for side in self.layout.sides)
        return Column.joined([chunk.columns.get(column, blank) for column in own])


def _heading_has_year(facts: dict[str, Any], fault: str) -> bool:
    """Whether the bad cell is the heading's date without its year: Mar 20."""
    if not isinstance(day := facts.get("expiry"), date):
        return False
    pattern = rf"'({day:%b}\w* 0?{day.day}|0?{day.day}[ -]{day:%b}\w*)'"
    return bool(re.search(pattern, fault, re.I))


def _venue_of(header: list[str]) -> str:
    """By a column that only one exchange has, or one that is marked with its word for a right."""
    for column in header:
        first_word = re.split(r"[\W_]", column.lower())[0]
        by_right = VENUE_OF_RIGHT.get(first_word) if split_header(column).right else None
        if venue := VENUE_OF_HEADER.get(plain_name(column)) or (
            "ask" in fields_of(column) and by_right
        ):
            return venue
    return US


def _faults(rows: Rows) -> Column:
    """For each row, the first reason why it cannot be used as an option."""
    values, found = rows.values, Column.repeated(None, rows.values.count)

    def refuse(name: str, is_bad: np.ndarray, message: str) -> None:
        found.fill(values[name].mapped(message.format, is_bad), is_bad)

    for place, faults in rows.faults.items():
        needless = (*REPLACEABLE, *["days"] * (values["expiry"][place] is not None))
        found[place] = next((fault for name, fault in faults.items() if name not in needless), None)
    for name, known in _KNOWN_WORDS.items():
        is_unknown = ~values[name].among(None, *known)
        refuse(name, is_unknown, f"{name} is '{{}}': give {' or '.join(known)}")
    for name in ("right", "strike"):
        found.fill(f"{name} is missing", ~values[name].is_filled)
    has_expiry = values["expiry"].is_filled | values["days"].is_filled
    found.fill("expiry is missing: give --expiry DATE", ~has_expiry)
    refuse(
        "expiry", values["expiry"].numbers > _MOST_YEARS, "expiry is {:g}: give a date, or years"
    )
    refuse("strike", values["strike"].numbers <= 0, "strike is {:g}: give a strike above zero")
    for name in ("bid", "ask"):
        refuse(name, values[name].numbers < 0, f"{name} is {{:g}}: give zero or more")
    return found
