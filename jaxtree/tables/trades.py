"""Turn the values of rows into groups of trades that can be priced together."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtree.core.arguments import padded_length
from jaxtree.core.checks import InputError
from jaxtree.engine.trade import Trade
from jaxtree.io.column import Column, alike, rows_by
from jaxtree.tables.outcome import Outcome
from jaxtree.tables.products import PADDING, MissingField

# From the name of a product and its fields: the trades, and which of the fields they use.
Builder = Callable[[str, dict[str, Any]], tuple[Trade, set[str]]]


def groups(
    values: dict[str, Column], build: Builder, rows: np.ndarray, outcome: Outcome
) -> Iterator[tuple[np.ndarray, Trade]]:
    """Rows that share a compiled program, and their trades. Bad rows go to `outcome` instead."""
    names = sorted(values)
    shapes = [_shapes(name, values[name][rows]) for name in names]
    # The first column stands for a table whose flags give every field.
    for (_, *key), members in rows_by(rows >= 0, *shapes).items():
        shared = {name: shape for name, shape in zip(names, key, strict=True) if shape is not None}
        yield from _build(shared, values, build, rows[members], outcome)


def _shapes(name: str, values: Column) -> Column:
    """What rows must agree on to be priced together: a name, a length, or just having a value."""

    def shape(value: Any) -> Any:
        if isinstance(value, list):
            return (padded_length(len(value)) if name in PADDING else len(value),)
        return value if isinstance(value, str) and name != "right" else True

    shapes = values.mapped(shape, values.is_label)
    shapes.put(True, values.is_number)
    return shapes


def _build(
    shared: dict[str, Any],
    values: dict[str, Column],
    build: Builder,
    rows: np.ndarray,
    outcome: Outcome,
) -> Iterator[tuple[np.ndarray, Trade]]:
    def gather(name: str) -> Any:
        shape, column = shared[name], values[name][rows]
        if isinstance(shape, str):
            return shape
        if column.is_number.all():
            return column.numbers
        firsts, sets = alike(column)
        cells = column[firsts].tolist()
        if shape is not True:
            cells = [cell + [PADDING.get(name)] * (shape[0] - len(cell)) for cell in cells]
        return np.array(cells)[sets]

    kind = shared.pop("product", "vanilla")
    while len(rows):
        try:
            given = {name: gather(name) for name in shared}
            trade, used = build(kind, given)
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
