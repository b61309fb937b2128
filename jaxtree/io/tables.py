"""The one reader: any supported file, or a table in memory, as a header and chunks of rows."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

from jaxtree.core.checks import InputError
from jaxtree.io import frames
from jaxtree.io.messages import listed, warn
from jaxtree.io.parquet import parquet_rows
from jaxtree.io.records import (
    ABSENT,
    TITLE_ROWS,
    check_cell_sizes,
    csv_rows,
    find_delimiter,
    json_records,
)
from jaxtree.io.text import as_text_file
from jaxtree.io.unpacking import Scratch, first_bytes, unpacked
from jaxtree.io.workbooks import xlsx_rows

CHUNK_ROWS = 16_384

Row = tuple[int, list[Any], str | None]  # its number in the file, its cells and any fault
Record = dict[str, Any]
Score = Callable[[list[Any]], int]  # how many fields the cells of a row name


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file. None leaves it to be found out."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    columns: Mapping[str, str] | None = None  # the header of each field named

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '{self.decimal}': give . or ,")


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
    frame: Any = None  # the narwhals frame that it came from, whose rows count from zero
    scratch: Scratch | None = None

    def chunks(self, whole: bool = False) -> Iterator[Chunk]:
        with _about(self.name):
            while batch := list(islice(self.rows, None if whole else CHUNK_ROWS)):
                numbers, rows, faults = zip(*batch, strict=True)
                columns = dict(zip(self.header, map(list, zip(*rows, strict=True)), strict=True))
                yield Chunk(columns, list(numbers), {i: x for i, x in enumerate(faults) if x})

    def warn(self, message: str) -> None:
        warn(f"{self.name}: {message}")

    def refusal(self, fault: str, remedy: str) -> InputError:
        return InputError(f"{self.name} {fault}: {remedy}. It has {listed(self.header, 60)}")

    def named_columns(self, options: ReadOptions, fields: Iterable[str]) -> dict[str, str]:
        """The column that the user has named for each field."""
        found, known = {}, list(fields)
        for name, wanted in (options.columns or {}).items():
            if name not in known:
                raise InputError(f"--column has the field '{name}': choose from {', '.join(known)}")
            alike = [column for column in self.header if plain_name(column) == plain_name(wanted)]
            if wanted not in self.header and len(alike) != 1:
                raise self.refusal(f"has no column '{wanted}'", f"mend --column {name}={wanted}")
            found[name] = wanted if wanted in self.header else alike[0]
        return found

    def columns_of(self, names: Mapping[str, str], options: ReadOptions) -> dict[str, list[str]]:
        """The columns that hold each field. `names` maps `plain_name`s to fields.

        A field's own name wins over its aliases. A JSON file may spell it differently from one
        record to the next, but two such columns of a sheet are an error.
        """
        named = self.named_columns(options, dict.fromkeys(names.values()))
        written = {c: plain_name(without_count(c)) for c in self.header if c not in named.values()}
        found: dict[str, list[str]] = {}
        for column, plain in written.items():
            if plain in names and names[plain] not in named:
                found.setdefault(names[plain], []).append(column)
        for name, columns in found.items():
            own = [column for column in columns if written[column] == plain_name(name)]
            aliases = [column for column in columns if column not in own]
            found[name] = columns = own + aliases if self.is_json else own or aliases
            if len(columns) > 1 and not self.is_json:
                raise InputError(
                    f"{self.name}: the columns {columns} could each be {name}: choose one with "
                    f"--column {name}=HEADER"
                )
        return found | {name: [column] for name, column in named.items()}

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
    return _plain(str(column))


@lru_cache(4096)
def _plain(text: str) -> str:
    name = re.sub(r"[(\[]\s*(years?|yrs?|y|usd|eur|gbp|[$€£%])\s*[)\]]", "", text.casefold())
    return re.sub(r"[\W_]", "", name)


def without_count(column: str) -> str:
    """The name that a repeated column had, before it was made distinct."""
    return re.sub(r" \(\d+\)$", "", column)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}") from None


def read_tables(
    source: Any,
    is_field: Callable[[Any], bool],
    options: ReadOptions,
    flatten: Callable[[Record], Iterable[Record]] = lambda record: [record],
) -> Iterator[Table]:
    """From a path, a dict of columns, a DataFrame, or a list of them. DataFrames are joined.

    A file's format is told by its content, and its header by how many cells name a field.
    """
    named = set(map(plain_name, (options.columns or {}).values()))

    def score(cells: list[Any]) -> int:
        return sum(is_field(cell) or plain_name(cell) in named for cell in cells[:1000])

    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("the source is an empty list: give a file or a table")
    if not all(isinstance(each, str | os.PathLike | Mapping) for each in sources):
        frame = frames.as_frame(sources)
        yield _in_columns("the table", *frames.frame_rows(frame), first=0, frame=frame)
        return
    for each in sources:
        if isinstance(each, Mapping):
            yield _in_columns("the table", *frames.dict_rows(each), first=0)
            continue
        name, scratch = "standard input" if str(each) == "-" else str(each), Scratch()
        with _about(name):
            table = _file(name, Path(each), scratch, options, score, flatten)
        table.scratch = scratch
        yield table


def _file(
    name: str, path: Path, scratch: Scratch, options: ReadOptions, score: Score, flatten: Any
) -> Table:
    magic = first_bytes(path := unpacked(path, options.sheet, scratch))
    if magic == b"PK\3\4":
        return _sheet(name, xlsx_rows(path, options.sheet, score), score, None)
    if magic == b"PAR1":
        rows = parquet_rows(path)
        return _in_columns(name, next(rows), rows, first=1)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError("it is an old or locked Excel workbook: save it as xlsx or CSV")
    path, encoding = as_text_file(path, options.encoding, scratch, lambda x: warn(f"{name}: {x}"))
    with open(path, encoding=encoding) as file:
        start = file.read(65536).lstrip()
    if not start:
        raise InputError("it is empty: give a header and some rows")
    if re.match(r'\{\s*["}]|\[\s*[\[{\]"\d]', start):
        return _json(name, path, encoding, flatten)
    delimiter = find_delimiter(path, encoding, score)
    return _sheet(name, csv_rows(path, encoding, delimiter), score, delimiter)


def _in_columns(
    name: str, header: list[Any], rows: Iterator[list[Any]], first: int, frame: Any = None
) -> Table:
    numbered = ((number, cells, None) for number, cells in enumerate(rows, first))
    return Table(name, _distinct(header), numbered, frame=frame)


def _sheet(
    name: str, rows: Iterator[tuple[int, list[Any]]], score: Score, delimiter: str | None
) -> Table:
    filled = (row for row in rows if any(str(cell).strip() for cell in row[1]))
    first = list(islice(filled, TITLE_ROWS))
    scores = [score(cells) for _, cells in first]
    if not any(scores):
        seen = listed([str(cell)[:40] for cell in first[0][1]], 60) if first else "nothing"
        raise InputError(
            "no header was found: name the columns in a first row (strike, expiry, ...), or give "
            f"--column FIELD=HEADER. The first row has {seen}"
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


def _json(name: str, path: Path, encoding: str, flatten: Any) -> Table:
    def records() -> Iterator[tuple[int, Record, str | None]]:
        added = 0  # a nested record counts as the rows that it holds
        for number, nested, fault in json_records(path, encoding):
            for place, record in enumerate(flatten(nested)):
                added += place > 0
                yield number + added, record, fault

    # A first pass finds the columns, since any record may bring a new one.
    keys: Record = {}
    for number, record, _ in records():
        keys.update(record)
        check_cell_sizes(number, record.values())
        if len(keys) > 10_000:
            raise InputError("it has over the limit of 10,000 different keys")
    header = list(keys)
    rows = ((n, [each.get(key, ABSENT) for key in header], fault) for n, each, fault in records())
    return Table(name, header, rows, is_json=True)
