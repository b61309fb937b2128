"""The vols that the marks of a book's rows imply."""

from copy import copy
from typing import Any

import numpy as np

from jaxtree.core.alerts import held
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.io.column import Column
from jaxtree.measures.implied_vol import implied_vol
from jaxtree.reading.fields import PRICES
from jaxtree.reading.rows import Values
from jaxtree.reading.rules import BOOK
from jaxtree.tables.book import Book, open_book
from jaxtree.tables.outcome import Outcome
from jaxtree.tables.pricer import Pricer

REASONS = {
    "below_intrinsic": "is less than the option is worth with no vol",
    "no_time_value": "has no time value, and so fits many vols",
    "above_upper_bound": "is more than any vol gives",
    "no_quote": "is no price",
    "no_vol_fits": "fits no vol",
    "several_vols_fit": "fits the vols {:.6g} and {:.6g}",
    "unresolved": "fits no vol on this lattice",
}


def open_with_marks(source: Any, implied: bool, **options: Any) -> Book:
    """A book of trades, which must have marks if its vols are to be `implied`."""
    book = open_book(source, BOOK.also(*PRICES) if implied else BOOK, **options)
    if implied and "mark" not in book.columns and "ask" not in book.columns:
        raise book.refusal("has no prices to imply vols from", "mark")
    return book


def imply_vols(
    book: Book,
    values: Values,
    outcome: Outcome,
    pricer: Pricer,
    wanted: np.ndarray | bool = True,
    fall_back: bool = False,
) -> Column:
    """For those of the rows that have a mark. `values` gets the vols too.

    A row with no vol fails, unless it may `fall_back` on the book's default.
    """
    marks, vols, implied = (
        values["mark"].numbers,
        values["vol"],
        Column.repeated(None, values.count),
    )
    with_no_vol = copy(values)
    with_no_vol["vol"] = Column.repeated(0.0, values.count)
    # The rows are built again with their vols, and give their warnings and their doubts then.
    quiet = Outcome(outcome.failed)
    for places, trades in book.trades(with_no_vol, quiet, wanted & np.isfinite(marks)):
        try:
            with held(AccuracyWarning):
                found = implied_vol(marks[places], *trades[:2], pricer.lattice, mesh=pricer.mesh)
        except InputError as error:
            for row in places:
                outcome.fail(row, "failed", str(error))
            continue
        statuses, is_solved = found.status, np.asarray(found.ok)
        implied[places[is_solved]] = vols[places[is_solved]] = np.asarray(found.vol)[is_solved]
        vols[places[statuses == "expired"]] = 0.0
        for place in np.flatnonzero(~is_solved & (statuses != "expired")).tolist():
            row, status = places[place], str(statuses[place])
            ends = (float(x[place]) for x in (found.lowest, found.highest) if x is not None)
            fault = f"the mark, {marks[row]:g}, {REASONS[status].format(*ends)}"
            if fall_back:
                outcome.warn(row, f"{fault}, so --vol is used")
            else:
                outcome.fail(row, status, f"{fault}: check it, or give a vol instead")
    return implied
