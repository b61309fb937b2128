"""Work out which column holds each field, by its header and by what its cells look like."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.cells import Notation, is_blank, is_dash, is_number
from jaxtree.io.column import Column
from jaxtree.io.sheets import plain_name, without_count
from jaxtree.io.tables import Chunk, Table
from jaxtree.reading.fields import FIELDS, SYNONYMS, TERMS, WORDS
from jaxtree.reading.headers import Rank, fields_named, is_vague
from jaxtree.reading.rules import POSITIONS, Rules
from jaxtree.reading.symbols import read_symbol
from jaxtree.reading.words import SHARING, field_of_all

# So many filled cells show what a column holds, where its header does not.
TELLING_CELLS = 200

# What a contract's symbol spells out.
CODED = ("right", "strike", "expiry")


@dataclass
class Columns:
    """Where each field is. Only JSON, whose records may spell it differently, has it in several."""

    of: dict[str, list[str]] = field(default_factory=dict)
    words: dict[str, str | None] = field(default_factory=dict)  # each with the field that it names
    passed_over: dict[str, str] = field(default_factory=dict)  # each with a field found elsewhere
    guessed: dict[str, str] = field(default_factory=dict)  # the fields that no sure header gave
    set_aside: frozenset[str] = frozenset()  # fields that the user does not want read
    spells_terms: bool = False  # whether some symbol gives a right, a strike and an expiry

    def __contains__(self, name: str) -> bool:
        return name in self.of or name in self.words.values()

    def first(self, name: str) -> str | None:
        return self.of[name][0] if name in self.of else None

    def used(self) -> set[str]:
        return {*self.words, *(column for each in self.of.values() for column in each)}

    def lacks(self, name: str) -> bool:
        """Whether it has no column, and none that could stand in for one."""
        is_coded = name in CODED and self.spells_terms
        return not (name in self or is_coded or (name == "expiry" and "days" in self))


class _Choice(NamedTuple):
    """The least of these gives a field."""

    is_unlikely: bool  # by its cells
    rank: Rank
    column: str


def named_columns(table: Table, given: Mapping[str, str] | None, rules: Rules) -> dict[str, str]:
    """The column that the user has named for each field. An empty name sets the field aside."""
    found = {}
    for written, wanted in (given or {}).items():
        if (name := SYNONYMS.get(written, written)) not in rules.fields:
            known = ", ".join(name for name in FIELDS if name in rules.fields)
            raise InputError(f"--column has the field '{written}': choose from {known}")
        alike = [column for column in table.header if plain_name(column) == plain_name(wanted)]
        if wanted and wanted not in table.header and len(alike) != 1:
            raise table.refusal(f"has no column '{wanted}'", f"mend --column {written}={wanted}")
        found[name] = wanted if not wanted or wanted in table.header else alike[0]
    return found


def filled_cells(cells: Column, most: int = TELLING_CELLS) -> Iterator[Any]:
    """The first so many."""
    return islice(_without_blanks(cells[cells.is_filled]), most)


def different_cells(cells: Column) -> Iterator[Any]:
    """Of those that are filled."""
    return _without_blanks(cells.distinct())


def _without_blanks(cells: Iterable[Any]) -> Iterator[Any]:
    return (cell for cell in cells if not (is_blank(cell) or is_dash(cell)))


class ColumnFinder:
    """`named` has the user's own choices, and `given` the fields that flags or titles give."""

    def __init__(
        self,
        table: Table,
        sample: Chunk,
        rules: Rules,
        named: Mapping[str, str],
        given: Collection[str],
    ) -> None:
        self.table, self.sample, self.rules = table, sample, rules
        self.named, self.given = named, given

    def find(self, names: Mapping[str, str], may_repeat: bool = False) -> Columns:
        """Among the columns of `names`, which has the header that each is to be known by."""
        found = Columns(set_aside=frozenset(x for x, column in self.named.items() if not column))
        for name, column in self.named.items():
            if column and FIELDS[name].reader == WORDS:
                found.words[column] = name
            elif column:
                self._give(found, name, [column])
        free = {column: x for column, x in names.items() if column not in self.named.values()}
        choices = self._choices(free)
        self._take_words(found, choices, free)
        # A loose header counts only once every sure one has been seen.
        for name in sorted(choices, key=lambda x: (x != "symbol", choices[x][0].rank.is_loose)):
            if FIELDS[name].reader != WORDS:
                self._take(found, name, choices[name], may_repeat)
        self._take_by_cells(found, [column for column in free if column not in found.used()])
        self._drop_false_underlying(found)
        return found

    def _choices(self, names: Mapping[str, str]) -> dict[str, list[_Choice]]:
        found = defaultdict(list)
        for column, header in names.items():
            ranks = fields_named(header, self.rules)
            for name, rank in ranks.items():
                is_in_doubt = rank.is_loose or len(ranks) > 1 or is_vague(header)
                if self._suits(name, column, rank, is_in_doubt):
                    found[name].append(_Choice(self._is_unlikely(name, column), rank, column))
        return {name: sorted(each, key=lambda x: x[:2]) for name, each in found.items()}

    def _suits(self, name: str, column: str, rank: Rank, is_in_doubt: bool) -> bool:
        reader, cells = FIELDS[name].reader, list(filled_cells(self.sample.columns[column]))
        are_numbers = bool(cells) and all(map(is_number, cells))
        if name in SHARING:  # BS may head the prices of Black and Scholes
            are_codes = all(Notation().text(cell).lstrip("+-") in "012" for cell in cells)
            return rank.place == 0 or not are_numbers or are_codes
        if not is_in_doubt or reader == WORDS:
            return True
        if name == "symbol":
            return self._has_contracts(column) if rank.is_loose else not are_numbers
        if name == "underlying":  # some exchanges' tickers are whole numbers
            are_prices = are_numbers and any("." in Notation().text(cell) for cell in cells)
            return not are_prices and not self._has_contracts(column)
        if name == "time_of_day":
            return bool(cells) and all(":" in str(x) for x in cells) and self._reads(reader, cells)
        if {"spot", "mark"} <= fields_named(column, POSITIONS).keys() and not self.rules.of_vendor:
            return self._is_near_strikes(column) == (name == "spot")
        if name == "spot" and "underlying" in fields_named(column, self.rules):
            return are_numbers and not self._suits("underlying", column, rank, True)
        return not cells or reader in ("when", "stamp", "text") or self._reads(reader, cells, any)

    def _is_near_strikes(self, column: str) -> bool:
        columns = self.sample.columns
        strikes = next((x for x in columns if "strike" in fields_named(x, self.rules)), None)
        if strikes is None:
            return False
        price, strike = (
            Notation(".").column("number", columns[x]).values for x in (column, strikes)
        )
        both = price.is_true & strike.is_true
        return bool(both.any() and np.median(price.numbers[both] / strike.numbers[both]) > 0.5)

    def _reads(self, reader: str, cells: list[Any], enough: Any = all) -> bool:
        return enough(value is not None for value in Notation(".").column(reader, cells).values)

    def _is_unlikely(self, name: str, column: str) -> bool:
        """A column that is empty, as some vendors' trade dates are, gives way to any other."""
        if name == "symbol":
            return not self._has_contracts(column)
        is_empty = not list(filled_cells(self.sample.columns[column], 1))
        return is_empty and (self.rules.of_vendor or name not in TERMS)

    def _has_contracts(self, column: str, most: int | None = None) -> bool:
        own = self.sample.columns[column]
        cells = filled_cells(own, most) if most else different_cells(own[own.is_label])
        return any(isinstance(cell, str) and read_symbol(cell) for cell in cells)

    def _take_words(
        self, found: Columns, choices: dict[str, list[_Choice]], names: Mapping[str, str]
    ) -> None:
        """Every such column is read, the surest first, since each cell may be of another field."""
        for name, each in choices.items():
            if FIELDS[name].reader != WORDS:
                continue
            for choice in each:
                if name in self.named:
                    found.passed_over[choice.column] = name
                elif not is_vague(names[choice.column]):
                    found.words[choice.column] = name
        for column, header in names.items():
            cells = self.sample.columns[column]
            if is_vague(header) and not any(map(is_number, filled_cells(cells))):
                listed = (x for x in fields_named(header, self.rules) if x in SHARING)
                home = field_of_all(cells) or next(listed, None)
                if home not in self.named:
                    found.words[column] = home

    def _take(self, found: Columns, name: str, choices: list[_Choice], may_repeat: bool) -> None:
        best = choices[0]
        is_given = name in self.given or not found.lacks(name)
        is_beaten = name in self.given and name in self.rules.flag_beats
        is_needless = best.rank.is_loose and is_given and name != "symbol"
        # A loose header that is passed over may well be of something else, and is reported.
        found.passed_over |= {x.column: name for x in choices if not x.rank.is_loose}
        if name in self.named or is_beaten or is_needless:
            return
        tied = [choice.column for choice in choices if choice[:2] == best[:2]]
        is_repeated = len({plain_name(without_count(column)) for column in tied}) < len(tied)
        if is_repeated and not (self.table.is_json or may_repeat):
            raise InputError(
                f"{self.table.name}: the columns {tied} could each be {name}: choose one with "
                f"--column {name}=HEADER"
            )
        are_spellings = self.table.is_json and name in TERMS and not self.rules.of_vendor
        others = [x.column for x in choices[1:] if are_spellings and not x.rank.is_loose]
        self._give(found, name, [best.column, *others])
        if best.rank.is_loose:
            found.guessed[name] = best.column

    def _give(self, found: Columns, name: str, columns: list[str]) -> None:
        found.of[name] = columns
        if name == "symbol":
            cells = different_cells(self.sample.columns[columns[0]])
            symbols = (read_symbol(str(cell)) for cell in cells)
            found.spells_terms = any(symbol and symbol.expiry for symbol in symbols)

    def _take_by_cells(self, found: Columns, unused: list[str]) -> None:
        """Symbols and rights are plain enough under any header, if they are needed."""
        open_terms = [name for name in CODED if name not in found and name not in self.given]
        may_find = "symbol" in self.rules.fields and "symbol" not in self.named
        for column in unused if may_find and any(map(found.lacks, open_terms)) else ():
            if self._has_contracts(column, TELLING_CELLS):
                self._give(found, "symbol", [column])
                found.guessed["symbol"] = column
                break
        if "right" in open_terms and found.lacks("right") and "right" not in self.named:
            for column in unused:
                if field_of_all(self.sample.columns[column]) == "right":
                    found.words[column], found.guessed["right"] = "right", column
                    return

    def _drop_false_underlying(self, found: Columns) -> None:
        """The column of symbols has tickers throughout only in a chain, where they repeat."""
        column = found.first("underlying")
        if column is None or column != found.first("symbol"):
            return
        cells = self.sample.columns[column]
        filled = cells.holds(lambda cell: not (is_blank(cell) or is_dash(cell))).sum()
        if not self.rules.of_vendor or 2 * len(list(different_cells(cells))) > filled:
            del found.of["underlying"]
