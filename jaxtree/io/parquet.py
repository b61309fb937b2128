"""Parquet, in batches. It needs pyarrow, the `parquet` extra."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import IO, Any

from jaxtree.core.checks import InputError
from jaxtree.io.column_types import common_kind, converted, kinds_in
from jaxtree.io.frames import plain_cell
from jaxtree.io.spool import Spool


def load_pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            'Parquet needs pyarrow: run pip install ".[parquet]" in the jaxtree folder'
        ) from None
    return pyarrow


def parquet_rows(path: Path) -> Iterator[list[Any]]:
    """The header, and then each row."""
    arrow = load_pyarrow()
    try:
        with arrow.parquet.ParquetFile(path) as file:
            yield file.schema_arrow.names
            for batch in file.iter_batches(8192):
                columns = (map(plain_cell, _in_microseconds(arrow, x).to_pylist()) for x in batch)
                yield from map(list, zip(*columns, strict=True))
    except (arrow.ArrowException, ValueError, OverflowError, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error})") from None


def _in_microseconds(arrow: Any, column: Any) -> Any:
    """Python's own times cannot hold nanoseconds."""
    if not arrow.types.is_timestamp(column.type):
        return column
    return column.cast(arrow.timestamp("us", column.type.tz), safe=False)


def write_parquet(
    stream: IO[bytes], header: Sequence[str], chunks: Iterable[Sequence[Sequence[Any]]]
) -> None:
    """The chunks wait on disk, since the last may change the type of a column."""
    arrow, waiting = load_pyarrow(), Spool[Sequence[Sequence[Any]]]()
    seen: list[set[type]] = [set() for _ in header]
    zones: dict[int, Any] = {}
    for columns in chunks:
        waiting.append(columns)
        for place, cells in enumerate(columns):
            seen[place] |= kinds_in(cells)
            if datetime in seen[place] and any(getattr(x, "tzinfo", None) for x in cells):
                zones[place] = "UTC"
    kinds = [str if kind is list else kind for kind in map(common_kind, seen)]
    types = {str: "string", float: "float64", int: "int64", bool: "bool", date: "date32"}
    schema = arrow.schema(
        (name, types.get(kind) or arrow.timestamp("us", zones.get(place)))
        for place, (name, kind) in enumerate(zip(header, kinds, strict=True))
    )
    with arrow.parquet.ParquetWriter(stream, schema) as writer:
        for columns in waiting:
            writer.write_batch(arrow.record_batch(list(map(converted, columns, kinds)), schema))
