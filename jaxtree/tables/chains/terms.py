"""What the user has said about a chain's market."""

import dataclasses
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock
from jaxtree.io.cells import Notation
from jaxtree.io.chains.symbols import ticker
from jaxtree.io.chains.vendors import VENUES
from jaxtree.io.tables import ReadOptions
from jaxtree.markets.market import CONVENTIONS
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.options import Timing, read_field, take
from jaxtree.tables.underlyings import read_dividends, read_spots

IMPLIED = "implied"


@dataclasses.dataclass(frozen=True)
class _Given:
    rate: Any = None
    spot: Any = ()
    div_yield: Any = None
    dividends: Any = ()
    exercise: str | None = None
    expiry: Any = None
    underlying: str | None = None
    dividend_model: str = "spot"
    underlying_type: str = "spot"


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
        self.spots = read_spots(() if self.implies_spot else given.spot, notation)
        self.dividends = read_dividends(given.dividends, notation)
        self.dividend_model, self.underlying_type = (
            single_choice(
                f"--{name.replace('_', '-')}", notation.convention(text), CONVENTIONS[name]
            )
            for name, text in (
                ("dividend_model", given.dividend_model),
                ("underlying_type", given.underlying_type),
            )
        )
        if self.underlying_type == "futures" and (given.div_yield is not None or self.dividends):
            raise InputError("--underlying-type is futures: leave out --div-yield and --dividend")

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


def _optional(name: str, given: Any, read: Callable[[Any], Any]) -> Any:
    return None if given is None else read_flag(name, given, read)


def _is_implied(given: Any) -> bool:
    only = given[0] if isinstance(given, list) and len(given) == 1 else given
    return isinstance(only, str) and only.strip().lower() == IMPLIED
