"""Write rows as an aligned table, CSV, JSON or Parquet, to a stream or to a file."""

import csv
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from jaxtree.core.checks import InputError
from jaxtree.io.column_types import as_text, time_as_text
from jaxtree.io.messages import printable
from jaxtree.io.parquet import load_pyarrow, write_parquet
from jaxtree.io.records import ABSENT
from jaxtree.io.whole_file import whole_file

Columns = Sequence[Sequence[Any]]

# In an aligned table a longer cell juts out, rather than have every other row padded to match.
WIDEST_COLUMN = 80

_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*%?$))")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    parquet = "parquet"


class ClosedPipe(Exception):
    """Whatever was reading the results has had enough, as `head` does."""


@dataclass(frozen=True)
class Output:
    """Where results go: a file, or standard output if `path` is None."""

    path: Path | None
    chosen: Format | None

    @property
    def form(self) -> Format:
        endings = {".csv": Format.csv, ".json": Format.json, ".parquet": Format.parquet}
        return self.chosen or endings.get(
            self.path.suffix.lower() if self.path else "", Format.table
        )

    @property
    def typed(self) -> bool:
        """Whether it tells numbers from text."""
        return self.form is not Format.csv

    def protect(self, inputs: Iterable[Path | None]) -> None:
        """Fail before the work, if the results could not be written or would replace an input."""
        if self.form is Format.parquet:
            load_pyarrow()
        if self.path is None:
            if sys.stdout is None or self.form is Format.parquet:
                why = "is closed" if sys.stdout is None else "does not take Parquet"
                raise InputError(f"standard output {why}: give --output FILE")
            return
        if self.path.suffix.lower() in (".xlsx", ".xls"):
            raise InputError(f"--output is {self.path}: write .csv, which a spreadsheet opens")
        for path in filter(None, inputs):
            source = os.fstat(0) if str(path) == "-" else path.stat() if path.exists() else None
            if source and self.path.exists() and os.path.samestat(source, self.path.stat()):
                raise InputError(f"{self.path} is also an input: name another file for the output")

    def write(self, header: Sequence[str], chunks: Iterable[Columns]) -> None:
        """Each chunk has one list per column. None is a missing value."""
        writer: Any = {"table": _table, "csv": _csv, "json": _json}.get(self.form, write_parquet)
        try:
            if self.path is not None:
                with whole_file(self.path, "wb" if self.form is Format.parquet else "w") as file:
                    writer(file, header, chunks)
                return
            # The first rows are in hand before any is printed, so an unusable file prints nothing.
            rest = iter(chunks)
            writer(sys.stdout, header, chain(list(islice(rest, 1)), rest))
            sys.stdout.flush()
        except BrokenPipeError:
            raise ClosedPipe from None


def _inert(column: Sequence[Any]) -> Sequence[Any]:
    """Cells for CSV. An apostrophe goes before any text that a spreadsheet would run."""
    kinds = set(map(type, column))
    if kinds <= {float, type(None)}:
        return column
    texts = column if kinds == {str} else list(map(as_text, column))
    if any("\r" in x for x in texts):  # the writer would leave a lone one unquoted
        texts = [x.replace("\r\n", "\n").replace("\r", "\n") for x in texts]
    return [f"'{x}" if x[:1] in "=+-@\t\n " and _FORMULA.match(x) else x for x in texts]


def _csv(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    def cells(column: Sequence[Any]) -> Sequence[Any]:
        return [printable(as_text(x)) for x in _inert(column)] if on_screen else _inert(column)

    writer, on_screen = csv.writer(stream, lineterminator="\n"), stream.isatty()
    writer.writerow(cells(header))
    for columns in chunks:
        writer.writerows(zip(*map(cells, columns), strict=True))


def _json(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    separator, encode = "\n", json.JSONEncoder(allow_nan=False, default=time_as_text).encode
    stream.write("[")
    for columns in chunks:
        for row in zip(*columns, strict=True):
            record = {
                key: cell for key, cell in zip(header, row, strict=True) if cell is not ABSENT
            }
            try:
                text = encode(record)
            except ValueError:  # JSON has no NaN, so one from the input goes out as text
                text = json.dumps(json.loads(as_text(record), parse_constant=str))
            stream.write(separator + text)
            separator = ",\n"
    stream.write("\n]\n")


def _table(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    header = list(map(printable, header))
    widths: list[int] = []
    for columns in chunks:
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
