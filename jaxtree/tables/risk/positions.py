"""Read a book of positions: what is held, how much of it, on which underlying and at what vol."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxtree.core.clock import Clock
from jaxtree.io.cells import Notation
from jaxtree.io.column import marked
from jaxtree.io.messages import listed
from jaxtree.reading.instruments import LINEAR, OPTIONS, settle_series
from jaxtree.reading.rules import POSITIONS
from jaxtree.reading.words import FUTURES
from jaxtree.tables.book import open_book
from jaxtree.tables.marks import imply_vols
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.risk.holdings import match_futures, rows_set_aside, settle_kinds, take_headings
from jaxtree.tables.risk.sizes import Sizes
from jaxtree.tables.underlyings import read_amounts, refuse_unknown


class Positions:
    """Rows in `outcome` cannot be priced, and those `set_aside` are no positions.

    Each other row is among the `options` or is `linear`.
    """

    def __init__(self, source: Any, pricer: Pricer, multiplier: Any = None, **options: Any) -> None:
        multipliers = read_amounts("multiplier", multiplier, Notation().number)
        self.book = book = open_book(source, POSITIONS, **options)
        if "quantity" not in book.columns:
            raise book.refusal("has no quantity", "quantity")
        self.chunk, self.values, self.outcome = parsed = book.read_whole()
        values, self.rows = self.values, range(self.values.count)
        self.set_aside = rows_set_aside(parsed)
        take_headings(values, self.set_aside)
        for row in self.chunk.faults:  # its cells are out of place, so it may be anyone's
            values["underlying"][row] = None
        positions = self._without_those_set_aside()
        settle_kinds(parsed, positions, "strike" in book.defaults)
        match_futures(values, positions)
        self.kinds = values["asset_class"]
        self.underlyings = [name or "" for name in values["underlying"]]
        held = [row for row in positions if self.kinds[row] in OPTIONS]
        linear = [row for row in positions if self.kinds[row] in LINEAR]

        sizes = Sizes(book, values, positions, multipliers)
        self.units = sizes.units(self.outcome)
        if not any(name in book.columns for name in ("mark", "ask")):
            self._take_marks_from_values(set(sizes.unsized))
        self._take_spots_from_marks(linear, held)
        are_held = marked(held, values.count)
        settle_series(values)
        book.complete(parsed, are_held)
        book.completion.refuse_unknown_tickers()
        refuse_unknown("--multiplier", multipliers, self.underlyings)
        self._require_one_spot([*linear, *held])
        book.assumed.tell()

        has_market = options.get("market") is not None
        unknown = are_held & ~values["vol"].is_filled & (not has_market)
        falls_back = "vol" in book.defaults
        self.implied_vols = imply_vols(book, values, self.outcome, pricer, unknown, falls_back)
        self.options = book.trades(values, self.outcome, are_held)
        self.linear = np.array([row for row in linear if row not in self.outcome.failed], int)

    def clock_of(self, row: int) -> Clock | None:
        return self.values["clock"][row]

    def _without_those_set_aside(self) -> list[int]:
        for row in self.set_aside:
            self.outcome.failed.pop(row, None)
            self.outcome.warned.pop(row, None)
            self.values["underlying"][row] = None
        if numbers := [str(self.chunk.numbers[row]) for row in self.set_aside]:
            self.book.assumed.add(f"there is no position on row {listed(numbers)}")
        return [row for row in self.rows if row not in self.set_aside]

    def _take_marks_from_values(self, unsized: set[int]) -> None:
        """Only where nothing else prices the row. Futures' values are not prices."""
        values, defaults = self.values, self.book.defaults
        for row, worth in values["market_value"].filled():
            needed = "vol" if self.kinds[row] in OPTIONS else "spot"
            is_priced = needed in defaults or values[needed][row] is not None
            is_sized = row not in unsized and abs(self.units[row]) > 0
            if is_sized and not is_priced and self.kinds[row] != FUTURES:
                self.book.assumed.add("a mark is the value over the size", "--column mark=")
                values["mark"][row] = abs(worth / self.units[row])

    def _take_spots_from_marks(self, linear: list[int], held: list[int]) -> None:
        """A row's own spot comes first, then its underlying's mark, and only then a flag."""
        values, prices = self.values, defaultdict(set)
        spots = values["spot"]
        for row in linear:
            if (mark := values["mark"][row]) is not None:
                spots[row] = mark
            if spots[row] is not None and row not in self.outcome.failed:
                prices[self.underlyings[row]].add(spots[row])
        futures = {self.underlyings[row] for row in linear if self.kinds[row] == FUTURES}
        for row in (row for row in (*linear, *held) if spots[row] is None):
            name = self.underlyings[row]
            if len(prices[name]) > 1:
                fault = f"{name or 'the underlying'} has several prices: give the row a spot"
                self.outcome.fail(row, "missing", fault)
            spots[row] = min(prices[name], default=None)
            if name in futures and values["underlying_type"][row] is None:
                values["underlying_type"][row] = "futures"

    def _require_one_spot(self, rows: list[int]) -> None:
        spots, shared = self.values["spot"], self.book.defaults.get("spot")
        for row in rows:
            name = self.underlyings[row]
            if self.values["product"][row] == "multi_asset":
                self.outcome.fail(row, "failed", "it has several underlyings: use jaxtree price")
            elif spots[row] is None and shared is None:
                flag = f"--spot {name}=PRICE" if name else "--spot PRICE"
                remedy = f"give a stock row, a spot or {flag}"
                self.outcome.fail(
                    row, "missing", f"{name or 'the underlying'} has no price: {remedy}"
                )
            elif spots[row] is None:
                spots[row] = float(shared or 0)
