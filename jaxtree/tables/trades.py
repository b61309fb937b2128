"""Turn rows of cells into groups of trades that can be priced together."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtree.core.arguments import padded_length
from jaxtree.core.checks import InputError
from jaxtree.engine.valuation import Trade
from jaxtree.io.cells import Notation, is_blank
from jaxtree.io.tables import Chunk
from jaxtree.tables.mistakes import LIMITS, likely_mistake
from jaxtree.tables.products import FIELDS, PADDING, MissingField, build_trade


@dataclass
class Outcome:
    """The status and message of each row of a chunk that has something to report."""

    failed: dict[int, tuple[str, str]] = field(default_factory=dict)
    warned: dict[int, str] = field(default_factory=dict)

    def fail(self, row: int, status: str, message: str) -> None:
        self.failed.setdefault(int(row), (status, message))

    def warn(self, row: int, message: str) -> None:
        earlier = self.warned.get(int(row))
        self.warned[int(row)] = f"{earlier}; {message}" if earlier else message


def parse(
    chunk: Chunk, columns: dict[str, list[str]], notation: Notation, outcome: Outcome
) -> dict[str, list[Any]]:
    """The value of each field on each row, or None."""
    for row, fault in chunk.faults.items():
        outcome.fail(row, "unreadable", fault)
    values = {}
    for name, (column, *spellings) in columns.items():
        cells = chunk.columns[column]
        for other in spellings:
            cells = [
                b if is_blank(a) else a for a, b in zip(cells, chunk.columns[other], strict=True)
            ]
        if "%" in column:
            cells = [x if is_blank(x) or "%" in str(x) else f"{x}%" for x in cells]
        values[name], remedies = notation.column(FIELDS[name], cells)
        for row, remedy in remedies.items():
            outcome.fail(row, "invalid", f"{column} is {str(cells[row])[:60]!r}: {remedy}")
        if name in LIMITS:
            _flag_mistakes(name, values[name], cells, outcome)
    if (days := values.pop("days", None)) is not None:
        pairs = zip(values.get("expiry", days), days, strict=True)
        values["expiry"] = [counted if given is None else given for given, counted in pairs]
    return values


def _flag_mistakes(name: str, values: list[Any], cells: list[Any], outcome: Outcome) -> None:
    usual = LIMITS[name].warned
    for row, value in enumerate(values):
        if value is None or (type(value) is float and -usual <= value <= usual):
            continue
        if mistake := likely_mistake(name, value, cells[row]):
            refused, message = mistake
            outcome.fail(row, "invalid", message) if refused else outcome.warn(row, message)


def groups(
    values: dict[str, list[Any]], defaults: dict[str, Any], count: int, outcome: Outcome
) -> Iterator[tuple[np.ndarray, Trade]]:
    """Rows that share a compiled program, and their trades. Bad rows go to `outcome` instead."""
    names = sorted(values)
    shapes = [_shapes(name, values[name]) for name in names]
    found = defaultdict(list)
    for row, key in enumerate(zip(*shapes, strict=True) if names else [()] * count):
        if row not in outcome.failed:
            found[key].append(row)
    for key, members in found.items():
        shared = {name: shape for name, shape in zip(names, key, strict=True) if shape is not None}
        yield from _build(shared, values, defaults, np.array(members), outcome)


def _shapes(name: str, values: list[Any]) -> list[Any]:
    """What rows must agree on to be priced together: a name, a length, or just having a value."""
    kind = type(next((value for value in values if value is not None), None))
    if kind is str and name != "right":
        return values
    if kind is list:
        return [
            value and (padded_length(len(value)) if name in PADDING else len(value),)
            for value in values
        ]
    return [None if value is None else True for value in values]


def _build(
    shared: dict[str, Any],
    values: dict[str, list[Any]],
    defaults: dict[str, Any],
    rows: np.ndarray,
    outcome: Outcome,
) -> Iterator[tuple[np.ndarray, Trade]]:
    def gather(name: str) -> Any:
        shape, column = shared[name], values[name]
        if isinstance(shape, str):
            return shape
        if shape is True:
            return np.array([column[row] for row in rows.tolist()])
        return np.array(
            [column[row] + [PADDING.get(name)] * (shape[0] - len(column[row])) for row in rows]
        )

    kind = shared.pop("product", "vanilla")
    while len(rows):
        try:
            given = defaults | {name: gather(name) for name in shared}
            trade, used = build_trade(kind, given)
        except InputError as error:
            by_row = error.faulty.shape == rows.shape
            bad = error.faulty if by_row else np.ones(len(rows), bool)
            status = "missing" if isinstance(error, MissingField) else "invalid"
            for place in np.flatnonzero(bad).tolist():
                outcome.fail(rows[place], status, error.describe((place,) if by_row else None))
            rows = rows[~bad]
        else:
            for name in sorted(shared.keys() - used - {"exercise"}):
                message = f"{name} is ignored by this {kind}: check the product, or clear it"
                for row in _rows_with_a_value(given[name], rows):
                    outcome.warn(row, message)
            yield rows, trade
            return


def _rows_with_a_value(field: str | np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Zeros are how many sheets leave a cell empty."""
    return rows if isinstance(field, str) else rows[(field.reshape(len(rows), -1) != 0).any(1)]
