"""Numbers as files write them."""

import re
from typing import Self

_CURRENCY = re.compile(r"US\$|[$€£¥₹]|\b(USD|EUR|GBP|CHF|JPY|INR)\b")
# The ways to write a number, by decimal mark. Thousands come in threes, or in India's lakhs.
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|{lakhs}\d+)(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][+-]?\d+)?"
    )
    for mark, other, lakhs in ((".", ",", r"[1-9]\d?(,\d\d)+,\d{3}|"), (",", ".", ""))
}
# A quick way out for dates, times and symbols.
_NO_NUMBER = re.compile(r"[:/]|\d-\d|\d[CP]\d")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_TICKS = re.compile(r"(\d{0,4})(?:['-]([0-6]\d)([0257]?)|'([0-7]))")
_PARTS_OF_A_TICK = {"": 0, "0": 0, "2": 0.25, "5": 0.5, "7": 0.75}


def ordinary(text: str) -> str:
    """With full-width letters and digits as ordinary ones."""
    return text.translate(_FULL_WIDTH)


def is_numeral(text: str) -> bool:
    return bool(_FORMS["."].fullmatch(text) or readings(text))


def readings(text: str) -> dict[str, float]:
    """The value of a number under each decimal mark that fits it."""
    if _NO_NUMBER.search(text):
        return {}
    text = " ".join(_CURRENCY.sub("", ordinary(text)).replace("−", "-").split())
    text = re.sub(r"^\((.*)\)$|^- |^([\d.,]+)-$", r"-\1\2", text)  # as accountants write a loss
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


class InTicks(float):
    """A price in points and ticks, as the CBOT quotes: 2-33 is 2 33/64 for a Treasury option.

    Treasury futures count in 32nds, and grains, with one digit as in 12'4, in eighths.
    """

    of_futures: float | None

    @classmethod
    def read(cls, text: str) -> Self | None:
        if not (parts := _TICKS.fullmatch(text.strip())) or not (parts[1] or "'" in text):
            return None
        points = int(parts[1] or 0)
        if parts[4]:
            price = cls(points + int(parts[4]) / 8)
            price.of_futures = float(price)
            return price
        ticks = int(parts[2]) + _PARTS_OF_A_TICK[parts[3]]
        price = cls(points + ticks / 64)
        price.of_futures = points + ticks / 32 if ticks < 32 else None
        return price if ticks < 64 else None
