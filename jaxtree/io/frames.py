"""Tables in memory: pandas, polars and Arrow through narwhals, or a dict of columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.column_types import common_kind, converted, kinds_in

KINDS = ("dict", "pandas", "polars", "pyarrow")


def as_frame(tables: Sequence[Any]) -> Any:
    """One narwhals frame of the rows of them all."""
    import narwhals

    frames = []
    for table in tables:
        frame = narwhals.from_native(table, pass_through=True)
        if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            raise InputError(
                f"the source is a {type(table).__name__}: give a path, a dict of columns, or a "
                "pandas, polars or Arrow table"
            )
        frames.append(frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame)
    if len(frames) == 1:
        return frames[0]
    if frames[0].implementation.is_polars():  # it alone refuses to join whole numbers to floats
        polars = frames[0].implementation.to_native_namespace()
        natives = [frame.to_native() for frame in frames]
        return narwhals.from_native(polars.concat(natives, how="diagonal_relaxed"))
    joined = narwhals.concat(frames, how="diagonal")
    return joined if _index_names(joined) else narwhals.maybe_reset_index(joined)


def _index_names(frame: Any) -> list[Any]:
    index = frame.to_native().index.names if frame.implementation.is_pandas_like() else []
    return [name for name in index if name is not None and name not in frame.columns]


def frame_rows(frame: Any) -> tuple[list[Any], Iterator[list[Any]]]:
    """Its header and its rows. The named levels of a pandas index count as columns."""
    import narwhals

    if levels := _index_names(frame):
        frame = narwhals.from_native(frame.to_native().reset_index(levels))
    in_pandas = frame.implementation.is_pandas_like()
    return frame.columns, ([plain_cell(x, in_pandas) for x in row] for row in frame.iter_rows())


def dict_rows(columns: Mapping[Any, Any]) -> tuple[list[Any], Iterator[list[Any]]]:
    lengths = {
        len(x) if hasattr(x, "__len__") and type(x) is not str else None for x in columns.values()
    }
    if len(lengths) != 1 or None in lengths:
        raise InputError("the columns are not lists of one length: give one value for each row")
    rows = zip(*columns.values(), strict=True)
    return list(columns), ([plain_cell(cell, True) for cell in row] for row in rows)


def plain_cell(cell: Any, nan_is_blank: bool = False) -> Any:
    """As one of Python's own types."""
    if isinstance(cell, float):
        return None if nan_is_blank and math.isnan(cell) else float(cell)
    if cell is None or isinstance(cell, str | int):
        return cell
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.generic | Decimal):
        return plain_cell(float(cell) if isinstance(cell, Decimal) else cell.item(), nan_is_blank)
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, date | timedelta):
        return cell
    if isinstance(cell, dict):
        return {str(key): plain_cell(item) for key, item in cell.items()}
    if isinstance(cell, list | tuple | np.ndarray):
        return [plain_cell(item) for item in cell]
    return plain_cell(cell.tolist()) if hasattr(cell, "tolist") else str(cell)


def new_table(columns: dict[str, list[Any]], kind: str) -> Any:
    typed = {name: converted(x, common_kind(kinds_in(x))) for name, x in columns.items()}
    if kind == "dict":
        return typed
    import narwhals

    empty = [name for name, cells in typed.items() if all(cell is None for cell in cells)]
    frame = narwhals.from_dict(typed, backend=kind)  # type: ignore[arg-type]
    return frame.with_columns(
        narwhals.col(name).cast(narwhals.Float64) for name in empty
    ).to_native()


def extended(
    frame: Any, rows: list[int], columns: dict[str, list[Any]], kept: dict[str, str]
) -> Any:
    """`columns` as a table like `frame`, whose `rows` give its own columns their types and index.

    `kept` has the name under which each column of `frame_rows` goes out.
    """
    import narwhals

    names = dict(zip(frame.columns, list(kept.values())[-len(frame.columns) :], strict=True))
    added = {name: cells for name, cells in columns.items() if name not in kept.values()}
    new = narwhals.from_native(new_table(added, frame.implementation.value))
    own = (frame if len(rows) == len(frame) else frame[rows]).rename(names)
    if frame.implementation.is_pandas_like():
        new = narwhals.from_native(new.to_native().set_axis(own.to_native().index))
    joined = own.with_columns(*(new[name] for name in added))
    return joined.select([name for name in columns if name in joined.columns]).to_native()
