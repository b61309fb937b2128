"""Words for a terminal, which may quote a file that cannot be trusted."""

import sys


def printable(text: str) -> str:
    """The text with anything that could control a terminal written out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def report(message: str) -> None:
    print(printable(message[:1000]), file=sys.stderr)
