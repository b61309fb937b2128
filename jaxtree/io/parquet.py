"""Parquet, in batches. It needs pyarrow, the `parquet` extra."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.column import Column, alike
from jaxtree.io.column_types import common_kind, converted, kinds_in
from jaxtree.io.frames import Batches
from jaxtree.io.records import MAX_CELL
from jaxtree.io.series import column_of_series
from jaxtree.io.spool import Spool
from jaxtree.io.unpacking import check_size, size_limit

BATCH_ROWS = 8192


def load_pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            'Parquet needs pyarrow: run pip install ".[parquet]" in the jaxtree folder'
        ) from None
    return pyarrow


def parquet_batches(path: Path, size: int) -> Batches:
    import narwhals

    arrow = load_pyarrow()
    with _as_input_errors(arrow):
        _check_unpacked_size(arrow, path)
        schema = arrow.parquet.read_schema(path)
        indexes = _range_indexes(schema)

    def column(cells: Any) -> Column:
        native = arrow.chunked_array([_in_microseconds(arrow, cells)])
        return column_of_series(narwhals.from_native(native, series_only=True))

    def batches() -> Iterator[list[Column]]:
        done = 0
        with _as_input_errors(arrow), arrow.parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(size):
                rows, done = np.arange(done, done + len(batch)), done + len(batch)
                counted = (Column.of(x["start"] + x["step"] * rows) for x in indexes)
                yield [*counted, *map(column, batch)]

    return Batches([*(index["name"] for index in indexes), *schema.names], batches())


@contextmanager
def _as_input_errors(arrow: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (arrow.ArrowException, ValueError, OverflowError, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error})") from None


def _range_indexes(schema: Any) -> list[dict[str, Any]]:
    """pandas writes a named index of evenly spaced numbers as a note, and not as a column."""
    notes = (schema.pandas_metadata or {}).get("index_columns", ())
    return [note for note in notes if isinstance(note, dict) and note.get("name")]


def _check_unpacked_size(arrow: Any, path: Path) -> None:
    """A text that is stored once may fill every row, so texts are measured before they are made."""
    from pyarrow import compute

    metadata, limit = arrow.parquet.read_metadata(path), size_limit(path)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    stored = [group.column(k) for group in groups for k in range(group.num_columns)]
    check_size(sum(max(x.total_uncompressed_size, x.num_values) for x in stored), limit)
    texts = {x.path_in_schema for x in stored if x.physical_type == "BYTE_ARRAY"}
    size = 0
    with arrow.parquet.ParquetFile(path, read_dictionary=texts) as file:
        for batch in file.iter_batches(BATCH_ROWS, columns=sorted(texts)) if texts else ():
            for column in (x for each in batch for x in _dictionaries(arrow, each)):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                if (compute.max(lengths).as_py() or 0) > MAX_CELL:
                    raise InputError(f"a cell is over the limit of {MAX_CELL:,} characters")
                size += compute.sum(lengths).as_py() or 0
                check_size(size, limit)


def _dictionaries(arrow: Any, column: Any) -> Iterator[Any]:
    """The columns of text in it, at any depth."""
    if arrow.types.is_dictionary(column.type):
        yield column
    elif arrow.types.is_struct(column.type):
        for member in column.flatten():
            yield from _dictionaries(arrow, member)
    elif arrow.types.is_nested(column.type):
        yield from _dictionaries(arrow, column.values)


def _in_microseconds(arrow: Any, column: Any) -> Any:
    """Python's own times cannot hold nanoseconds."""
    if not arrow.types.is_timestamp(column.type):
        return column
    return column.cast(arrow.timestamp("us", column.type.tz), safe=False)


def write_parquet(
    stream: IO[bytes], header: Sequence[str], chunks: Iterable[Sequence[Sequence[Any]]]
) -> None:
    """The chunks wait on disk, since the last may change the type of a column."""
    arrow, waiting = load_pyarrow(), Spool[list[Column]]()
    seen: list[set[type]] = [set() for _ in header]
    zones: dict[int, Any] = {}
    for chunk in chunks:
        waiting.append(columns := list(map(Column.of, chunk)))
        for place, cells in enumerate(columns):
            seen[place] |= kinds_in(cells)
            if datetime in seen[place] and cells.holds(lambda x: getattr(x, "tzinfo", None)).any():
                zones[place] = "UTC"
    kinds = [str if kind is list else kind for kind in map(common_kind, seen)]
    types = {str: "string", float: "float64", int: "int64", bool: "bool", date: "date32"}
    schema = arrow.schema(
        (name, types.get(kind) or arrow.timestamp("us", zones.get(place)))
        for place, (name, kind) in enumerate(zip(header, kinds, strict=True))
    )
    with arrow.parquet.ParquetWriter(stream, schema) as writer:
        for columns in waiting:
            typed = zip(map(converted, columns, kinds), schema.types, strict=True)
            writer.write_batch(arrow.record_batch([_array(arrow, *x) for x in typed], schema))


def _array(arrow: Any, column: Column, kind: Any) -> Any:
    if column.is_number.any() and not column.is_label.any():
        return arrow.array(column.numbers, kind, mask=~column.is_number)
    firsts, sets = alike(column)
    return arrow.array(column[firsts].tolist(), kind).take(sets)
