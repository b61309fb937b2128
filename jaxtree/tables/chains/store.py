"""Contracts on disk, so that calls meet their puts wherever they lie in files of any size."""

import json
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any

from jaxtree.io.tables import CHUNK_ROWS
from jaxtree.tables.chains.listing import Listing

# How many strikes show the forward of an expiry. Their median outvotes two stale quotes.
NEAR_STRIKES = 5

_FIELDS = ", ".join(f'"{name}"' for name in Listing._fields)

# The first call and put of each strike that have a bid. Their prices are closest at the forward.
_NEAR_PAIRS = f"""
WITH legs AS (
    SELECT min(rowid) AS id, underlying, day, expires, strike, sign, bid + ask AS price
    FROM listings WHERE status = '' AND years > 0 AND bid > 0 AND ask >= bid
    GROUP BY underlying, day, expires, strike, sign
), pairs AS (
    SELECT min(id) AS one, max(id) AS other, row_number() OVER (
        PARTITION BY underlying, day, expires ORDER BY abs(sum(sign * price)), strike
    ) AS nearness
    FROM legs GROUP BY underlying, day, expires, strike HAVING count(*) = 2
)
SELECT {_FIELDS} FROM pairs JOIN listings ON listings.rowid IN (one, other)
WHERE nearness <= {NEAR_STRIKES} ORDER BY underlying, day, expires, strike, sign DESC
"""


class Store:
    def __init__(self) -> None:
        # With no name, SQLite keeps it in a temporary file, and sorts there too.
        self.database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self.database.close)
        self.database.executescript(
            f"PRAGMA journal_mode = OFF; CREATE TABLE listings ({_FIELDS});"
            "CREATE TABLE parities (underlying, day, found, PRIMARY KEY (underlying, day))"
        )
        self.ends = [0]  # of each page

    def add_page(self, listings: list[Listing]) -> None:
        marks = ", ".join("?" * len(Listing._fields))
        self.database.executemany(f"INSERT INTO listings VALUES ({marks})", listings)
        self.ends.append(self.ends[-1] + len(listings))

    def page(self, index: int) -> Listing | None:
        query = "SELECT * FROM listings WHERE rowid > ? AND rowid <= ?"
        rows = self.database.execute(query, self.ends[index : index + 2]).fetchall()
        return Listing.of(rows) if rows else None

    def near_pairs(self) -> Iterator[Listing]:
        """Each call is followed by its put. A batch has all of an underlying's day, or none."""
        batch: list[Listing] = []
        rows = map(Listing._make, self.database.execute(_NEAR_PAIRS))
        for _, session in groupby(rows, attrgetter("underlying", "day")):
            batch += session
            if len(batch) >= CHUNK_ROWS:
                yield Listing.of(batch)
                batch = []
        if batch:
            yield Listing.of(batch)

    def keep_parities(self, found: Iterable[tuple[str, str, Any]]) -> None:
        rows = ((underlying, day, json.dumps(x)) for underlying, day, x in found)
        self.database.executemany("INSERT INTO parities VALUES (?, ?, ?)", rows)

    def parity(self, underlying: str, day: str) -> Any:
        query = "SELECT found FROM parities WHERE underlying = ? AND day = ?"
        row = self.database.execute(query, (underlying, day)).fetchone()
        return row and json.loads(row[0])
