"""A list on disk, for what must be read twice and may not fit in memory."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

# So many of the first items stay in memory, which is all that most jobs have.
HELD = 2


class Spool(Generic[T]):
    """Append everything first, and then read it. What is read must not be changed."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.held: list[T] = []
        self.starts: list[int] = []  # of the others, in the file
        weakref.finalize(self, self.file.close)

    def append(self, item: T) -> None:
        if len(self.held) < HELD:
            self.held.append(item)
        else:
            self.starts.append(self.file.tell())
            pickle.dump(item, self.file, pickle.HIGHEST_PROTOCOL)

    def __len__(self) -> int:
        return len(self.held) + len(self.starts)

    def __getitem__(self, place: int) -> T:
        if place < HELD:
            return self.held[place]
        self.file.seek(self.starts[place - HELD])
        return pickle.load(self.file)

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))
