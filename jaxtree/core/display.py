"""Terms and results as a person reads them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

LINE = 100


def shown(kind: str, fields: Mapping[str, Any]) -> str:
    """`kind(name=value, ...)` with the numbers written out. Fields that are None are left out."""
    parts = [f"{name}={_text(value)}" for name, value in fields.items() if value is not None]
    line = f"{kind}({', '.join(parts)})"
    if len(line) <= LINE and "\n" not in line:
        return line
    return (
        f"{kind}(\n" + "".join(f"  {part},".replace("\n", "\n    ") + "\n" for part in parts) + ")"
    )


def _text(value: Any) -> str:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    if not is_array or isinstance(value, jax.core.Tracer):
        return repr(value)
    styles: Any = {"float_kind": "{:.8g}".format}
    return np.array2string(np.asarray(value), LINE, separator=", ", formatter=styles, threshold=64)


def as_columns(fields: Mapping[str, Any], axes: int) -> dict[str, np.ndarray]:
    """Columns for a table, whose rows are the first `axes` of each field, flattened.

    A field with further axes gives a column for each entry: `gamma_0_1`.
    """
    columns = {}
    for name, field in fields.items():
        if field is not None:
            values = np.asarray(field)
            for index in np.ndindex(values.shape[axes:]):
                columns["_".join([name, *map(str, index)])] = values[(..., *index)].flatten()
    return columns
