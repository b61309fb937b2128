"""Write rows as an aligned table, CSV or JSON, to a stream or to a file that appears whole."""

import csv
import json
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from jaxtree.core.checks import InputError
from jaxtree.io.messages import printable
from jaxtree.io.tables import ABSENT

Columns = Sequence[Sequence[Any]]

_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*%?$))")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


@dataclass(frozen=True)
class Output:
    """Where results go: a file, or standard output if `path` is None."""

    path: Path | None
    chosen: Format | None

    @property
    def form(self) -> Format:
        endings = {".csv": Format.csv, ".json": Format.json}
        return self.chosen or endings.get(
            self.path.suffix.lower() if self.path else "", Format.table
        )

    @property
    def typed(self) -> bool:
        """Whether it tells numbers from text."""
        return self.form is not Format.csv

    def protect(self, inputs: Iterable[Path | None]) -> None:
        if self.path is None:
            return
        if self.path.suffix.lower() in (".xlsx", ".xls"):
            raise InputError(f"--output is {self.path}: write .csv, which a spreadsheet opens")
        for path in filter(None, inputs):
            source = os.fstat(0) if str(path) == "-" else path.stat() if path.exists() else None
            if source and self.path.exists() and os.path.samestat(source, self.path.stat()):
                raise InputError(f"{self.path} is also an input: name another file for the output")

    def write(self, header: Sequence[str], chunks: Iterable[Columns]) -> None:
        """Each chunk has one list per column. None is a missing value."""
        writer = {Format.table: _table, Format.csv: _csv, Format.json: _json}[self.form]
        if self.path is not None:
            with whole_file(self.path) as file:
                writer(file, header, chunks)
            return
        # Nothing is printed until the first rows are in hand, so an unusable file prints nothing.
        rest = iter(chunks)
        writer(sys.stdout, header, chain(list(islice(rest, 1)), rest))
        sys.stdout.flush()


@contextmanager
def whole_file(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """Write beside `path` and rename at the end, so that a failure leaves no partial file."""
    options: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    if "b" not in mode:
        options["errors"] = "backslashreplace"  # JSON can hold half of a surrogate pair
    target, temporary = Path(os.path.realpath(path)), None
    try:
        if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
            with open(path, mode, **options) as file:
                yield file
            return
        # The work goes into a file with no name, so that even being killed leaves nothing behind.
        with tempfile.TemporaryFile(mode + "+", dir=target.parent, **options) as work:
            yield work
            work.seek(0)
            handle, temporary = tempfile.mkstemp(dir=target.parent, prefix=".jaxtree.")
            with open(handle, mode, **options) as file:
                shutil.copyfileobj(work, file)
                file.flush()
                os.fsync(handle)
        umask = os.umask(0)
        os.umask(umask)
        os.chmod(temporary, target.stat().st_mode if target.exists() else 0o666 & ~umask)
        os.replace(temporary, target)
        temporary = None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        if temporary:
            os.unlink(temporary)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    return "" if cell is None or cell is ABSENT else json.dumps(cell)


def _inert(column: Sequence[Any]) -> Sequence[Any]:
    """Cells for CSV. An apostrophe goes before any text that a spreadsheet would run."""
    kinds = set(map(type, column))
    if kinds <= {float, type(None)}:
        return column
    texts = column if kinds == {str} else list(map(_text, column))
    if any("\r" in x for x in texts):  # the writer would leave a lone one unquoted
        texts = [x.replace("\r\n", "\n").replace("\r", "\n") for x in texts]
    return [f"'{x}" if x[:1] in "=+-@\t\n " and _FORMULA.match(x) else x for x in texts]


def _csv(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_inert(header))
    for columns in chunks:
        writer.writerows(zip(*map(_inert, columns), strict=True))


def _json(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    separator, encode = "\n", json.JSONEncoder(allow_nan=False).encode
    stream.write("[")
    for columns in chunks:
        for row in zip(*columns, strict=True):
            record = {
                key: cell for key, cell in zip(header, row, strict=True) if cell is not ABSENT
            }
            try:
                text = encode(record)
            except ValueError:  # JSON has no NaN, so one from the input goes out as text
                text = json.dumps(json.loads(json.dumps(record), parse_constant=str))
            stream.write(separator + text)
            separator = ",\n"
    stream.write("\n]\n")


def _table(stream: IO[str], header: Sequence[str], chunks: Iterable[Columns]) -> None:
    header = list(map(printable, header))
    widths: list[int] = []
    for columns in chunks:
        texts = [_shown(column) for column in columns]
        numeric = [any(isinstance(cell, float) for cell in column) for column in columns]
        if not widths:
            texts = [[name, *column] for name, column in zip(header, texts, strict=True)]
            widths = [max(map(len, column)) for column in texts]
        for row in zip(*texts, strict=True):
            cells = zip(row, widths, numeric, strict=True)
            line = "  ".join(text.rjust(n) if right else text.ljust(n) for text, n, right in cells)
            stream.write(line.rstrip() + "\n")
    if not widths:
        stream.write("  ".join(header) + "\n")


def _shown(column: Sequence[Any]) -> list[str]:
    """Numbers get as many decimals as the column needs: six, or more if all are small."""
    floats = [cell for cell in column if isinstance(cell, float) and math.isfinite(cell)]
    largest = max(map(abs, floats), default=0)
    most = min(max(6, 3 - math.floor(math.log10(largest or 1))), 12)
    exact = (n for n in range(most) if all(round(cell, n) == cell for cell in floats))
    decimals = next(exact, most)
    return [
        f"{cell:z.{decimals}f}" if isinstance(cell, float) else printable(_text(cell))
        for cell in column
    ]
