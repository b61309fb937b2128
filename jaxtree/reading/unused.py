"""Speak of the columns that are not read, if they could change a price or fill a gap."""

import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches
from itertools import pairwise

import numpy as np

from jaxtree.io.cells import Notation, is_number
from jaxtree.io.sheets import plain_name, without_count
from jaxtree.io.tables import CHUNK_ROWS, Chunk
from jaxtree.reading.columns import Columns, different_cells, filled_cells
from jaxtree.reading.fields import TERMS
from jaxtree.reading.headers import fields_named, listed_headers
from jaxtree.reading.rules import BOOK, POSITIONS, Rules
from jaxtree.reading.words import field_of_all

# Names that suggest a field, though they are none of its headers.
_SUGGESTIVE = {
    "side": "(trade|position|order)side|^(dir(ection)?|sign|(is)?(short|long))$|orsell|orshort|"
    "^(long|short)(qty|quantity|pos|contracts)",
    "multiplier": "multipl|^ratio$|notional|nominal|^lots$|percontract|contractunit",
    "exercise": "style|^isamerican$|^iseuropean$|^american$|^european$",
    "product": "^product|structure",
    "div_yield": "^dvyd$|^div.*y(ie)?ld|borrow|^repo(rate)?$",
    "dividends": "dividend|^(ex)?divs?(amt|amount|date|cash)?$|^exdate$",
}
_OTHER_TERMS = re.compile(
    "daycount|^dcc$|^deliver(y|able)|settle(ment)?(lag|days|date)|^settlement$|lockout|compounding|"
    "calendar|quanto|notice|barrier|knock|forwardstart|paymentdate|averaging|vesting"
)

_OF_VANILLAS = (
    "product right exercise spot strike expiry days rate div_yield vol exercise_times dividends "
    "proportional_dividends first_exercise dividend_model settlement_lag delivery_lag"
)
_OF_SEVERAL_ASSETS = {"spots", "weights", "vols", "div_yields", "corr", "payoff"}


class UnusedColumns:
    """`given` has the fields that flags give."""

    def __init__(
        self,
        sample: Chunk,
        columns: Columns,
        rules: Rules,
        given: Collection[str],
        among: Iterable[str] | None = None,
    ) -> None:
        self.sample, self.columns, self.rules, self.given = sample, columns, rules, given
        known = columns.used() | columns.passed_over.keys()
        self.unused = [x for x in (sample.columns if among is None else among) if x not in known]

    def doubts(self, may_be_respelt: bool = False) -> Iterator[str]:
        """With `may_be_respelt`, some records may have a field's name right and others wrong."""
        misspelt = {} if self.rules.of_vendor else self._misspelt()
        for column in filter(self._has_a_value, self.unused):
            near = misspelt.get(column)
            if near and (near not in self.columns or may_be_respelt):
                yield f"the column '{column}' is not used: did you mean {near}?"
            elif doubt := self._resemblance(column):
                yield doubt
        yield from self._rivals()

    def of_holdings(self) -> list[str]:
        """Those that say how much is held, which a price for one unit leaves out."""
        named = ((column, fields_named(column, POSITIONS)) for column in self.sample.columns)
        sized = [x for x, fields in named if fields.keys() & {"quantity", "multiplier", "side"}]
        sided = [x for x, cells in self.sample.columns.items() if field_of_all(cells) == "side"]
        return list(dict.fromkeys([*sized, *sided]))

    def flags_for(self, names: Iterable[str]) -> str:
        """The flags that would name the columns of some fields, with our best guess at each."""
        guesses = self.guesses(names := list(names))
        flags = (f"{name}={guesses.get(name, 'HEADER')}" for name in names)
        return " ".join(f"--column {shlex.quote(flag)}" for flag in flags)

    def guesses(self, names: Collection[str], by_cells: bool = False) -> dict[str, str]:
        """By a header that is nearly right, or else by the cells. `by_cells` gives only those."""
        near = {name: column for column, name in self._misspelt().items() if name in names}
        near.pop("right", None)  # a column of rights would have been found by its cells
        free = [x for x in self.unused if x not in near.values() and not fields_named(x, POSITIONS)]
        found = _by_cells(self.sample, free, [name for name in names if name not in near])
        return found if by_cells else found | near

    def _has_a_value(self, column: str) -> bool:
        if len(self.sample.numbers) >= CHUNK_ROWS:  # it may have one further down
            return True
        cells = different_cells(self.sample.columns[column])
        return any(
            cell != [] and str(cell).lower().strip("0.%") not in ("", "false") for cell in cells
        )

    def _resemblance(self, column: str) -> str | None:
        plain = plain_name(without_count(column))
        by_name = (name for name, words in _SUGGESTIVE.items() if re.search(words, plain))
        by_cells = field_of_all(self.sample.columns[column], letters="side" in self.rules.fields)
        if by_cells not in ("side", None):  # a letter such as A or E is more likely a code
            by_cells = field_of_all(self.sample.columns[column], letters=False)
        for name in (by_cells, *by_name):
            if name is None or name == "right" or self._is_settled(name):
                continue
            if name in self.rules.fields:
                flag = shlex.quote(f"{name}={column}")
                remedy = f"give --column {flag} to read it, or --column {name}= if it is none"
                return f"the column '{column}' looks like the {name}, but is not used: {remedy}"
            if name == "dividends":
                return f"the column '{column}' is not used: give --dividend, or --div-yield"
        is_a_term = _OTHER_TERMS.search(plain) or (
            self.rules.of_vendor and plain in ("lower", "upper", "fixings")
        )
        if is_a_term and (self.rules.of_vendor or not fields_named(column, BOOK)):
            flag = "--day-count" if "daycount" in plain else "--column FIELD=HEADER"
            return f"the column '{column}' looks like a term, but is not used: see {flag}"
        return None

    def _is_settled(self, name: str) -> bool:
        names = ("dividends", "div_yield") if name.startswith("div") else (name,)
        by_flag = any(each in self.given for each in names)
        return by_flag or name in self.columns or name in self.columns.set_aside

    def _rivals(self) -> Iterator[str]:
        """Two other names for one term, with different cells. A vendor's are usual."""
        for column, name in () if self.rules.of_vendor else self.columns.passed_over.items():
            chosen = self.columns.of.get(name, [column])
            if name not in TERMS or column in chosen or plain_name(chosen[0]) == plain_name(name):
                continue
            if self.sample.columns[column] != self.sample.columns[chosen[0]]:
                yield (
                    f"{name} is read from '{chosen[0]}', though '{column}' could be it too: "
                    f"choose with --column {name}=HEADER"
                )

    def _misspelt(self) -> dict[str, str]:
        """Columns that are nearly, but not quite, the name of a term that such a table may have."""
        likely = self._likely_terms()
        names = {
            header: name
            for header, ranks in listed_headers(self.rules).items()
            for name, rank in ranks.items()
            if name in likely and not rank.is_loose
        }
        found = {}
        for column in self.unused:
            if fields_named(column, POSITIONS):
                continue
            plain = plain_name(column)
            near = [header for header in names if len(plain) == 3 and header.startswith(plain)]
            near += get_close_matches(plain[:40], names, 1, 0.78)
            if near and not (near[0].startswith("underlying") and self._are_names(column)):
                found[column] = names[near[0]]
        return found

    def _are_names(self, column: str) -> bool:
        return not any(map(is_number, filled_cells(self.sample.columns[column])))

    def _likely_terms(self) -> set[str]:
        present = {name for name in TERMS if name in self.columns or name in self.given}
        likely = {*_OF_VANILLAS.split(), *present}
        if "product" in present:
            likely |= TERMS.keys() - (set() if present & _OF_SEVERAL_ASSETS else _OF_SEVERAL_ASSETS)
        if "fixings" in present:
            likely.add("weights")
        return likely - {"model", "underlying_type", *self.columns.set_aside}  # `mode` is common


def _by_cells(sample: Chunk, columns: list[str], names: list[str]) -> dict[str, str]:
    """Quotes are two neighbours in order, strikes are round, and the latest dates are expiries."""
    if not names:
        return {}
    cells = {column: list(filled_cells(sample.columns[column])) for column in columns}
    notation, found = Notation(".", day_first=False), {}
    numbers = {
        column: notation.column("number", sample.columns[column]).values.numbers
        for column, own in cells.items()
        if own and all(map(is_number, own))
    }
    numbers = {column: values for column, values in numbers.items() if np.isfinite(values).any()}
    dates = {
        column: str(max(map(str, moments.values)))
        for column, own in cells.items()
        if own and not (moments := notation.column("moment", own)).faults
        if column not in numbers or np.nanmin(numbers[column]) > 1e7
    }
    if "expiry" in names and dates:
        found["expiry"] = max(dates, key=dates.__getitem__)
    numbers = {column: x for column, x in numbers.items() if column not in dates}
    for low, high in pairwise(numbers) if "ask" in names else ():
        bids, asks = numbers[low], numbers[high]
        if (asks % 1 > 0).any() and np.mean((bids <= asks) & (asks <= 2 * bids + 0.5)) > 0.8:
            found |= {"bid": low, "ask": high}
            break
    free = {column: x for column, x in numbers.items() if column not in found.values()}
    round_ones = [column for column, values in free.items() if not (values % 0.5 > 0).any()]
    strikes = [column for column in round_ones if np.nanmin(free[column]) > 0]
    if "strike" in names and strikes:
        found["strike"] = strikes[0]
    counts = [x for x in round_ones if x != found.get("strike") and not (free[x] % 1 > 0).any()]
    if "quantity" in names and counts:
        found["quantity"] = min(counts, key=lambda column: np.nanmin(free[column]))
    return found
