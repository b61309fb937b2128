"""A list on disk, for what must be read twice and may not fit in memory."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Spool(Generic[T]):
    """Append everything first, and then read it."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.starts: list[int] = []
        weakref.finalize(self, self.file.close)

    def append(self, item: T) -> None:
        self.starts.append(self.file.tell())
        pickle.dump(item, self.file, pickle.HIGHEST_PROTOCOL)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, place: int) -> T:
        self.file.seek(self.starts[place])
        return pickle.load(self.file)

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))
