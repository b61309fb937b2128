"""Give each column one type, as a DataFrame or Parquet needs."""

import json
import re
from datetime import date, datetime, timedelta
from typing import Any

from jaxtree.io.column import Column
from jaxtree.io.records import ABSENT

# An id such as 007, or one too long for a float, stays text.
_INTEGER = re.compile(r"-?(0|[1-9]\d{0,14})")
_DECIMAL = re.compile(r"-?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][+-]\d+)?")

_BLANK = type("Blank", (), {})


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, date | timedelta):
        return time_as_text(cell)
    return "" if cell is None or cell is ABSENT else json.dumps(cell, default=time_as_text)


def time_as_text(cell: date | timedelta) -> str:
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def kinds_in(column: Column) -> set[type]:
    kinds = {float} if column.is_number.any() else set()
    labels = column[column.is_label].distinct()
    if labels and column.label_kinds == {str} and (kind := _kind_of_all(labels)):
        return kinds | {kind}
    return kinds | {_kind(cell) for cell in labels if cell is not ABSENT}


def _kind_of_all(texts: list[str]) -> type | None:
    """For most columns of a file, this is the quick way."""
    if all(map(_INTEGER.fullmatch, texts)):
        return int
    if all(map(_DECIMAL.fullmatch, texts)):
        return float
    return str if _kind(texts[0]) is str else None


def _kind(cell: Any) -> type:
    if isinstance(cell, str):
        if not cell:
            return _BLANK
        return int if _INTEGER.fullmatch(cell) else float if _DECIMAL.fullmatch(cell) else str
    if type(cell) is int and abs(cell) >= 2**63:
        return str
    kinds = bool, int, float, datetime, date, list
    return next((kind for kind in kinds if isinstance(cell, kind)), str)


def common_kind(kinds: set[type]) -> type:
    """Text, unless every cell that is filled is of one other type."""
    filled = kinds - {_BLANK}
    if not kinds or filled == {int, float}:
        return float
    return filled.pop() if len(filled) == 1 else str


def converted(column: Column, kind: type) -> Column:
    def convert(cell: Any) -> Any:
        if kind is str:
            return None if cell is ABSENT else as_text(cell)
        if cell is ABSENT or cell == "":
            return None
        return kind(cell) if kind in (int, float) else cell

    if kind is str and not column.is_number.any() and column.label_kinds <= {str}:
        return column
    return column.relabelled(convert) if kind is float else column.mapped(convert)
