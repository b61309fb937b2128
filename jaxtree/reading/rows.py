"""Read the cells of a chunk into the values of fields, column by column."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxtree.io.cells import Notation, is_blank, is_dash
from jaxtree.io.column import Column, alike, combined
from jaxtree.io.sheets import plain_name
from jaxtree.io.tables import Chunk
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.columns import TELLING_CELLS, Columns
from jaxtree.reading.fields import FIELDS, PRICES, TERMS
from jaxtree.reading.mistakes import mistakes_in
from jaxtree.reading.rules import Rules
from jaxtree.reading.symbols import read_symbols
from jaxtree.reading.venues import VENUE_OF_RIGHT
from jaxtree.reading.words import (
    DIGITS_UNDER,
    OTHER_PRODUCT,
    Meaning,
    as_word,
    both_kinds,
    meaning_of,
)

# A date in a column may be this many days from its symbol's, as a Saturday is from a Thursday.
MOST_DAYS_APART = 3

_IN_FIGURES = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})\b")
_OF_NUMBERS = ("number", "fraction", "rate", "price", "level", "when", "days")


class Values(dict[str, Column]):
    """Each field's value on each row, or None. A field that is asked for gets a blank column."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def __missing__(self, name: str) -> Column:
        return self.setdefault(name, Column.repeated(None, self.count))

    def any_true(self, *names: str) -> np.ndarray:
        """The rows on which any of the fields is neither blank, zero nor empty."""
        return np.any([self[name].is_true for name in names], 0)


class Unknown(NamedTuple):
    """A word that is not known."""

    word: str
    column: str


@dataclass
class Rows:
    """Times are still as they were written, since a row's clock depends on its venue."""

    values: Values
    unknown: Values  # for each field, any `Unknown` that a row has in its place
    faults: dict[int, dict[str, str]] = field(default_factory=dict)  # by row and by field
    doubts: dict[int, list[str]] = field(default_factory=dict)

    def fail(self, row: int, name: str, fault: str) -> None:
        self.faults.setdefault(row, {}).setdefault(name, fault)

    def forgive(self, *names: str, where: np.ndarray | None = None) -> None:
        """Bad cells of fields that rows turn out not to need."""
        for row, faults in self.faults.items():
            for name in names if where is None or where[row] else ():
                faults.pop(name, None)

    def faults_of(self, name: str) -> Column:
        found = Column.repeated(None, self.values.count)
        for row, faults in self.faults.items():
            found[row] = faults.get(name)
        return found

    def doubt(self, row: int, text: str) -> None:
        self.doubts.setdefault(row, []).append(text)


def learn_notation(
    given: Notation, sample: Chunk, sides: Sequence[Columns], delimiter: str | None
) -> Notation:
    """From every column that is read, and for the order of dates, from the symbols too."""

    def cells(*readers: str) -> list[Any]:
        fields = (pair for side in sides for pair in side.of.items())
        columns = {each[0] for name, each in fields if FIELDS[name].reader in readers}
        return [cell for column in columns for cell in sample.columns[column].labels.cells]

    found = given.learnt(cells(*_OF_NUMBERS), cells("when", "stamp"), delimiter)
    if found.day_first is None:  # columns that are not read may show it too
        others = [cell for column in sample.columns.values() for cell in column[:TELLING_CELLS]]
        dates = [cell for cell in others if type(cell) is str and _IN_FIGURES.match(cell)]
        found = replace(found, day_first=given.learnt((), dates, delimiter).day_first)
    symbols, expiries = sides[0].first("symbol"), sides[0].first("expiry")
    if found.day_first is not None or not (symbols and expiries):
        return found
    either = [replace(found, day_first=first) for first in (True, False)]
    written = [notation.column("when", sample.columns[expiries]).values for notation in either]
    if written[0] == written[1]:
        return found
    texts = sample.columns[symbols].mapped(str)
    coded = read_symbols(texts, texts.is_filled).series.attribute("expiry")
    agreeing = [
        notation
        for notation, dates in zip(either, written, strict=True)
        if not combined(days_apart, dates, coded).holds(lambda days: days > MOST_DAYS_APART).any()
    ]
    return agreeing[0] if len(agreeing) == 1 else found


def days_apart(one: Any, other: Any) -> int | None:
    """None unless both are dates."""
    if hasattr(one, "toordinal") and hasattr(other, "toordinal"):
        return abs(one.toordinal() - other.toordinal())
    return None


@dataclass
class RowReader:
    columns: Columns
    rules: Rules
    notation: Notation
    assumed: Assumptions
    model: str | None = None  # of the rows that give none

    def __post_init__(self) -> None:
        for name, column in self.columns.guessed.items():
            self.assumed.add(f"'{column}' is the {name.replace('_', ' ')}", f"--column {name}=")

    def read(self, chunk: Chunk) -> Rows:
        rows = Rows(Values(len(chunk.numbers)), Values(len(chunk.numbers)))
        for column, home in self.columns.words.items():
            self._read_words(rows, column, home, chunk.columns[column])
        for name, columns in self.columns.of.items():
            self._read_field(rows, name, columns[0], _merged(chunk, columns))
        self._doubt_short_rows(rows, chunk)
        return rows

    def _read_field(self, rows: Rows, name: str, header: str, cells: Column) -> None:
        reader = FIELDS[name].reader
        # NA and NAN are tickers too.
        dashes = (self.rules.dashes_are_blank and reader != "text") or name in PRICES
        rows.values[name], faults = self.notation.field(reader, header, cells, dashes)
        for row, fault in faults.items():
            rows.fail(row, name, fault)
        for row, mistake in mistakes_in(name, header, rows.values[name], cells):
            if name == "vol" and (rows.values["model"][row] or self.model) == "normal":
                continue  # it is money
            if mistake.is_refused:
                rows.fail(row, name, mistake.message)
            else:
                rows.doubt(row, mistake.message)

    def _read_words(self, rows: Rows, column: str, home: str | None, cells: Column) -> None:
        """Each different cell is looked up once, and then given to all its rows."""
        found = alike(cells)
        for cell, own in zip(cells[found.firsts], found.members(), strict=True):
            may_be_dash = self.rules.dashes_are_blank or home not in TERMS
            if is_blank(cell) or (is_dash(cell) and may_be_dash):
                continue
            word = as_word(cell)
            meaning = self._meaning(column, word, home)
            if meaning and OTHER_PRODUCT in meaning and home != "asset_class":
                self._keep_other_product(rows, Unknown(word, column), own)
            if meaning is None or OTHER_PRODUCT in meaning:
                self._keep_unknown(rows, Unknown(word, column), home, own)
                continue
            for name in (meaning.keys() & self.rules.fields) - self.columns.set_aside:
                _give(rows, own, name, meaning[name], column)
            if word in VENUE_OF_RIGHT:
                rows.values["venue"][own] = VENUE_OF_RIGHT[word]

    def _meaning(self, column: str, word: str, home: str | None) -> Meaning | None:
        if right := DIGITS_UNDER.get(plain_name(column), {}).get(word):
            self.assumed.add(f"under '{column}', 1 is a call and 0 a put")
            return {"right": right}
        return meaning_of(word, home)

    def _keep_other_product(self, rows: Rows, unknown: Unknown, own: np.ndarray) -> None:
        if "product" not in self.columns.set_aside:
            rows.unknown[OTHER_PRODUCT][own] = unknown

    def _keep_unknown(
        self, rows: Rows, unknown: Unknown, home: str | None, own: np.ndarray
    ) -> None:
        if home is None:
            self.assumed.add(f"the words under '{unknown.column}' that are not known are labels")
        elif home in self.rules.fields:
            kept = rows.unknown[home]
            kept[own[~kept[own].is_filled]] = unknown

    def _doubt_short_rows(self, rows: Rows, chunk: Chunk) -> None:
        """A row that ends early may have been cut, and would then take defaults in silence."""
        if not chunk.lengths:
            return
        header, terms = list(chunk.columns), self._columns_of([*TERMS, "side", "multiplier"])
        for row, length in chunk.lengths.items():
            if cut := [column for column in header[length:] if column in terms]:
                rows.doubt(row, f"the row ends before '{cut[0]}': add the cell, even if blank")

    def _columns_of(self, names: Collection[str]) -> set[str]:
        worded = {column for column, home in self.columns.words.items() if home in names}
        return worded | {each[0] for name, each in self.columns.of.items() if name in names}


def _merged(chunk: Chunk, columns: list[str]) -> Column:
    cells = chunk.columns[columns[0]].copy()
    for other in columns[1:]:
        cells.put(chunk.columns[other], ~cells.is_filled | cells.holds(is_blank, cells.is_label))
    return cells


def _give(rows: Rows, places: np.ndarray, name: str, value: str, column: str) -> None:
    """The surest column was read first, and its word stands."""
    values = rows.values[name]
    is_said = values[places].is_filled
    values[places[~is_said]] = value
    if not len(said := places[is_said]):
        return
    if name == "asset_class":
        values[said] = values[said].mapped(lambda earlier: both_kinds(earlier, value))
    elif value != "vanilla":
        for row in said[~values[said].among(value)].tolist():
            rows.doubt(row, f"{name} is {values[row]}, though '{column}' says {value}: mend one")
