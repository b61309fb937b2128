"""Open a file, a pipe or standard input as text that can be read more than once."""

import atexit
import codecs
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from jaxtree.core.checks import InputError

BLOCK = 1 << 20

# UTF-32's marks come first, since one of them starts with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"]


def rereadable(path: Path) -> Path:
    """The path itself, or a temporary copy of a pipe or of standard input ("-")."""
    if str(path) != "-" and path.is_file():
        return path
    with sys.stdin.buffer if str(path) == "-" else open(path, "rb") as source:
        handle, copy = tempfile.mkstemp(prefix="jaxtree.")
        atexit.register(os.unlink, copy)
        with open(handle, "wb") as file:
            shutil.copyfileobj(source, file)
    return Path(copy)


def find_encoding(path: Path, given: str | None, warn: Callable[[str], None]) -> str:
    """An encoding in which the whole file decodes."""
    with open(path, "rb") as file:
        start = file.read(4096)
    marked = next((name for mark, name in MARKS if start.startswith(mark)), None)
    if not marked and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    encoding = marked or given or "utf-8"
    if (bad := _first_bad_block(path, encoding)) is None:
        return encoding
    if marked or given:
        raise InputError(f"it is not valid {encoding}: save it as UTF-8, or give --encoding")

    # Numbers read the same in every code page, so a wrong guess can only garble names.
    from charset_normalizer import from_bytes

    guesses = {match.encoding: match.chaos for match in from_bytes(bad, cp_isolation=CODE_PAGES)}
    for page in sorted(
        CODE_PAGES, key=lambda page: guesses.get(page, 1) - 0.2 * (page == "cp1252")
    ):
        if _first_bad_block(path, page) is None:
            warn(f"it is not UTF-8, so it was read as {page}: if text looks wrong, give --encoding")
            return page
    raise InputError("it is not text in a known encoding: save it as UTF-8, or give --encoding")


def _first_bad_block(path: Path, encoding: str) -> bytes | None:
    try:
        "".encode(encoding)  # this also refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(f"--encoding is '{encoding}': give one such as utf-8 or cp1252") from None
    with open(path, "rb") as file:
        while True:
            block = file.read(BLOCK)
            try:
                decoder.decode(block, final=not block)
            except UnicodeError:
                return block
            if not block:
                return None
