"""The one reader: any supported file, or a table in memory, as a header and chunks of rows."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io import frames
from jaxtree.io.column import Column
from jaxtree.io.json_tables import Record, rows_in, unwrapped
from jaxtree.io.messages import listed, warn
from jaxtree.io.parquet import parquet_batches
from jaxtree.io.records import (
    ABSENT,
    MAX_COLUMNS,
    check_cell_sizes,
    csv_rows,
    find_delimiter,
    json_records,
)
from jaxtree.io.sheets import Row, Score, distinct_names, plain_name, split_sheet, without_figures
from jaxtree.io.text import REMARK, as_text_file, without_remarks
from jaxtree.io.unpacking import Scratch, first_bytes, unpacked
from jaxtree.io.workbooks import xlsx_rows

CHUNK_ROWS = 16_384

_BEFORE_JSON = re.compile(rf'({REMARK}\n\s*)*(?=\{{\s*["}}]|\[\s*[\[{{\]"\d])')

Flatten = Callable[[Record], Iterable[Record]]


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file. None leaves it to be found out."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    columns: Mapping[str, str] | None = None  # the header of each field named, or none

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '{self.decimal}': give . or ,")


@dataclass
class Chunk:
    """Some rows of a table, by column."""

    columns: dict[str, Column]
    numbers: np.ndarray  # of the rows, in their source
    # These are by place in the chunk: rows that could not be split into cells, and the lengths of
    # those that end before the header does.
    faults: dict[int, str] = field(default_factory=dict)
    lengths: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, header: list[str], batch: list[Row]) -> "Chunk":
        numbers, rows, faults = zip(*batch, strict=True) if batch else ((), (), ())
        width = len(header)
        lengths = {place: len(cells) for place, cells in enumerate(rows) if len(cells) < width}
        by_column = zip_longest([""] * width, *rows, fillvalue="")
        columns = {name: Column.of(x[1:]) for name, x in zip(header, by_column, strict=True)}
        found = {place: fault for place, fault in enumerate(faults) if fault}
        return cls(columns, np.array(numbers, int), found, lengths)

    @classmethod
    def joined(cls, chunks: list["Chunk"]) -> "Chunk":
        columns = {
            x: Column.joined([each.columns[x] for each in chunks]) for x in chunks[0].columns
        }
        whole, start = cls(columns, np.concatenate([each.numbers for each in chunks])), 0
        for chunk in chunks:
            whole.faults |= {start + place: fault for place, fault in chunk.faults.items()}
            whole.lengths |= {start + place: length for place, length in chunk.lengths.items()}
            start += len(chunk.numbers)
        return whole

    def only(self, wanted: np.ndarray) -> "Chunk":
        places = (np.cumsum(wanted) - 1).tolist()
        return Chunk(
            {name: column[wanted] for name, column in self.columns.items()},
            self.numbers[wanted],
            {places[row]: fault for row, fault in self.faults.items() if wanted[row]},
            {places[row]: length for row, length in self.lengths.items() if wanted[row]},
        )


@dataclass
class Table:
    name: str
    header: list[str]  # as written, but that repeated and blank names are made distinct
    unread: Iterator[Chunk]
    titles: list[list[Any]] = field(default_factory=list)  # the rows above the header
    delimiter: str | None = None
    is_json: bool = False
    frame: Any = None  # the narwhals frame that it came from, whose rows count from zero
    scratch: Scratch | None = None

    def chunks(self) -> Iterator[Chunk]:
        with _about(self.name):
            yield from self.unread

    def sample(self) -> Chunk:
        """The first chunk, which is not used up. It may have no rows."""
        with _about(self.name):
            first = list(islice(self.unread, 1))
        self.unread = chain(iter(first), self.unread)
        return first[0] if first else Chunk.of_rows(self.header, [])

    def whole(self) -> Chunk:
        """All the rows that are left, which may be none."""
        return Chunk.joined(list(self.chunks()) or [Chunk.of_rows(self.header, [])])

    def warn(self, message: str) -> None:
        warn(f"{self.name}: {message}")

    def refusal(self, fault: str, remedy: str) -> InputError:
        return InputError(f"{self.name} {fault}: {remedy}. It has {listed(self.header, 60)}")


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
    flatten: Flatten | None = None,
) -> Iterator[Table]:
    """From a path, a dict of columns, a DataFrame, or a list of them or of rows.

    DataFrames are joined. A file's format is told by its content, and its header by how many cells
    name a field. `flatten` is for a vendor's file, which may nest its records in JSON, and may have
    the underlying's own small table above the header.
    """
    named = set(map(plain_name, (options.columns or {}).values())) - {""}

    def score(cells: list[Any]) -> int:
        own = (
            sum(plain_name(cell) in named for cell in cells[:1000] if not is_field(cell))
            if named
            else 0
        )
        return own + sum(map(is_field, without_figures(cells[:1000])))

    def records_in(record: Record) -> Iterator[Record]:
        for row in rows_in(record, is_field):
            yield from flatten(row) if flatten else unwrapped(row, is_field)

    reader = _FileReader(options, score, records_in, has_preamble=flatten is not None)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("the source is an empty list: give a file or a table")
    if sources[0] is not source and all(map(frames.is_record, sources)):
        yield _in_columns("the table", frames.record_batches(sources, CHUNK_ROWS), first=0)
        return
    if not all(isinstance(each, str | os.PathLike | Mapping) for each in sources):
        frame = frames.as_frame(sources)
        yield _in_columns(
            "the table", frames.frame_batches(frame, CHUNK_ROWS), first=0, frame=frame
        )
        return
    for each in sources:
        if isinstance(each, Mapping):
            yield _in_columns("the table", frames.dict_batches(each, CHUNK_ROWS), first=0)
            continue
        name, scratch = "standard input" if str(each) == "-" else str(each), Scratch()
        with _about(name):
            table = reader.table(name, Path(each), scratch)
        table.scratch = scratch
        yield table


@dataclass
class _FileReader:
    options: ReadOptions
    score: Score
    flatten: Flatten
    has_preamble: bool

    def table(self, name: str, path: Path, scratch: Scratch) -> Table:
        magic = first_bytes(path := unpacked(path, self.options.sheet, scratch))
        if magic == b"PK\3\4":
            return self._sheet(name, xlsx_rows(path, self.options.sheet, self.score), None)
        if magic == b"PAR1":
            return _in_columns(name, parquet_batches(path, CHUNK_ROWS), first=1)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError("it is an old or locked Excel workbook: save it as xlsx or CSV")
        given = self.options.encoding
        path, encoding = as_text_file(path, given, scratch, lambda x: warn(f"{name}: {x}"))
        with open(path, encoding=encoding) as file:
            start = file.read(65536).lstrip()
        if not start:
            raise InputError("it is empty: give a header and some rows")
        if remarks := _BEFORE_JSON.match(start):
            if remarks[0]:
                path, encoding = without_remarks(path, encoding, scratch), "utf-8"
            return _json(name, path, encoding, self.flatten)
        delimiter = find_delimiter(path, encoding, self.score)
        return self._sheet(name, csv_rows(path, encoding, delimiter), delimiter)

    def _sheet(
        self, name: str, rows: Iterator[tuple[int, list[Any]]], delimiter: str | None
    ) -> Table:
        sheet = split_sheet(rows, self.score, delimiter, self.has_preamble)
        header = distinct_names(sheet.header)
        return Table(name, header, _chunks_of(header, sheet.rows), sheet.titles, delimiter)


def _chunks_of(header: list[str], rows: Iterator[Row]) -> Iterator[Chunk]:
    while batch := list(islice(rows, CHUNK_ROWS)):
        yield Chunk.of_rows(header, batch)


def _in_columns(name: str, batches: frames.Batches, first: int, frame: Any = None) -> Table:
    """Its rows are numbered from `first`."""
    header = distinct_names(batches.header)

    def chunks(start: int) -> Iterator[Chunk]:
        for columns in filter(None, batches.columns):
            end = start + len(columns[0])
            yield Chunk(dict(zip(header, columns, strict=True)), np.arange(start, end))
            start = end

    return Table(name, header, chunks(first), frame=frame)


def _json(name: str, path: Path, encoding: str, flatten: Flatten) -> Table:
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
        if len(keys) > MAX_COLUMNS:
            raise InputError(f"it has over the limit of {MAX_COLUMNS:,} different keys")
    header = list(keys)
    rows = ((n, [each.get(key, ABSENT) for key in header], fault) for n, each, fault in records())
    return Table(name, header, _chunks_of(header, rows), is_json=True)
