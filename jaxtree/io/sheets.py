"""Find the header among the rows of a sheet, and fit the rows below it to its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import chain, filterfalse, islice, pairwise, zip_longest
from typing import Any, NamedTuple

from jaxtree.core.checks import InputError
from jaxtree.io.messages import listed
from jaxtree.io.numerals import ordinary
from jaxtree.io.records import TITLE_ROWS

Row = tuple[int, list[Any], str | None]  # its number in the file, its cells and any fault
Score = Callable[[list[Any]], int]  # how many fields the cells of a row name

# A row with no figure in it is a header if it names this many fields.
LEAST_NAMED = 2

# A row of these under the header gives its units. Only % changes how a cell is read.
_UNITS = {"", "-", "%", "$", "€", "£", "usd", "eur", "gbp", "y", "yrs", "years", "date", "shares"}

_FIGURE = re.compile(r"[\W_]*\d[\W\d]*")


class Sheet(NamedTuple):
    titles: list[list[Any]]  # the rows above the header
    header: list[Any]
    rows: Iterator[Row]  # none is longer than the header


def split_sheet(
    rows: Iterator[tuple[int, list[Any]]], score: Score, delimiter: str | None, has_preamble: bool
) -> Sheet:
    """With `has_preamble`, a lesser table above the header is part of the title."""
    filled = (row for row in rows if _is_filled(row[1]))
    first = list(islice(filled, TITLE_ROWS))
    top = [cells for _, cells in first]
    place = _place_of_header(top, score)
    if not has_preamble:
        place = _first_alike(top, place, score)
    header, below = top[place], first[place + 1 :]
    if below and all(str(cell).strip().lower() in _UNITS for cell in below[0][1]):
        units = zip_longest(header, below.pop(0)[1][: len(header)], fillvalue="")
        header = [f"{name} (%)" if "%" in str(unit) else name for name, unit in units]
    return Sheet(top[:place], header, _fitted(header, chain(below, filled), score, delimiter))


def _is_filled(cells: list[Any]) -> bool:
    """The fence of a block of code counts as blank."""
    is_fence = len(cells) == 1 and str(cells[0]).startswith("```")
    return not is_fence and any(map(str.strip, map(str, cells)))


def _place_of_header(rows: list[list[Any]], score: Score) -> int:
    """A title may name a field or two. With none named, it is the words above the first figures."""
    scores = list(map(score, rows))
    best = scores.index(max(scores)) if any(scores) else None
    if best is not None and (scores[best] > 1 or not has_figure(rows[best])):
        return best
    for place, (row, below) in enumerate(pairwise(rows)):
        if len(row) > 1 and not has_figure(row) and has_figure(below):
            return place
    if best is not None:
        return best
    seen = listed([str(cell)[:40] for cell in rows[0]], 60) if rows else "nothing"
    raise InputError(
        "no header was found: name the columns in a first row (strike, expiry, ...), or give "
        f"--column FIELD=HEADER. The first row has {seen}"
    )


def _first_alike(rows: list[list[Any]], header: int, score: Score) -> int:
    """The header of the first table of the same kind, though it may name fewer fields."""
    names = set(map(plain_name, rows[header]))
    for place, (row, below) in enumerate(pairwise(rows[:header])):
        shared = [cell for cell in row if plain_name(cell) in names]
        if score(shared) >= LEAST_NAMED and not has_figure(row) and has_figure(below):
            return place
    return header


def has_figure(cells: list[Any]) -> bool:
    # Every row comes here, so it is a plain loop, from the end where most have their figures.
    for cell in reversed(cells):  # noqa: SIM110
        if type(cell) is not str or _FIGURE.fullmatch(cell):
            return True
    return False


def without_figures(cells: list[Any]) -> Iterator[str]:
    """Those that could be headers."""
    return filterfalse(_FIGURE.fullmatch, [cell for cell in cells if type(cell) is str])


def _fitted(
    header: list[Any], rows: Iterable[tuple[int, list[Any]]], score: Score, delimiter: str | None
) -> Iterator[Row]:
    """A header further down may put the columns in another order, but not bring others."""
    names, width = _plain_names(header), len(header)
    least = max(LEAST_NAMED, min(score(header) // 2, 4))
    order: list[int] | None = None
    unreadable = None
    for number, cells in rows:
        if not has_figure(cells) and score(cells) >= least:
            later = _plain_names(cells)
            order = [later.index(name) for name in names] if set(later) == set(names) else None
            unreadable = None if order else _other_table(number)
            if order:
                order = order if order != sorted(order) else None
                continue
        fault = unreadable
        if len(cells) > width and (extra := [x for x in cells[width:] if str(x).strip()]):
            fault = fault or f"cells {extra} are beyond the header: quote a cell with '{delimiter}'"
        if order:
            cells = [cells[place] if place < len(cells) else "" for place in order]
        yield number, cells[:width] if len(cells) > width else cells, fault


def _other_table(number: int) -> str:
    return f"row {number} starts a table with other columns: put it in a file of its own"


def _plain_names(header: list[Any]) -> list[str]:
    """Distinct, and without the blanks at its end."""
    names = list(map(plain_name, header))
    while names and not names[-1]:
        names.pop()
    return distinct_names([name or "blank" for name in names])


def distinct_names(header: list[Any]) -> list[str]:
    names: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for place, cell in enumerate(header, 1):
        name = written = str(cell).strip() or f"column {place}"
        while name in names:
            seen[written] += 1
            name = f"{written} ({seen[written] + 1})"
        names[name] = None
    return list(names)


def without_count(column: str) -> str:
    """The name that a repeated column had, before it was made distinct."""
    return re.sub(r" \(\d+\)$", "", column)


def plain_name(column: Any) -> str:
    """Without case, spacing, punctuation, or a unit that changes nothing."""
    return _plain(str(column))


@lru_cache(4096)
def _plain(text: str) -> str:
    units = r"years?|yrs?|y|usd|eur|gbp|inr|buy|sell|points|[$€£%]"
    return re.sub(
        r"[\W_]", "", re.sub(rf"[(\[]\s*({units})\s*[)\]]", "", ordinary(text).casefold())
    )
