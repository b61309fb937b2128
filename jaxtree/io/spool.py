"""A list on disk, for what must be read twice and may not fit in memory."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Spool(Generic[T]):
    """Append everything first, and then go through it, once at a time."""

    def __init__(self) -> None:
        self.file, self.count = tempfile.TemporaryFile(), 0  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def append(self, item: T) -> None:
        pickle.dump(item, self.file)
        self.count += 1

    def __iter__(self) -> Iterator[T]:
        self.file.seek(0)
        for _ in range(self.count):
            yield pickle.load(self.file)
