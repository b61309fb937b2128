"""What the user has said about a chain's market."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock, Moment
from jaxtree.io.cells import Notation
from jaxtree.io.chains.symbols import ticker
from jaxtree.io.chains.vendors import VENUES
from jaxtree.io.tables import ReadOptions
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.options import Timing, read_field, take

IMPLIED = "implied"

# The key of a spot or of dividends that name no underlying.
ANY = ""

Dividend = tuple[Moment | float, float]


@dataclasses.dataclass(frozen=True)
class _Given:
    rate: Any = None
    spot: Any = ()
    div_yield: Any = None
    dividends: Any = ()
    exercise: str | None = None
    expiry: Any = None
    underlying: str | None = None


class ChainTerms:
    """The options of `chain_vols`, checked. None leaves a term to the files."""

    def __init__(self, **options: Any) -> None:
        self.timing = Timing.take(options)
        self.reading, given = take(ReadOptions, options), take(_Given, options)
        if options:
            raise InputError(f"{min(options)} is no option of a chain: check its spelling")
        self.notation = notation = Notation(None, "?", self.reading.day_first)
        self.clock = lru_cache(4096)(self._clock)
        # Making any clock refuses bad conventions at once.
        self.days_in_year = self.clock("2000-01-03", "US").days_in_year
        self.given_rate, self.rate = given.rate, None
        self.underlying = given.underlying and ticker(given.underlying)
        self.exercise = given.exercise and single_choice(
            "--exercise", notation.style(given.exercise), ("american", "european")
        )
        self.expiry = _optional("expiry", given.expiry, notation.years_or_moment)
        self.implies_yield, self.implies_spot = map(_is_implied, (given.div_yield, given.spot))
        yields = None if self.implies_yield else given.div_yield
        self.div_yield = _optional("div_yield", yields, notation.fraction)
        self.spots = {
            name: read_flag("spot", spot, self._spot)
            for name, spot in _by_underlying(() if self.implies_spot else given.spot, False)
        }
        self.dividends: dict[str, list[Dividend]] = {}
        for name, dividend in _by_underlying(given.dividends, True):
            self.dividends.setdefault(name, []).append(
                read_flag("dividend", dividend, self._dividend)
            )

    def settle_rate(self, clock: Clock | None, several_days: bool) -> None:
        """A curve's pillars may be dates, so it waits until the date of the quotes is known."""
        if several_days and re.search(r"\d{4}\D\d\d?\D\d\d?:|/", str(self.given_rate)):
            raise InputError(
                "--rate has dates, but the quotes are of several days: give tenors, as in "
                "3m:4%,1y:4.2%, or a rate for each row with --column rate=HEADER"
            )
        if self.given_rate is not None:
            notation = dataclasses.replace(self.notation, clock=clock)
            self.rate = read_field("rate", self.given_rate, notation)

    def _clock(self, as_of: Any, venue: str) -> Clock:
        usual = {"expiry_time": VENUES[venue].expiry_time, "calendar": VENUES[venue].calendar}
        given = dict(self.timing.conventions)
        if re.fullmatch(r"[\d: ]+", given.get("expiry_time", "")):
            given["expiry_time"] += " " + usual["expiry_time"].split()[1]
        return Clock(as_of, **usual | given)

    def _spot(self, given: Any) -> float:
        if (spot := self.notation.number(given)) <= 0:
            raise ValueError("give a price above zero")
        return spot

    def _dividend(self, given: Any) -> Dividend:
        pair = given.rpartition(":")[::2] if isinstance(given, str) else given
        if not hasattr(pair, "__len__") or len(pair) != 2 or pair[0] == "":
            raise ValueError("give DATE:CASH, as in 2027-02-08:0.26")
        when, cash = self.notation.years_or_moment(pair[0]), self.notation.number(pair[1])
        if cash < 0 or (isinstance(when, float) and when < 0):
            raise ValueError("give cash of zero or more, and leave out what is already paid")
        return when, cash


def _optional(name: str, given: Any, read: Callable[[Any], Any]) -> Any:
    return None if given is None else read_flag(name, given, read)


def _is_implied(given: Any) -> bool:
    only = given[0] if isinstance(given, list) and len(given) == 1 else given
    return isinstance(only, str) and only.strip().lower() == IMPLIED


def _by_underlying(given: Any, are_lists: bool) -> list[tuple[str, Any]]:
    """From a dict by ticker, or from items of which text may begin with TICKER=."""
    if hasattr(given, "items") and (isinstance(given, Mapping) or not are_lists):
        lists = ((name, x if are_lists else [x]) for name, x in given.items())
        return [(ticker(name), item) for name, items in lists for item in _items(items)]
    items = _items(given)
    parts = (x.rpartition("=")[::2] if isinstance(x, str) else (ANY, x) for x in items)
    return [(ticker(name), item) for name, item in parts]


def _items(given: Any) -> list[Any]:
    if hasattr(given, "items"):  # cash by ex-date, such as a pandas Series
        return list(given.items())
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(given) if isinstance(given, list | tuple) else [given]
