"""Rows of results: part by part for a file of any size, or gathered into one table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.io import frames
from jaxtree.io.column import Column
from jaxtree.io.messages import warn


@dataclass
class Part:
    cells: dict[str, Column]  # one for each name in the header
    numbers: np.ndarray  # of the rows, in their source
    failures: list[str]  # each names its row
    warnings: list[str]
    # What was read from the cells of some of the input's columns.
    parsed: dict[str, Column] = field(default_factory=dict)

    @cached_property
    def columns(self) -> dict[str, list[Any]]:
        return {name: column.tolist() for name, column in self.cells.items()}

    @property
    def rows(self) -> list[int]:
        return self.numbers.tolist()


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
        pieces: dict[str, list[Column]] = {name: [] for name in self.header}
        numbers, remarks = [np.zeros(0, int)], []
        for part in self.parts:
            for name, columns in pieces.items():
                columns.append(part.cells[name].packed())
            numbers.append(part.numbers)
            remarks += part.failures + part.warnings
        if remarks:
            warn(f"{len(remarks):,} rows have a fault or a doubt in `message`, first {remarks[0]}")

        def gathered(names: Iterable[str]) -> Iterator[tuple[str, Column]]:
            """One at a time, to keep the memory low."""
            return ((name, Column.joined(pieces.pop(name))) for name in names)

        rows = np.concatenate(numbers)
        # Calls and puts that lay side by side have new rows and columns.
        if own == "dict" or kind not in (None, own) or (np.diff(rows) == 0).any():
            return frames.new_table(gathered(self.header), kind or own)
        added = gathered(name for name in self.header if name not in self.kept.values())
        return frames.extended(self.frame, rows, added, self.kept, self.header)


def free_names(header: list[str], added: list[str]) -> dict[str, str]:
    """An input column with the name of an output keeps its values under another name."""
    taken = {*header, *added}

    def free(name: str) -> str:
        while name in taken:
            name = f"input_{name}"
        return name

    return {name: free(name) if name in added else name for name in header}
