"""The one reader: any supported file as a header and chunks of rows."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import Any

from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
from jaxtree.io.records import (
    MAX_CELL,
    TITLE_ROWS,
    csv_rows,
    find_delimiter,
    json_records,
    xlsx_rows,
)
from jaxtree.io.text import find_encoding, rereadable

CHUNK_ROWS = 16_384

# The cell of a JSON record that lacks the key, as opposed to one that holds null.
ABSENT: Any = type("Absent", (), {"__repr__": lambda _: "", "__bool__": lambda _: False})()

Row = tuple[int, list[Any], str | None]  # its number in the file, its cells and any fault


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file. None leaves it to be found out."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None


@dataclass
class Chunk:
    """Some rows of a table, by column."""

    columns: dict[str, list[Any]]
    numbers: list[int]
    faults: dict[int, str]  # rows that could not be split into cells, by place in the chunk


@dataclass
class Table:
    name: str
    header: list[str]  # as written, but that repeated and blank names are made distinct
    rows: Iterator[Row]
    titles: list[list[Any]] = field(default_factory=list)  # the rows above the header
    delimiter: str | None = None
    is_json: bool = False

    def chunks(self) -> Iterator[Chunk]:
        with _about(self.name):
            while batch := list(islice(self.rows, CHUNK_ROWS)):
                numbers, rows, faults = zip(*batch, strict=True)
                columns = dict(zip(self.header, map(list, zip(*rows, strict=True)), strict=True))
                yield Chunk(columns, list(numbers), {i: x for i, x in enumerate(faults) if x})

    def warn(self, message: str) -> None:
        report(f"warning: {self.name}: {message}")

    def columns_of(self, names: Mapping[str, str]) -> dict[str, list[str]]:
        """The columns that hold each field. `names` maps `plain_name`s to fields.

        A field's own name wins over its aliases. A JSON file may spell it differently from one
        record to the next, but two such columns of a sheet are an error.
        """
        written = {column: plain_name(re.sub(r" \(\d+\)$", "", column)) for column in self.header}
        found: dict[str, list[str]] = {}
        for column, plain in written.items():
            if plain in names:
                found.setdefault(names[plain], []).append(column)
        for name, columns in found.items():
            own = [column for column in columns if written[column] == plain_name(name)]
            aliases = [column for column in columns if column not in own]
            found[name] = columns = own + aliases if self.is_json else own or aliases
            if len(columns) > 1 and not self.is_json:
                raise InputError(
                    f"{self.name}: the columns {columns} could each be {name}: rename all but one"
                )
        return found

    def misspelt(self, names: Mapping[str, str]) -> dict[str, str]:
        """Columns that are nearly, but not quite, the name of a field."""
        unknown = [column for column in self.header if plain_name(column) not in names]
        near = {c: get_close_matches(plain_name(c)[:40], names, 1, 0.78) for c in unknown}
        # An abbreviation, such as div, is not close by that measure.
        for column in (c for c in unknown if not near[c] and len(plain_name(c)) == 3):
            near[column] = [name for name in names if name.startswith(plain_name(column))]
        return {column: names[match[0]] for column, match in near.items() if match}


def plain_name(column: Any) -> str:
    """Without case, spacing, punctuation, or a unit that changes nothing."""
    name = re.sub(r"[(\[]\s*(years?|yrs?|y|usd|eur|gbp|[$€£%])\s*[)\]]", "", str(column).casefold())
    return re.sub(r"[\W_]", "", name)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None


def read_table(path: Path, names: Mapping[str, str], options: ReadOptions) -> Table:
    """Tell the format by the content, and the header by how many of `names` it has."""
    name = "standard input" if str(path) == "-" else str(path)

    def score(cells: list[Any]) -> int:
        return sum(plain_name(cell) in names for cell in cells[:1000])

    with _about(name):
        path = rereadable(path)
        with open(path, "rb") as raw:
            magic = raw.read(4)
        if magic == b"PK\3\4":
            return _sheet(name, xlsx_rows(path, options.sheet), score, None)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError("it is an old or locked Excel workbook: save it as xlsx or CSV")
        encoding = find_encoding(
            path, options.encoding, lambda text: report(f"warning: {name}: {text}")
        )
        with open(path, encoding=encoding) as file:
            start = file.read(65536).lstrip()
        if not start:
            raise InputError("it is empty: give a header and some rows")
        if re.match(r'\{\s*["}]|\[\s*[\[{\]"\d]', start):
            return _json(name, path, encoding)
        delimiter = find_delimiter(path, encoding, score)
        return _sheet(name, csv_rows(path, encoding, delimiter), score, delimiter)


def _sheet(
    name: str, rows: Iterator[tuple[int, list[Any]]], score: Any, delimiter: str | None
) -> Table:
    filled = (row for row in rows if any(str(cell).strip() for cell in row[1]))
    first = list(islice(filled, TITLE_ROWS))
    scores = [score(cells) for _, cells in first]
    if not any(scores):
        raise InputError(
            "no header was found: name the columns in a first row (strike, expiry, ...)"
        )
    # A title may name a field or two, and a header repeated further down counts as a row.
    place = scores.index(max(scores))
    header, width = first[place][1], len(first[place][1])

    def fitted() -> Iterator[Row]:
        for number, cells in chain(first[place + 1 :], filled):
            if len(cells) == width:
                yield number, cells, None
                continue
            fault = None
            if extra := [cell for cell in cells[width:] if str(cell).strip()]:
                fault = f"cells {extra} are beyond the header: quote a cell with '{delimiter}'"
            yield number, (cells + [""] * width)[:width], fault

    return Table(
        name, _distinct(header), fitted(), [cells for _, cells in first[:place]], delimiter
    )


def _distinct(header: list[Any]) -> list[str]:
    names: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for place, cell in enumerate(header, 1):
        name = written = str(cell).strip() or f"column {place}"
        while name in names:
            seen[written] += 1
            name = f"{written} ({seen[written] + 1})"
        names[name] = None
    return list(names)


def _json(name: str, path: Path, encoding: str) -> Table:
    # A first pass finds the columns, since any record may bring a new one.
    keys: dict[str, Any] = {}
    for number, record, _ in json_records(path, encoding):
        keys.update(record)
        if any(isinstance(cell, str) and len(cell) > MAX_CELL for cell in record.values()):
            raise InputError(f"row {number}: a cell is over the limit of {MAX_CELL:,} characters")
        if len(keys) > 10_000:
            raise InputError("it has over the limit of 10,000 different keys")
    header = list(keys)
    records = json_records(path, encoding)
    rows = ((n, [record.get(key, ABSENT) for key in header], fault) for n, record, fault in records)
    return Table(name, header, rows, is_json=True)
