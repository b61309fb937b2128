"""Read a book of positions: what is held, how much of it, on which underlying and at what vol."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.cells import Notation
from jaxtree.io.chains.quotes import Quote
from jaxtree.io.chains.symbols import Symbol, read_symbol
from jaxtree.io.chains.vendors import INDEX_OF_ROOT, VENUES
from jaxtree.tables.book import open_book
from jaxtree.tables.chains.expiries import expiry_of
from jaxtree.tables.marks import imply_vols
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.risk.instruments import (
    FUTURES,
    LINEAR,
    ON_FUTURES,
    OPTIONS,
    STOCK,
    take_kind,
    underlyings,
)
from jaxtree.tables.underlyings import (
    ANY,
    coming_dividends,
    one_for_several,
    read_dividends,
    read_spots,
)

OWN_FIELDS = (
    "quantity",
    "multiplier",
    "side",
    "mark",
    "symbol",
    "underlying",
    "asset_class",
    "date",
)

SIDES = dict.fromkeys(("long", "l", "buy", "b", "bought"), 1)
SIDES |= dict.fromkeys(("short", "s", "sell", "sold"), -1)

# An old symbol has the Saturday after the last day of trading.
MOST_DAYS_APART = 3.5


class Positions:
    """Rows that cannot be priced are in `outcome`, and in neither `linear` nor `options`."""

    def __init__(
        self,
        source: Any,
        pricer: Pricer,
        spot: Any = (),
        dividends: Any = (),
        multiplier: Any = None,
        **options: Any,
    ) -> None:
        self.book = book = open_book(source, OWN_FIELDS, **options)
        if "quantity" not in book.columns:
            raise book.table.refusal("has no quantity", "give --column quantity=HEADER")
        self.chunk, found, self.outcome = book.parsed_whole()
        self.rows = range(len(self.chunk.numbers))
        self.values = values = defaultdict(lambda: [None] * len(self.rows), found)
        self.symbols = [read_symbol(text or "") for text in values["symbol"]]
        self.kinds = [self._kind(row) for row in self.rows]
        self.underlyings = underlyings(values, self.symbols, self.kinds)
        held = [row for row in self.rows if self.kinds[row] in OPTIONS]
        for row in held:
            self._complete(row, "expiry_time" not in options)
        notation = Notation(None, "?", book.options.day_first)
        self._fill_spots(held, read_spots(spot, notation))
        self._fill_dividends(held, read_dividends(dividends, notation))
        usual = multiplier and read_flag("multiplier", multiplier, notation.number)
        self.units = np.array([self._units(row, usual) for row in self.rows], float)
        if not usual and "multiplier" not in book.columns and any(self.symbols):
            book.warn("there is no multiplier, so it is 1: give --multiplier 100 for US options")

        unknown = [
            row for row in held if values["vol"][row] is None and options.get("market") is None
        ]
        self.implied_vols = imply_vols(
            book, values, unknown, self.outcome, pricer, "vol" in book.defaults
        )
        self.options = book.trades(values, held, self.outcome)
        sound = (row for row in self.rows if row not in self.outcome.failed)
        self.linear = np.array([row for row in sound if self.kinds[row] in LINEAR], int)

    def _kind(self, row: int) -> str | None:
        try:
            return take_kind(self.values, row, self.symbols[row], "strike" in self.book.defaults)
        except InputError as error:
            self.outcome.fail(row, "invalid", str(error))
            return None

    def _complete(self, row: int, by_root: bool) -> None:
        """Fill in what an option's symbol and class say."""
        values, symbol = self.values, self.symbols[row]
        if values["product"][row] == "multi_asset":
            self.outcome.fail(row, "failed", "it has several underlyings: use jaxtree price")
        if self.kinds[row] == ON_FUTURES:
            values["underlying_type"][row] = "futures"
        if not symbol:
            return
        if values["exercise"][row] is None and "exercise" not in self.book.defaults:
            is_index = symbol.root in INDEX_OF_ROOT
            values["exercise"][row] = "european" if is_index else VENUES[symbol.venue].exercise
        try:
            self._take_terms(row, symbol, by_root)
        except InputError as error:
            self.outcome.fail(row, "invalid", str(error))

    def _take_terms(self, row: int, symbol: Symbol, by_root: bool) -> None:
        values, clock = self.values, self.book.clock
        coded: dict[str, Any] = {"right": symbol.right, "strike": symbol.strike}
        if clock is not None:
            quote = Quote(row, root=symbol.root, venue=symbol.venue, expiry=symbol.expiry)
            coded["expiry"] = clock.years(expiry_of(quote, clock, by_root)[0])
        elif values["expiry"][row] is None:
            raise InputError(
                f"the symbol says {symbol.expiry}, so give --as-of DATE, to count from"
            )
        for name, value in coded.items():
            given = values[name][row]
            allowed = MOST_DAYS_APART / 365 if name == "expiry" else 1e-6
            if given not in (None, value) and (name == "right" or abs(given - value) > allowed):
                raise InputError(
                    f"{name} disagrees with the symbol {values['symbol'][row]}: mend one"
                )
            # A date alone leaves it to the root whether the option settles at the opening.
            if given is None or (
                name == "expiry" and clock and given == clock.years(symbol.expiry)
            ):
                values[name][row] = value

    def _fill_spots(self, held: list[int], flags: dict[str, float]) -> None:
        """A row's own spot comes first, then its underlying's mark, and then a flag."""
        spots, marked, served = self.values["spot"], defaultdict(set), set()
        linear = [row for row in self.rows if self.kinds[row] in LINEAR]
        for row in linear:
            if (mark := self.values["mark"][row]) is not None:
                spots[row] = mark
            if spots[row] is not None and row not in self.outcome.failed:
                marked[self.underlyings[row]].add(spots[row])
        futures = {self.underlyings[row] for row in linear if self.kinds[row] == FUTURES}
        shared = flags.get(ANY, self.book.defaults.get("spot"))
        for row in (row for row in (*linear, *held) if spots[row] is None):
            name = self.underlyings[row]
            if len(found := marked[name] or {flags.get(name, shared)} - {None}) == 1:
                (spots[row],) = found
                if name in futures and self.values["underlying_type"][row] is None:
                    self.values["underlying_type"][row] = "futures"
                served |= set() if marked[name] or name in flags.keys() - {ANY} else {name}
            else:
                fault = "has several prices" if found else "has no price"
                flag = f"--spot {name}=PRICE" if name else "--spot PRICE"
                remedy = "give the row a spot" if found else f"give a stock row, a spot or {flag}"
                self.outcome.fail(row, "missing", f"{name or 'the underlying'} {fault}: {remedy}")
        if len(served) > 1:
            self.book.warn(one_for_several("--spot", served))
        self._refuse_unknown("--spot", flags)

    def _fill_dividends(self, held: list[int], flags: dict[str, list[Any]]) -> None:
        self._refuse_unknown("--dividend", flags)
        clock, coming = self.book.clock, {}
        for name, paid in flags.items():
            if clock is None and not all(isinstance(when, float) for when, _ in paid):
                raise InputError("--dividend has a date, so give --as-of DATE, to count from")
            coming[name] = coming_dividends(paid, clock)
        served = set()
        for row in held:
            name = self.underlyings[row]
            if self.values["dividends"][row] is None:
                self.values["dividends"][row] = coming.get(name, coming.get(ANY)) or None
                served |= {name} - coming.keys()
        if ANY in coming and len(served) > 1:
            self.book.warn(one_for_several("--dividend", served))

    def _refuse_unknown(self, flag: str, given: dict[str, Any]) -> None:
        if unknown := given.keys() - {ANY, *self.underlyings}:
            raise InputError(f"{flag} names {min(unknown)}, which no row has: check its spelling")

    def _units(self, row: int, usual: float | None) -> float | None:
        """How many shares, or options on one share."""
        quantity, multiplier, side = (
            self.values[x][row] for x in ("quantity", "multiplier", "side")
        )
        if multiplier is None and self.kinds[row] == STOCK:
            multiplier = 1.0
        elif multiplier is None:
            multiplier = usual or (None if "multiplier" in self.book.columns else 1.0)
        if quantity is None or multiplier is None:
            name = "quantity" if quantity is None else "multiplier"
            self.outcome.fail(row, "missing", f"{name} is missing: fill it in")
        elif multiplier <= 0:
            self.outcome.fail(row, "invalid", f"multiplier is {multiplier:g}: give one above zero")
        elif side is not None and (side not in SIDES or (SIDES[side] > 0 > quantity)):
            self.outcome.fail(
                row, "invalid", f"side is '{side}' for {quantity:g}: give long or short, to match"
            )
        else:
            return (quantity if side is None else SIDES[side] * abs(quantity)) * multiplier
        return None
