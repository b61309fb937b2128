"""Settle every term of a quote, from its row, the user's options and its exchange's rules."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock, has_time
from jaxtree.core.times import YEAR
from jaxtree.io.chains.quotes import Quote, is_adjusted
from jaxtree.io.chains.vendors import INDEX_OF_ROOT, VENUES
from jaxtree.tables.chains.expiries import expiry_of
from jaxtree.tables.chains.survey import Survey
from jaxtree.tables.mistakes import LIMITS

INVALID, NOT_AN_OPTION, NO_SPOT = "invalid", "not_an_option", "no_spot"
NO_YIELD = "the yield is 0"
SIGNS = {"call": 1.0, "put": -1.0, None: None}


class Listing(NamedTuple):
    """One contract, or an array in each field for many. `status` is empty if it can be priced."""

    place: Any = 0  # in its page
    row: Any = 0
    symbol: Any = ""
    underlying: Any = ""
    venue: Any = ""
    expiry: Any = None  # as it is shown
    status: Any = ""
    message: Any = ""
    stamp: Any = None  # of its clock
    day: Any = ""
    expires: Any = ""  # tells the expiries of an underlying apart
    sign: Any = None
    strike: Any = None
    bid: Any = None
    ask: Any = None
    years: Any = None
    interest_years: Any = None  # which differ from `years` on business days
    american: Any = None
    spot: Any = None
    rate: Any = None  # None under a curve
    div_yield: Any = None  # None if the spot is a forward, and so the yield is the rate
    spot_is_forward: Any = 0
    in_coin: Any = 0

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]]) -> "Listing":
        numeric = cls._fields.index("sign")
        columns = enumerate(zip(*rows, strict=True))
        return cls(*(np.array(cells, float if k >= numeric else object) for k, cells in columns))

    def take(self, rows: Any) -> "Listing":
        return Listing(*(column[rows] for column in self))

    def options(self) -> Vanilla:
        styles = np.where(self.american, "american", "european")
        return Vanilla(self.sign, self.strike, self.years, styles)

    @property
    def mid(self) -> np.ndarray:
        """NaN without an ask, or if the quote is crossed. A zero bid still gives a mid."""
        bid = np.nan_to_num(self.bid)
        return np.where((self.ask > 0) & (bid <= self.ask), (bid + self.ask) / 2, np.nan)


class Lister:
    """`assumed` gathers, in order, what neither the files nor the user have said."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.terms = survey, survey.terms
        self.assumed: dict[str, None] = {}

    def assume(self, *phrases: str) -> None:
        self.assumed |= dict.fromkeys(phrases)

    def listing(self, place: int, quote: Quote) -> Listing:
        clock = self.survey.clock(quote)
        known = {"place": place, "row": quote.row, "symbol": quote.symbol, "venue": quote.venue}
        known |= {"underlying": quote.underlying, "expiry": _shown(quote.expiry)}
        known |= {"sign": SIGNS[quote.right], "strike": quote.strike}
        known |= {"bid": quote.bid, "ask": quote.ask}
        if clock:
            known |= {"stamp": clock.stamp, "day": clock.now.date().isoformat()}
        if quote.fault or not quote.is_option:
            status = INVALID if quote.fault else NOT_AN_OPTION
            return Listing(**known, status=status, message=quote.fault or "")
        try:
            known |= self._times(quote, clock) | self._spot(quote) | self._carry(quote)
        except InputError as fault:
            return Listing(**known, status=INVALID, message=str(fault))
        return Listing(**known, american=self._style(quote) == "american")

    def _times(self, quote: Quote, clock: Clock | None) -> dict[str, Any]:
        when: Any = quote.expiry
        if clock is None and (isinstance(when, date) or self.survey.days):
            raise InputError((quote.unread or {}).get("date", "date is missing: fill it in"))
        found: dict[str, Any] = {}
        if clock is None or isinstance(when, float):
            years = elapsed = when / YEAR if isinstance(when, timedelta) else when
        else:
            if isinstance(when, date):
                by_root = "expiry_time" not in self.terms.timing.conventions
                when, assumed = expiry_of(quote, clock, by_root)
                found["expiry"] = clock.local(when).date().isoformat()
                self.assume(*assumed)
            years = clock.years(when)
            elapsed = clock.elapsed(when) / YEAR if clock.trading else years
            self.assume(f"days count as {clock.day_count}")
            if not has_time(clock.as_of):
                self.assume("the quotes are the close's")
        return found | {
            "expires": str(when),
            "years": max(years, 0),
            "interest_years": max(elapsed, 0),
        }

    def _spot(self, quote: Quote) -> dict[str, Any]:
        name, found = quote.underlying, {"in_coin": quote.in_coin}
        if self.terms.implies_spot:
            if quote.in_coin:
                raise InputError("prices in coin cannot imply a spot: give --spot PRICE")
            return {"spot": 1.0}  # put-call parity will scale it
        if spot := self.survey.given_spot(name):
            return found | {"spot": spot}
        if fault := (quote.unread or {}).get("spot"):
            raise InputError(fault)
        if not (spot := quote.spot or self.survey.sole_spot(quote)):
            flag = f"{name}=PRICE" if name else "PRICE"
            return {"status": NO_SPOT, "message": f"there is no spot: give --spot {flag}"}
        doubt = ""
        if is_adjusted(name) and quote.venue == "US":
            doubt = f"{name} is adjusted, and may not deliver the share: give --spot {name}=PRICE"
        if quote.spot_is_forward:
            self.assume("the underlying's price is the forward")
        return found | {"spot": spot, "spot_is_forward": quote.spot_is_forward, "message": doubt}

    def _carry(self, quote: Quote) -> dict[str, Any]:
        rate = _from_file(quote, "rate") if self.terms.rate is None else self.terms.rate
        if rate is None:
            raise InputError("rate is missing: fill it in, or give --rate")
        return {"rate": rate if isinstance(rate, float) else None, "div_yield": self._yield(quote)}

    def _yield(self, quote: Quote) -> float | None:
        terms = self.terms
        if terms.underlying_type == "futures":
            return None
        given = terms.div_yield
        if given is None and not terms.implies_yield:
            given = _from_file(quote, "div_yield")
        if given is not None or (quote.spot_is_forward and not terms.spots):
            return given
        if not terms.implies_yield:
            self.assume(NO_YIELD)
        return 0.0

    def _style(self, quote: Quote) -> str:
        if style := quote.exercise or self.terms.exercise:
            return style
        if index := INDEX_OF_ROOT.get(quote.underlying) or INDEX_OF_ROOT.get(quote.root):
            self.assume(f"{index} options are European")
            return "european"
        self.assume(f"exercise is {VENUES[quote.venue].exercise.title()}")
        return VENUES[quote.venue].exercise


def _from_file(quote: Quote, name: str) -> float | None:
    if fault := (quote.unread or {}).get(name):
        raise InputError(fault)
    if (value := getattr(quote, name)) and abs(value) >= LIMITS[name].refused:
        raise InputError(f"{name} is {value:g}: give a fraction, or put % in its header")
    return value


def _shown(expiry: Any) -> str | float | None:
    if isinstance(expiry, timedelta):
        return expiry / YEAR
    return expiry.isoformat()[:10] if isinstance(expiry, date) else expiry
