"""Write rows as an aligned table, CSV, TSV, JSON or Parquet, to a stream or to a file."""

import bz2
import csv
import gzip
import json
import lzma
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from jaxtree.core.checks import InputError
from jaxtree.core.whole_file import AS_TEXT, whole_file
from jaxtree.io.column import Column
from jaxtree.io.column_types import as_text, time_as_text
from jaxtree.io.messages import printable
from jaxtree.io.parquet import load_pyarrow, write_parquet
from jaxtree.io.records import ABSENT

Columns = Sequence[Sequence[Any]]

# In an aligned table a longer cell juts out, rather than have every other row padded to match.
WIDEST_COLUMN = 80

_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*%?$))")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    tsv = "tsv"
    json = "json"
    jsonl = "jsonl"
    parquet = "parquet"


_FORMATS = {f".{form}": form for form in Format} | {".ndjson": Format.jsonl, ".pq": Format.parquet}
_PACKERS: dict[str, Callable[..., IO[Any]]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


class ClosedPipe(Exception):
    """Whatever was reading the results has had enough, as `head` does."""


@dataclass(frozen=True)
class Output:
    """Where results go: a file, or standard output if `path` is None."""

    path: Path | None
    chosen: Format | None

    @property
    def form(self) -> Format:
        name = Path(self.path.name.lower() if self.path else "")
        unpacked = Path(name.stem) if name.suffix in _PACKERS else name
        return self.chosen or _FORMATS.get(unpacked.suffix, Format.table)

    @property
    def typed(self) -> bool:
        """Whether it tells numbers from text."""
        return self.form not in (Format.csv, Format.tsv)

    def protect(self, inputs: Sequence[Path | None], plot: Path | None = None) -> None:
        """Fail before the work, if the results or the plot could not be written, or would replace
        an input or each other."""
        if plot:
            Output(plot, None).protect(inputs)
            if self.path and os.path.realpath(plot) == os.path.realpath(self.path):
                raise InputError(f"--output and --plot are both {plot}: name two files")
        if self.form is Format.parquet:
            load_pyarrow()
        if self.path is None:
            if sys.stdout is None or self.form is Format.parquet:
                why = "is closed" if sys.stdout is None else "does not take Parquet"
                raise InputError(f"standard output {why}: give --output FILE")
            return
        if self.path.suffix.lower() in (".xlsx", ".xls"):
            raise InputError(f"--output is {self.path}: write .csv, which a spreadsheet opens")
        if self.path.suffix.lower() in (".zip", ".zst"):
            raise InputError(f"--output is {self.path}: end it in {', '.join(_PACKERS)} to pack it")
        for path in filter(None, inputs):
            source = os.fstat(0) if str(path) == "-" else path.stat() if path.exists() else None
            if source and self.path.exists() and os.path.samestat(source, self.path.stat()):
                raise InputError(f"{self.path} is also an input: name another file for the output")

    @staticmethod
    def print(text: str) -> None:
        """For what is meant only for the eye."""
        try:
            print(text, flush=True)
        except BrokenPipeError:
            raise ClosedPipe from None

    def write(self, header: Sequence[str], chunks: Iterable[Columns]) -> None:
        """Each chunk has one list per column. None is a missing value."""
        writer = _WRITERS[self.form]
        try:
            if self.path is not None:
                with _opened(self.path, self.form is Format.parquet) as file:
                    writer(file, header, chunks)
                return
            # The first rows are in hand before any is printed, so an unusable file prints nothing.
            rest = iter(chunks)
            writer(sys.stdout, header, chain(list(islice(rest, 1)), rest))
            sys.stdout.flush()
        except BrokenPipeError:
            raise ClosedPipe from None


@contextmanager
def _opened(path: Path, binary: bool) -> Iterator[IO[Any]]:
    if (packer := _PACKERS.get(path.suffix.lower())) is None:
        with whole_file(path, "wb" if binary else "w") as file:
            yield file
        return
    mode, options = ("wb", {}) if binary else ("wt", AS_TEXT)
    with whole_file(path, "wb") as file, packer(file, mode, **options) as packed:
        yield packed


def _inert(cell: Any) -> str:
    """For CSV. An apostrophe goes before any text that a spreadsheet would run."""
    text = repr(cell) if type(cell) is float else as_text(cell)
    if "\r" in text:  # the writer would leave a lone one unquoted
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text[:1] in "=+-@\t\n " and _FORMULA.match(text) else text


def _csv(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns], delimiter: str) -> None:
    def cells(column: Sequence[Any]) -> list[Any]:
        inert = Column.of(column).relabelled(_inert)
        return (inert.relabelled(printable) if on_screen else inert).tolist()

    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    on_screen = stream.isatty()
    writer.writerow(cells(header))
    for columns in chunks:
        writer.writerows(zip(*map(cells, columns), strict=True))


def _json_records(header: Sequence[str], chunks: Iterable[Columns]) -> Iterator[str]:
    encode = json.JSONEncoder(allow_nan=False, default=time_as_text).encode
    for columns in chunks:
        for row in zip(*columns, strict=True):
            record = {
                key: cell for key, cell in zip(header, row, strict=True) if cell is not ABSENT
            }
            try:
                yield encode(record)
            except ValueError:  # JSON has no NaN, so one from the input goes out as text
                yield json.dumps(json.loads(as_text(record), parse_constant=str))


def _json(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    separator = "\n"
    stream.write("[")
    for text in _json_records(header, chunks):
        stream.write(separator + text)
        separator = ",\n"
    stream.write("\n]\n")


def _json_lines(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    stream.writelines(f"{text}\n" for text in _json_records(header, chunks))


def _table(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    header = list(map(printable, header))
    widths: list[int] = []
    for columns in chunks:
        columns = list(map(list, columns))
        texts = [_shown(column) for column in columns]
        numeric = [any(isinstance(cell, float) for cell in column) for column in columns]
        if not widths:
            texts = [[name, *column] for name, column in zip(header, texts, strict=True)]
            widths = [max(len(x) * (len(x) <= WIDEST_COLUMN) for x in column) for column in texts]
        for row in zip(*texts, strict=True):
            cells = zip(row, widths, numeric, strict=True)
            line = "  ".join(text.rjust(n) if right else text.ljust(n) for text, n, right in cells)
            stream.write(line.rstrip() + "\n")
    if not widths:
        stream.write("  ".join(header) + "\n")


def _shown(column: Sequence[Any]) -> list[str]:
    """Numbers get as many decimals as the column needs: six, or more if all are small."""
    floats = [cell for cell in column if isinstance(cell, float) and math.isfinite(cell)]
    largest = max(map(abs, floats), default=0)
    most = min(max(6, 3 - math.floor(math.log10(largest or 1))), 12)
    exact = (n for n in range(most) if all(round(cell, n) == cell for cell in floats))
    decimals = next(exact, most)
    return [
        f"{cell:z.{decimals}f}" if isinstance(cell, float) else printable(as_text(cell))
        for cell in column
    ]


_WRITERS: dict[Format, Callable[[IO[Any], Sequence[str], Iterable[Columns]], None]] = {
    Format.table: _table,
    Format.csv: partial(_csv, delimiter=","),
    Format.tsv: partial(_csv, delimiter="\t"),
    Format.json: _json,
    Format.jsonl: _json_lines,
    Format.parquet: write_parquet,
}
