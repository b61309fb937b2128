"""Read rows of named cells from CSV, JSON and JSON Lines files."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from jaxtree.checks import InputError

CHUNK_ROWS = 16_384

# The cell of a JSON record that lacks the key, as opposed to one that holds null.
ABSENT: Any = type("Absent", (), {"__repr__": lambda _: "", "__bool__": lambda _: False})()


@dataclass
class Chunk:
    """Some rows of a table, by column."""

    columns: dict[str, list[Any]]
    numbers: list[int]  # of each row in its file
    faults: dict[int, str]  # rows that could not be split into cells, by place in the chunk


@dataclass
class Table:
    name: str
    header: list[str]
    rows: Iterator[tuple[int, list[Any], str | None]]  # number, cells and any fault

    def chunks(self) -> Iterator[Chunk]:
        while batch := list(islice(self.rows, CHUNK_ROWS)):
            numbers, rows, faults = zip(*batch, strict=True)
            columns = dict(zip(self.header, map(list, zip(*rows, strict=True)), strict=True))
            yield Chunk(columns, list(numbers), {i: text for i, text in enumerate(faults) if text})


def read_table(path: Path) -> Table:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if not text.strip():
        raise InputError(f"{path} is empty: give a header and one row per trade")
    if text.lstrip()[0] in "[{":
        return _json_table(str(path), text)
    lines = csv.reader(text.splitlines(keepends=True))
    header = next(lines)

    def rows() -> Iterator[tuple[int, list[Any], str | None]]:
        for cells in filter(any, lines):
            fault = (
                f"{len(cells)} cells for {len(header)} columns"
                if len(cells) > len(header)
                else None
            )
            yield lines.line_num, (cells + [""] * len(header))[: len(header)], fault

    return Table(str(path), header, rows())


def _json_table(name: str, text: str) -> Table:
    try:
        if text.lstrip()[0] == "[":
            records = json.loads(text)
        else:
            records = [json.loads(line) for line in text.splitlines() if line.strip()]
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{name} holds something other than objects: give one object per trade")
    header = list(dict.fromkeys(key for record in records for key in record))
    cells = ([record.get(key, ABSENT) for key in header] for record in records)
    return Table(name, header, ((n, row, None) for n, row in enumerate(cells, 1)))
