"""Write rows as an aligned table, CSV or JSON, to a stream or to a file that appears whole."""

import csv
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import IO, Any

from jaxtree.checks import InputError
from jaxtree.io.tables import ABSENT

Columns = Sequence[Sequence[Any]]


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def format_for(path: Path | None) -> Format:
    return {".csv": Format.csv, ".json": Format.json}.get(
        path.suffix.lower() if path else "", Format.table
    )


@contextmanager
def whole_file(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """Write beside `path` and rename at the end, so that a failure leaves no partial file."""
    options: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    try:
        with open(handle, mode, **options) as file:
            yield file
        umask = os.umask(0)
        os.umask(umask)
        os.chmod(temporary, 0o666 & ~umask)
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise


@contextmanager
def destination(path: Path | None) -> Iterator[IO[str]]:
    if path is None:
        yield sys.stdout
    else:
        with whole_file(path) as file:
            yield file


def write(stream: IO[str], form: Format, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    """Each chunk has one list per column. None is a missing value."""
    {Format.table: _table, Format.csv: _csv, Format.json: _json}[form](stream, header, chunks)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    return "" if cell is None or cell is ABSENT else json.dumps(cell)


def _csv(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(header)
    for columns in chunks:
        writer.writerows(zip(*(map(_text, column) for column in columns), strict=True))


def _json(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    separator = "\n"
    stream.write("[")
    for columns in chunks:
        for row in zip(*columns, strict=True):
            record = {
                key: cell for key, cell in zip(header, row, strict=True) if cell is not ABSENT
            }
            try:
                text = json.dumps(record, allow_nan=False)
            except ValueError:  # JSON has no NaN, so one from the input goes out as text
                text = json.dumps(json.loads(json.dumps(record), parse_constant=str))
            stream.write(separator + text)
            separator = ",\n"
    stream.write("\n]\n")


def _table(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    widths: list[int] = []
    for columns in chunks:
        texts = [_shown(column) for column in columns]
        numeric = [any(isinstance(cell, float) for cell in column) for column in columns]
        if not widths:
            texts = [[name, *column] for name, column in zip(header, texts, strict=True)]
            widths = [max(map(len, column)) for column in texts]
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
    return [f"{cell:z.{decimals}f}" if isinstance(cell, float) else _text(cell) for cell in column]
