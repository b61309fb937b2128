"""Read a chain, and settle the terms and the market of every contract in it."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.engine.trade import Trade
from jaxtree.io.column import Column
from jaxtree.io.messages import listed, warn
from jaxtree.io.spool import Spool
from jaxtree.io.tables import Table, read_tables
from jaxtree.reading.assumptions import Assumptions
from jaxtree.reading.chains.nested import contracts
from jaxtree.reading.chains.quotes import QuoteReader, Quotes
from jaxtree.reading.chains.sides import is_field
from jaxtree.tables.chains.listing import Lister, Listing
from jaxtree.tables.chains.market import Markets
from jaxtree.tables.chains.parity import Pairs, Parity, ParityCheck, with_parity
from jaxtree.tables.chains.store import SessionName, Store
from jaxtree.tables.chains.survey import Survey
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.pricer import Pricer

# With so many contracts, drafts would take longer to run than they save in compiling.
LARGE = 300


class ChainPage(NamedTuple):
    source: str
    rows: Listing
    vendors: dict[str, Column]  # their own columns, for the same rows


class Chain:
    """Everything waits on disk, since a row's forward may depend on the last row of all."""

    def __init__(
        self,
        source: Any,
        terms: ChainTerms,
        pricer: Pricer,
        fits_yield: bool = False,
        foresee: Callable[[Trade], None] | None = None,
    ) -> None:
        """Before anything is priced, `foresee` gets the trades of a large chain's first page."""
        self.terms, self.survey, self.store = terms, Survey(terms), Store()
        self.assumed = Assumptions()
        self.lister = Lister(self.survey, self.assumed, fits_yield)
        self.markets = Markets(self.survey)
        self.header: dict[str, None] = {}
        self.frame, self.vendors = None, Spool[tuple[str, dict[str, Column]]]()
        quotes = Spool[Quotes]()
        for table in read_tables(source, is_field, terms.reading, contracts):
            self._read(table, quotes)
        self.survey.settle()
        self._list(quotes)
        if foresee is not None and (sample := self._sample()) is not None:
            foresee(sample)
        check = ParityCheck(self.markets, fits_yield, self.assumed)
        self.parities: dict[SessionName, Parity] = {}
        for rows in self.store.near_pairs():
            self.parities |= check.parities(Pairs(rows, self.markets, pricer))
        self.assumed.tell()
        check.finish()

    def pages(self) -> Iterator[ChainPage]:
        for stored, (source, columns) in zip(self.store.pages, self.vendors, strict=True):
            if not len(stored.row):
                continue
            rows = Listing._make(column.copy() for column in stored)
            sound = np.flatnonzero(rows.is_sound)
            done = self.markets.completed(rows.take(sound))
            done = with_parity(done, self.parities, self.terms)
            for name in ("status", "message", "bid", "ask", "spot", "rate", "div_yield", "in_coin"):
                getattr(rows, name)[sound] = getattr(done, name)
            yield ChainPage(source, rows, {name: x[rows.place] for name, x in columns.items()})

    def _sample(self) -> Trade | None:
        if self.store.count < LARGE:
            return None
        rows = self.store.pages[0]
        sound = rows.take(rows.is_sound)
        return self.markets.book(self.markets.completed(sound)) if len(sound.row) else None

    def _read(self, table: Table, quotes: Spool[Quotes]) -> None:
        reader = QuoteReader(table, self.terms.for_reading(), self.assumed)
        self.frame = table.frame
        for page in reader.pages():
            self.survey.add(page.quotes)
            quotes.append(page.quotes)
            self.vendors.append((table.name, page.columns))
            self.header |= dict.fromkeys(page.columns)
        if reader.skipped:
            self.assumed.add(f"there is no contract on row {listed(reader.skipped)}")

    def _list(self, quotes: Spool[Quotes]) -> None:
        total = 0
        for page in quotes:
            chosen = np.flatnonzero(self.survey.are_chosen(page))
            self.store.add_page(self.lister.listing(chosen, page.take(chosen)))
            total += len(page.row)
        if not self.store.count:
            why = "of that --as-of: give its date alone, to take every time" if total else "at all"
            raise InputError(f"the files have no contracts {why}")
        if left_out := total - self.store.count:
            self.assumed.add(f"{left_out:,} rows of other dates or underlyings are not wanted")
        first = min(self.survey.days, default=None)
        for paid in (each for payments in self.terms.dividends.values() for each in payments):
            if first and isinstance(paid.when, date) and paid.when.toordinal() <= first.toordinal():
                warn(f"the dividend of {paid.when} is left out, since it went ex by {first}")
