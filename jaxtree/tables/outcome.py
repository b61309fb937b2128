"""The status and the message of each row."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jaxtree.io.column import Column, marked
from jaxtree.io.tables import Chunk
from jaxtree.reading.rows import Rows
from jaxtree.reading.words import TOTAL

# The status of a row that has no price, and is no fault.
NOT_A_TRADE = "not_a_trade"


@dataclass
class Outcome:
    """The status and message of each row of a chunk that has something to report."""

    failed: dict[int, tuple[str, str]] = field(default_factory=dict)
    warned: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of_reading(cls, chunk: Chunk, rows: Rows) -> Self:
        outcome = cls()
        for row, fault in chunk.faults.items():
            outcome.fail(row, "unreadable", fault)
        for row in np.flatnonzero(rows.values["asset_class"].among(TOTAL)).tolist():
            outcome.fail(row, NOT_A_TRADE, "it is a total")
        for row, faults in rows.faults.items():
            for fault in faults.values():
                outcome.fail(row, "invalid", fault)
        for row, doubts in rows.doubts.items():
            outcome.warn(row, "; ".join(doubts))
        return outcome

    def fail(self, row: int, status: str, message: str) -> None:
        self.failed.setdefault(int(row), (status, message))

    def warn(self, row: int, message: str) -> None:
        earlier = self.warned.get(int(row))
        self.warned[int(row)] = f"{earlier}; {message}" if earlier else message

    def fail_each(self, status: str, messages: Column) -> None:
        """The rows that have a message."""
        for row, message in messages.filled():
            self.fail(row, status, message)

    def warn_each(self, messages: Column) -> None:
        for row, message in messages.filled():
            self.warn(row, message)

    def are_sound(self, count: int) -> np.ndarray:
        return ~marked(self.failed, count)

    def as_columns(self, count: int, for_all: list[str]) -> dict[str, Column]:
        """The status and the message of each row. `for_all` has warnings about the whole table."""
        status, message = Column.repeated("ok", count), Column.repeated("; ".join(for_all), count)
        for row, text in self.warned.items():
            message[row] = "; ".join([text, *for_all])
        for row, (code, text) in self.failed.items():
            status[row], message[row] = code, text
        return {"status": status, "message": message}

    def remarks(self, source: str, chunk: Chunk) -> tuple[list[str], list[str]]:
        """The failures and the warnings, each with the place of its row."""
        failed = {row: text for row, (status, text) in self.failed.items() if status != NOT_A_TRADE}
        warned = {row: text for row, text in self.warned.items() if row not in self.failed}
        failures, warnings = (
            [f"{source}, row {chunk.numbers[row]}: {text}" for row, text in sorted(each.items())]
            for each in (failed, warned)
        )
        return failures, warnings
