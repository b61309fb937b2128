"""One column of pandas, polars, Arrow or NumPy as a `Column`, and back, at array speed."""

import math
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from jaxtree.io.column import Alike, Column, alike


def plain_cell(cell: Any, nan_is_blank: bool = False) -> Any:
    """As one of Python's own types."""
    if isinstance(cell, float):
        return None if nan_is_blank and math.isnan(cell) else float(cell)
    if cell is None or isinstance(cell, str | int):
        return cell
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.floating | Decimal):
        return plain_cell(float(str(cell)), nan_is_blank)
    if isinstance(cell, np.generic):
        return plain_cell(cell.item(), nan_is_blank)
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, date | timedelta):
        return cell
    if isinstance(cell, dict):
        return {str(key): plain_cell(item) for key, item in cell.items()}
    if isinstance(cell, list | tuple | range) or (isinstance(cell, np.ndarray) and cell.ndim):
        return [plain_cell(item) for item in cell]
    return plain_cell(cell.tolist()) if hasattr(cell, "tolist") else str(cell)


def column_of_cells(cells: Any, nan_is_blank: bool = True) -> Column:
    """From a list, an array, or any library's own column."""
    if isinstance(cells, np.ndarray) and cells.ndim == 1 and not np.ma.isMaskedArray(cells):
        if cells.dtype in (np.float32, np.float64):
            return Column.of(_as_written(cells))
        if cells.dtype.kind in "mM":
            distinct, places = np.unique(cells, return_inverse=True)
            return Column.of(list(map(plain_cell, distinct)))[places]
        cells = cells.tolist()
    elif hasattr(cells, "to_numpy"):
        import narwhals

        series = narwhals.from_native(cells, series_only=True, pass_through=True)
        if isinstance(series, narwhals.Series):
            return column_of_series(series, nan_is_blank)
    column = Column.of(list(cells))
    if column.label_kinds <= {str, int, date}:
        return column
    return column.relabelled(partial(plain_cell, nan_is_blank=nan_is_blank))


def column_of_series(series: Any, nan_is_blank: bool = False) -> Column:
    """From narwhals. Only pandas writes NaN for a blank: elsewhere it is a bad number."""
    import narwhals

    nan_is_blank |= series.implementation.is_pandas_like()
    if series.dtype in (narwhals.Float32, narwhals.Float64):
        is_single = series.dtype == narwhals.Float32
        column = Column.of(
            _as_written(series.to_numpy().astype(np.float32 if is_single else float))
        )
        if not (nan_is_blank or is_single):
            column.put(math.nan, ~column.is_number & ~series.is_null().to_numpy())
        return column
    if (keys := _keys(series)) is None:
        return column_of_cells(series.to_list(), nan_is_blank)
    firsts, sets = Alike.by_key(keys)
    return column_of_cells(series[firsts].to_list(), nan_is_blank)[sets]


def _keys(series: Any) -> np.ndarray | None:
    """A whole number for each row, which is the same for equal cells. None if they may be lists."""
    import narwhals

    native, kind, library = series.to_native(), series.dtype, series.implementation
    is_worded = kind in (narwhals.String, narwhals.Categorical, narwhals.Enum, narwhals.Boolean)
    if not (is_worded or kind.is_numeric() or kind.is_temporal()):
        return None
    if library.is_pandas():
        return None if native.dtype == object else native.factorize()[0] + 1
    if library.is_polars():
        return native.rank("dense").fill_null(0).to_numpy().astype(np.intp)
    if library.is_pyarrow():
        return (
            native.combine_chunks()
            .dictionary_encode()
            .indices.cast("int64")
            .fill_null(-1)
            .to_numpy()
            + 1
        )
    return None


def _as_written(numbers: np.ndarray) -> np.ndarray:
    """A float32 of 102.3 is that, and not 102.30000305: it gets the fewest digits that give it."""
    if numbers.dtype != np.float32:
        return numbers
    found = wide = numbers.astype(float)
    with np.errstate(all="ignore"):
        whole_digits = np.floor(np.log10(abs(wide))) + 1
        for digits in (9, 8, 7, 6):
            # Powers of ten are exact only above 1.
            up, down = (10 ** np.maximum(x * (digits - whole_digits), 0) for x in (1, -1))
            rounded = np.round(wide * up / down) * down / up
            found = np.where(rounded.astype(np.float32) == numbers, rounded, found)
    return found


def series_of(name: str, column: Column, library: Any) -> Any:
    """For narwhals, from cells of one type. A column of blanks is one of floats."""
    import narwhals

    if column.is_label.any():
        firsts, sets = alike(column)
        series = narwhals.new_series(name, column[firsts].tolist(), backend=library)[sets]
        return narwhals.maybe_reset_index(series)
    series = narwhals.new_series(name, column.numbers, backend=library)
    if series.implementation.is_pandas_like() or column.is_number.all():
        return series
    own = narwhals.col(name)
    return series.to_frame().select(narwhals.when(~own.is_nan()).then(own))[name]
