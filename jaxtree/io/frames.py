"""Tables in memory: pandas, polars and Arrow through narwhals, or a dict of columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.column import Column
from jaxtree.io.column_types import common_kind, converted, kinds_in
from jaxtree.io.series import column_of_cells, column_of_series, series_of
from jaxtree.io.sheets import distinct_names

KINDS = ("dict", "pandas", "polars", "pyarrow")


class Batches(NamedTuple):
    """A table that comes by column, some rows at a time."""

    header: list[Any]
    columns: Iterator[list[Column]]


def as_frame(tables: Sequence[Any]) -> Any:
    """One narwhals frame of the rows of them all."""
    import narwhals

    frames = []
    for table in tables:
        frame = narwhals.from_native(_with_distinct_names(table), pass_through=True)
        if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
            raise InputError(
                f"the source is a {type(table).__name__}: give a path, a dict of columns, a list "
                "of dicts, or a pandas, polars or Arrow table"
            )
        frames.append(frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame)
    if len(frames) == 1:
        return frames[0]
    # Only pandas joins whole numbers to floats unasked.
    library, natives = frames[0].implementation, [frame.to_native() for frame in frames]
    if library.is_polars():
        joined = library.to_native_namespace().concat(natives, how="diagonal_relaxed")
        return narwhals.from_native(joined)
    if library.is_pyarrow():
        joined = library.to_native_namespace().concat_tables(natives, promote_options="permissive")
        return narwhals.from_native(joined)
    joined = narwhals.concat(frames, how="diagonal")
    return joined if _index_names(joined) else narwhals.maybe_reset_index(joined)


def _with_distinct_names(table: Any) -> Any:
    """pandas and Arrow allow a name twice, as calls and puts side by side have them."""
    names = list(getattr(table, "column_names", None) or getattr(table, "columns", ()))
    if len(set(map(str, names))) == len(names):
        return table
    if hasattr(table, "rename_columns"):
        return table.rename_columns(distinct_names(names))
    return table.set_axis(distinct_names(names), axis=1)


def _index_names(frame: Any) -> list[Any]:
    index = frame.to_native().index.names if frame.implementation.is_pandas_like() else []
    return [name for name in index if name is not None and name not in frame.columns]


def frame_batches(frame: Any, size: int) -> Batches:
    """The named levels of a pandas index count as columns."""
    import narwhals

    if levels := _index_names(frame):
        frame = narwhals.from_native(frame.to_native().reset_index(levels))
    batches = (frame[start : start + size] for start in range(0, len(frame), size))
    columns = (list(map(column_of_series, batch.iter_columns())) for batch in batches)
    return Batches(frame.columns, columns)


def is_record(source: Any) -> bool:
    """Whether it is one row, and not a dict of columns. A row may hold a list, but not only."""
    return isinstance(source, Mapping) and not all(map(_is_column, source.values()))


def _is_column(value: Any) -> bool:
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def record_batches(records: Sequence[Mapping[Any, Any]], size: int) -> Batches:
    header = dict.fromkeys(key for record in records for key in record)
    return _in_batches({key: [each.get(key) for each in records] for key in header}, size)


def dict_batches(columns: Mapping[Any, Any], size: int) -> Batches:
    """A column is a list, or a dict by index, as pandas' `to_dict` gives it."""
    if columns and all(isinstance(column, Mapping) for column in columns.values()):
        index = dict.fromkeys(key for column in columns.values() for key in column)
        columns = {name: [column.get(key) for key in index] for name, column in columns.items()}
    sound = not is_record(columns) and not any(isinstance(x, Mapping) for x in columns.values())
    if not sound or len(set(map(len, columns.values()))) != 1:
        raise InputError("the columns are not lists of one length: give one value for each row")
    return _in_batches(columns, size)


def _in_batches(columns: Mapping[Any, Any], size: int) -> Batches:
    whole = list(map(column_of_cells, columns.values()))
    starts = range(0, len(whole[0]) if whole else 0, size)
    batches = ([x[start : start + size].with_own_labels() for x in whole] for start in starts)
    return Batches(list(columns), batches)


def new_table(columns: Iterable[tuple[str, Column]], kind: str) -> Any:
    typed = ((name, converted(x, common_kind(kinds_in(x)))) for name, x in columns)
    if kind == "dict":
        return {name: column.tolist() for name, column in typed}
    import narwhals

    series = {name: series_of(name, column, kind).to_native() for name, column in typed}
    return narwhals.from_dict(series, backend=kind).to_native()  # type: ignore[arg-type]


def extended(
    frame: Any,
    rows: np.ndarray,
    added: Iterable[tuple[str, Column]],
    kept: dict[str, str],
    header: list[str],
) -> Any:
    """Some `rows` of a frame, with their types and their index, and with columns `added`.

    `kept` has the name under which each column of `frame_batches` goes out.
    """
    import narwhals

    names = dict(zip(frame.columns, list(kept.values())[-len(frame.columns) :], strict=True))
    new = narwhals.from_native(new_table(added, frame.implementation.value))
    own = (frame if len(rows) == len(frame) else frame[rows]).rename(names)
    if frame.implementation.is_pandas_like():
        new = narwhals.from_native(new.to_native().set_axis(own.to_native().index))
    joined = narwhals.concat([own, new], how="horizontal")
    return joined.select([name for name in header if name in joined.columns]).to_native()
