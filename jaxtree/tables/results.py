"""Rows of results: part by part for a file of any size, or gathered into one table."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.io import frames
from jaxtree.io.messages import warn


class Part(NamedTuple):
    columns: dict[str, list[Any]]  # one for each name in the header
    rows: list[int]  # the number of each in its source
    failures: list[str]  # each names its row
    warnings: list[str]
    parsed: dict[str, list[Any]]  # what was read from the cells of some of the input's columns


class Parts(NamedTuple):
    header: list[str]
    parts: Iterator[Part]
    kept: dict[str, str]  # the name under which each column of the input goes out
    frame: Any = None  # the narwhals frame whose rows these are

    def into(self, kind: str | None) -> Any:
        if kind is not None and single_choice("into", kind, ("parts", *frames.KINDS)) == "parts":
            return self
        if kind not in (None, "dict") and find_spec(str(kind)) is None:
            raise InputError(f"into is '{kind}', which is not installed: run pip install {kind}")
        own = self.frame.implementation.value if self.frame is not None else "dict"
        columns, rows = self._gathered()
        # Calls and puts that lay side by side have new rows and columns.
        if own == "dict" or kind not in (None, own) or len(set(rows)) < len(rows):
            return frames.new_table(columns, kind or own)
        return frames.extended(self.frame, rows, columns, self.kept)

    def _gathered(self) -> tuple[dict[str, list[Any]], list[int]]:
        columns: dict[str, list[Any]] = {name: [] for name in self.header}
        rows, remarks = [], []
        for part in self.parts:
            for name, cells in columns.items():
                cells += part.columns[name]
            rows += part.rows
            remarks += part.failures + part.warnings
        if remarks:
            warn(f"{len(remarks):,} rows have a fault or a doubt in `message`, first {remarks[0]}")
        return columns, rows


def free_names(header: list[str], added: list[str]) -> dict[str, str]:
    """An input column with the name of an output keeps its values under another name."""
    taken = {*header, *added}

    def free(name: str) -> str:
        while name in taken:
            name = f"input_{name}"
        return name

    return {name: free(name) if name in added else name for name in header}
