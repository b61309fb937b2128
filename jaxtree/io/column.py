"""A column of a table as arrays, so that a rule runs once for each different cell, not each row."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from datetime import date
from functools import cached_property
from itertools import count, filterfalse
from operator import attrgetter
from types import NoneType
from typing import Any, NamedTuple, TypeAlias, overload

import numpy as np

# Some rows: a mask, their places, or a slice.
Where: TypeAlias = np.ndarray | slice

ALL = slice(None)

# Iterating makes so many cells at a time, since most callers stop after a few.
_BLOCK = 256


class Labels:
    """The different cells that are not plain numbers. It only grows, so columns may share it."""

    def __init__(self, cells: Iterable[Any] = ()) -> None:
        self.cells = [None, *cells]

    def place(self, cell: Any) -> int:
        """It is added if it is new. A list, or a float of a class of its own, is always new."""
        place = self._places.setdefault(_identity(cell), len(self.cells))
        if place == len(self.cells):
            self.cells.append(cell)
        return place

    def places(self, cells: list[Any]) -> list[int]:
        """Of different cells. Texts, which may be many, take a quick way."""
        if set(map(type, cells)) != {str}:
            return list(map(self.place, cells))
        new = list(filterfalse(self._places.__contains__, cells))
        self._places.update(zip(new, count(len(self.cells))))
        self.cells += new
        return list(map(self._places.__getitem__, cells))

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return dict(zip(map(_identity, self.cells), count(), strict=False))


def _identity(cell: Any) -> Hashable:
    """Python takes 1 and True for equal, and so one moment in two zones."""
    if type(cell) is str:
        return cell
    try:
        hash(cell)
    except TypeError:
        return object()
    return object() if isinstance(cell, float) else (type(cell), cell, getattr(cell, "tzinfo", 0))


def _is_plain_number(cell: Any) -> bool:
    return type(cell) in (float, np.float64) and cell == cell


class Column(Sequence[Any]):
    """Each cell is a plain number, a label such as a word or a date, or None for a blank.

    It is indexed as an array is. To give several rows a cell each, assign a `Column` or an array.
    """

    def __init__(self, numbers: np.ndarray, codes: np.ndarray, labels: Labels) -> None:
        self.numbers = numbers  # NaN unless the cell is a plain number
        self.codes = codes  # each cell's place among the labels, or zero
        self.labels = labels

    @classmethod
    def of(cls, cells: Sequence[Any] | np.ndarray) -> "Column":
        """In an array of floats, NaN is a blank."""
        if isinstance(cells, Column):
            return cells
        if not isinstance(cells, np.ndarray):
            return cls._of_cells(cells)
        if cells.dtype == float:
            return cls(cells.copy(), np.zeros(len(cells), np.int32), Labels())
        if cells.dtype == bool:
            return cls._coded(cells + np.int32(1), Labels([False, True]))
        return cls._of_cells(cells.tolist())

    @classmethod
    def repeated(cls, cell: Any, size: int) -> "Column":
        column = cls._coded(np.zeros(size, np.int32), Labels())
        if cell is not None:
            column[ALL] = cell
        return column

    @classmethod
    def joined(cls, columns: Sequence["Column"]) -> "Column":
        """One below another."""
        if not columns:
            return cls.of([])
        labels = columns[0].labels
        codes = np.concatenate([column._codes_among(labels) for column in columns], dtype=np.int32)
        return cls(np.concatenate([column.numbers for column in columns]), codes, labels)

    @classmethod
    def _coded(cls, codes: np.ndarray, labels: Labels) -> "Column":
        return cls(np.full(len(codes), np.nan), codes, labels)

    @classmethod
    def _of_cells(cls, cells: Sequence[Any]) -> "Column":
        kinds = set(map(type, cells)) - {NoneType}
        if kinds <= {float}:
            numbers = np.array(cells, float)
            if np.isnan(numbers).sum() == cells.count(None):
                return cls.of(numbers)
        if kinds in ({str}, {int}, {bool}, {date}):
            places = dict(zip(dict.fromkeys([None, *cells]), count(), strict=False))
            codes = np.fromiter(map(places.__getitem__, cells), np.int32, len(cells))
            return cls._coded(codes, Labels(list(places)[1:]))
        labels = Labels()
        numbers = np.array([x if _is_plain_number(x) else np.nan for x in cells], float)
        codes = np.array([0 if _is_plain_number(x) else labels.place(x) for x in cells], np.int32)
        return cls(numbers, codes, labels)

    def __len__(self) -> int:
        return len(self.codes)

    @overload
    def __getitem__(self, rows: int | np.integer) -> Any: ...

    @overload
    def __getitem__(self, rows: Where) -> "Column": ...

    def __getitem__(self, rows: int | np.integer | Where) -> Any:
        if not isinstance(rows, int | np.integer):
            return Column(self.numbers[rows], self.codes[rows], self.labels)
        number = self.numbers.item(rows)
        return number if number == number else self.labels.cells[self.codes.item(rows)]

    def __setitem__(self, rows: int | np.integer | Where, cells: Any) -> None:
        if isinstance(cells, Column | np.ndarray):
            given = Column.of(cells)
            self.numbers[rows], self.codes[rows] = given.numbers, given._codes_among(self.labels)
        elif _is_plain_number(cells):
            self.numbers[rows], self.codes[rows] = cells, 0
        else:
            self.numbers[rows], self.codes[rows] = np.nan, self.labels.place(cells)

    def _codes_among(self, labels: Labels) -> np.ndarray:
        if labels is self.labels or not self.codes.any():
            return self.codes
        places = np.zeros(len(self.labels.cells), np.int32)
        used = np.flatnonzero(np.bincount(self.codes))
        used = used[used > 0]
        places[used] = labels.places(list(map(self.labels.cells.__getitem__, used.tolist())))
        return places[self.codes]

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, len(self), _BLOCK):
            yield from self[start : start + _BLOCK].tolist()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self.tolist() == list(other)

    def __repr__(self) -> str:
        return f"Column({self.tolist()!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.packed()
        return _unpickled, (
            own.numbers if own.is_number.any() else None,
            own.codes,
            self.labels.cells[1:],
        )

    def packed(self) -> "Column":
        """In little memory, but only to be read. Most columns have no numbers, or few labels."""
        codes = self.codes.astype(np.min_scalar_type(len(self.labels.cells)))
        numbers = self.numbers if self.is_number.any() else np.broadcast_to(np.nan, len(self))
        return Column(numbers, codes, self.labels)

    def tolist(self) -> list[Any]:
        labels, is_number = self.labels.cells, self.is_number
        if not is_number.any():
            return list(map(labels.__getitem__, self.codes.tolist()))
        cells, others = self.numbers.tolist(), np.flatnonzero(~is_number)
        for row, code in zip(others.tolist(), self.codes[others].tolist(), strict=True):
            cells[row] = labels[code]
        return cells

    def copy(self) -> "Column":
        return Column(self.numbers.copy(), self.codes.copy(), self.labels)

    def with_own_labels(self) -> "Column":
        """A part of a long column is quicker without the labels of the rest."""
        return self.relabelled(lambda cell: cell)

    @property
    def label_kinds(self) -> set[type]:
        return set(map(type, self.labels.cells[1:]))

    @property
    def is_number(self) -> np.ndarray:
        return self.numbers == self.numbers

    @property
    def is_label(self) -> np.ndarray:
        return self.codes > 0

    @property
    def is_filled(self) -> np.ndarray:
        return self.is_label | self.is_number

    @property
    def is_true(self) -> np.ndarray:
        """As Python judges a cell: it is not blank, zero or empty."""
        return self._labels_that(bool) | (abs(self.numbers) > 0)

    def among(self, *labels: str | None) -> np.ndarray:
        found = self._labels_that(lambda cell: type(cell) is str and cell in labels)
        return found | ~self.is_filled if None in labels else found

    def _labels_that(self, test: Callable[[Any], bool]) -> np.ndarray:
        if len(self.labels.cells) == 1:
            return np.zeros(len(self), bool)
        return np.array([False, *map(test, self.labels.cells[1:])]).take(self.codes)

    def filled(self) -> Iterator[tuple[int, Any]]:
        """The rows that have a cell, each with it."""
        rows = np.flatnonzero(self.is_filled)
        return zip(rows.tolist(), self[rows].tolist(), strict=True)

    def distinct(self) -> list[Any]:
        """The different cells, in the order of their first rows. A blank is one of them."""
        return self[alike(self).firsts].tolist()

    def mapped(self, rule: Callable[[Any], Any], where: np.ndarray | None = None) -> "Column":
        """`combined` for one column. Blanks stay blank."""
        return combined(rule, self, where=self.is_filled & (True if where is None else where))

    def holds(self, test: Callable[[Any], Any], where: np.ndarray | None = None) -> np.ndarray:
        """It is false of blanks."""
        return self.mapped(lambda cell: bool(test(cell)), where).is_true

    def attribute(self, name: str) -> "Column":
        return self.mapped(attrgetter(name))

    def relabelled(self, rule: Callable[[Any], Any]) -> "Column":
        """`mapped`, but plain numbers stay as they are."""
        found = self.mapped(rule, self.is_label)
        np.copyto(found.numbers, self.numbers, where=self.is_number)
        return found

    def fill(self, cells: Any, where: np.ndarray | bool = True) -> None:
        """Give the blanks that are marked one cell, or their own from a whole column."""
        self.put(cells, where & ~self.is_filled)

    def put(self, cells: Any, where: np.ndarray) -> None:
        """Likewise for all the rows that are marked."""
        if where.any():
            rows = ALL if where.all() else where
            self[rows] = cells[rows] if isinstance(cells, Column | np.ndarray) else cells


def _unpickled(numbers: np.ndarray | None, codes: np.ndarray, labels: list[Any]) -> Column:
    numbers = np.full(len(codes), np.nan) if numbers is None else numbers
    return Column(numbers, codes.astype(np.int32), Labels(labels))


class Alike(NamedTuple):
    """Sets of rows that have the same cells, in the order of their first rows."""

    firsts: np.ndarray  # the first row of each set
    sets: np.ndarray  # for each row, the number of its set

    @classmethod
    def by_key(cls, keys: np.ndarray) -> "Alike":
        """From whole numbers, none below zero."""
        size = len(keys)
        keys = _compact(keys)
        firsts = np.full(keys.max(initial=0) + 1, size)
        np.minimum.at(firsts, keys, np.arange(size))
        firsts = np.sort(firsts[firsts < size])
        numbering = np.empty(keys.max(initial=0) + 1, np.intp)
        numbering[keys[firsts]] = np.arange(len(firsts))
        return cls(firsts, numbering[keys])

    def members(self) -> list[np.ndarray]:
        """The rows of each set."""
        rows = np.argsort(self.sets.astype(np.min_scalar_type(len(self.firsts))), kind="stable")
        return np.split(rows, np.cumsum(np.bincount(self.sets))[:-1]) if len(rows) else []


def _compact(keys: np.ndarray) -> np.ndarray:
    """Sorting is slow, and is needed only if a table with an entry for each key would be long."""
    is_sparse = keys.max(initial=0) > 4 * len(keys) + 1024
    return np.unique(keys, return_inverse=True)[1] if is_sparse else keys


def alike(*columns: Column | np.ndarray) -> Alike:
    keys = None
    for column in map(Column.of, columns):
        own = column.codes
        if (is_number := column.is_number).any():
            own = own.astype(np.intp)
            places = np.unique(column.numbers[is_number], return_inverse=True)[1]
            own[is_number] = own.max() + 1 + places
        if len(own) and own.min() < (highest := int(own.max())):
            keys = own.astype(np.intp) if keys is None else _compact(keys) * (highest + 1) + own
    size = len(columns[0])
    if keys is None:
        return Alike(np.arange(min(size, 1)), np.zeros(size, np.intp))
    return Alike.by_key(keys)


def combined(
    rule: Callable[..., Any], *columns: Column | np.ndarray, where: np.ndarray | None = None
) -> Column:
    """The rule's answer for the cells of each row that is marked, and blanks for the others.

    It is asked once for each different combination of cells, in the order of their rows.
    """
    if where is not None and not where.all():
        found = Column.repeated(None, len(where))
        if where.any():
            part = combined(rule, *(column[where] for column in columns))
            found.labels = part.labels
            found[where] = part
        return found
    firsts, sets = alike(*columns)
    return Column.of(list(map(rule, *(column[firsts].tolist() for column in columns))))[sets]


def rows_by(*columns: Sequence[Any] | np.ndarray) -> dict[tuple[Any, ...], np.ndarray]:
    """The rows that have each combination of cells, in the order of the first of them."""
    given = list(map(Column.of, columns))
    found = alike(*given)
    keys = zip(*(column[found.firsts].tolist() for column in given), strict=True)
    return dict(zip(keys, found.members(), strict=True))


def joined(parts: Sequence[Any]) -> Any:
    """Columns, or arrays, one below another."""
    return Column.joined(parts) if isinstance(parts[0], Column) else np.concatenate(parts)


def marked(rows: Iterable[int], size: int) -> np.ndarray:
    """A mask of so many rows."""
    mask = np.zeros(size, bool)
    mask[list(rows)] = True
    return mask
