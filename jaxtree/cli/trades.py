"""Turn rows of cells into groups of trades that can be priced together."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtree.checks import InputError
from jaxtree.cli.products import FIELDS, PADDING, PRODUCTS
from jaxtree.induction import Trade
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.tables import Chunk
from jaxtree.terms import single_choice


@dataclass
class Outcome:
    """The status and message of each row of a chunk that has something to report."""

    failed: dict[int, tuple[str, str]] = field(default_factory=dict)
    warned: dict[int, str] = field(default_factory=dict)

    def fail(self, row: int, status: str, message: str) -> None:
        self.failed.setdefault(int(row), (status, message))


def parse(
    chunk: Chunk, flags: dict[str, Any], notation: Notation, outcome: Outcome
) -> dict[str, list[Any]]:
    """The value of each field on each row, or None. `flags` holds values already parsed."""
    for row, fault in chunk.faults.items():
        outcome.fail(row, "unreadable", fault)
    count = len(chunk.numbers)
    values = {name: [value] * count for name, value in flags.items()}
    for name in FIELDS.keys() & chunk.columns.keys():
        read, default = getattr(notation, FIELDS[name]), flags.get(name)
        column = values[name] = [default] * count
        for row, cell in enumerate(chunk.columns[name]):
            if not is_blank(cell):
                try:
                    column[row] = None if (value := read(cell)) == [] else value
                except ValueError as remedy:
                    outcome.fail(row, "invalid", f"{name} is {cell!r}: {remedy}")
    return values


def groups(
    values: dict[str, list[Any]], count: int, outcome: Outcome
) -> Iterator[tuple[np.ndarray, Trade]]:
    """Rows that share a compiled program, and their trades. Bad rows go to `outcome` instead."""
    names = sorted(values)
    shapes = [[_shape(name, value) for value in values[name]] for name in names]
    found = defaultdict(list)
    for row, key in enumerate(zip(*shapes, strict=True) if names else [()] * count):
        if row not in outcome.failed:
            found[key].append(row)
    for key, members in found.items():
        shared = {name: shape for name, shape in zip(names, key, strict=True) if shape is not None}
        yield from _build(shared, values, np.array(members), outcome)


def _shape(name: str, value: Any) -> Any:
    """What rows must agree on to be priced together."""
    if isinstance(value, list):
        return _padded_length(len(value)) if name in PADDING else len(value)
    if isinstance(value, str) and name != "right":
        return value
    return None if value is None else True


def _padded_length(length: int) -> int:
    """Few lengths mean few compilations, and short ones mean few wasted steps."""
    return next(size for size in (4, 16, 64, *(128 << k for k in range(20))) if size >= length)


def _build(
    shared: dict[str, Any], values: dict[str, list[Any]], rows: np.ndarray, outcome: Outcome
) -> Iterator[tuple[np.ndarray, Trade]]:
    def gather(name: str) -> Any:
        shape, column = shared[name], values[name]
        if isinstance(shape, str):
            return shape
        if shape is True:
            return np.array([column[row] for row in rows])
        return np.array(
            [column[row] + [PADDING.get(name)] * (shape - len(column[row])) for row in rows]
        )

    kind = shared.pop("product", "vanilla")
    while len(rows):
        status = "invalid"
        try:
            product = PRODUCTS[single_choice("product", kind, tuple(PRODUCTS))]
            if missing := [n for n, must in product.fields().items() if must and n not in shared]:
                status = "missing"
                raise InputError(f"{missing[0]} is missing: a {kind} trade needs it")
            if (
                shared.get("exercise", "european") != "european"
                and "exercise" not in product.fields()
            ):
                raise InputError(
                    f"exercise is '{shared['exercise']}', but a {kind} is European only"
                )
            trade = product.build({name: gather(name) for name in shared})
        except InputError as error:
            by_row = error.faulty.shape == rows.shape
            bad = error.faulty if by_row else np.ones(len(rows), bool)
            for place in np.flatnonzero(bad).tolist():
                outcome.fail(rows[place], status, error.describe((place,) if by_row else None))
            rows = rows[~bad]
        else:
            yield rows, trade
            return
