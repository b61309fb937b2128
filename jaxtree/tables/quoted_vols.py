"""A table of implied vols, by expiry and by strike or FX delta."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtree.core.alerts import held
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock
from jaxtree.core.precision import in_float64
from jaxtree.io.column import rows_by
from jaxtree.io.messages import listed, warn
from jaxtree.io.tables import ReadOptions, read_tables
from jaxtree.markets.curves import Curve
from jaxtree.markets.fx_deltas import log_moneyness_of_deltas
from jaxtree.markets.implied_surface import ImpliedSurface
from jaxtree.markets.market import Market
from jaxtree.reading.chains.sides import fields_of, is_field
from jaxtree.reading.headers import fields_named, is_header
from jaxtree.reading.rows import Values
from jaxtree.reading.rules import VOLS
from jaxtree.tables.book import Book, open_book
from jaxtree.tables.options import take
from jaxtree.tables.outcome import Outcome

_DELTA = re.compile(r"(\d+)-?(?:d|delta)?-?(c|p)(?:all|ut)?")


class QuotedVols(NamedTuple):
    """The rows that could be read, in order of expiry and strike."""

    market: Market  # with no vol
    clock: Clock | None
    expiries: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray
    bids: np.ndarray  # the vol itself, if there is no spread
    asks: np.ndarray
    failures: list[str]

    def surface(self) -> ImpliedSurface:
        smiles = rows_by(self.expiries).values()
        strikes, vols = ([x[rows] for rows in smiles] for x in (self.strikes, self.vols))
        return ImpliedSurface.from_strikes(self.market, np.unique(self.expiries), strikes, vols)


def read_surface(source: Any, **options: Any) -> ImpliedSurface:
    """An `ImpliedSurface` from a table of vols. It warns of any row that it leaves out.

    Args:
        source: As for `price_book`, with an `expiry`, a `strike` or a `delta`, and a `vol` on each
            row. A delta is written as -0.25, 25P, 25C, ATM or ATMF. The `spot`, the `rate` and the
            `div_yield` or `forward` may be columns, and all but the spot may differ by expiry.
        **options: As for `price_book`, and the `delta_type` of `ImpliedSurface.from_deltas`.

    Example:
        >>> table = {"expiry": ["1y"] * 3, "delta": ["25P", "ATM", "25C"], "vol": [0.3, 0.2, 0.2]}
        >>> surface = jt.read_surface(table, spot=100, rate=0.04, div_yield=0.02)
        >>> print(surface.vol(strike=95, expiry=1).round(4))
        0.2475
    """
    quoted = read_vols(source, **options)
    warn_of_failures(quoted.failures)
    return quoted.surface()


def warn_of_failures(failures: list[str]) -> None:
    if failures:
        warn(f"{len(failures):,} rows are left out: {listed(failures)}")


def has_only_vols(source: Any, options: dict[str, Any]) -> bool:
    """Whether one table has vols and no prices. A pipe cannot be looked at twice."""
    source, reading = _only(source), take(ReadOptions, dict(options))
    if isinstance(source, list | tuple) or (
        isinstance(source, str | Path) and not Path(source).is_file()
    ):
        return False
    with held(Warning):
        (table,) = read_tables(source, lambda x: is_field(x) or is_header(x, VOLS), reading)
    named = set(reading.columns or ())
    has_vols = named.union(*(fields_named(x, VOLS) for x in table.header)) & {"vol", "ask_vol"}
    has_prices = named.union(*map(fields_of, table.header)) & {"ask", "price", "mark"}
    return bool(has_vols) and not has_prices


def _only(given: Any) -> Any:
    """The command gives its files as a list."""
    return given[0] if isinstance(given, list) and len(given) == 1 else given


@in_float64
def read_vols(source: Any, delta_type: str = "spot", **options: Any) -> QuotedVols:
    book = open_book(_only(source), VOLS, **options)
    _check_columns(book)
    chunk, values, outcome = parsed = book.read_whole()
    book.defaults["exercise"] = "european"
    book.complete(parsed)
    values["expiry"].fill(book.defaults.get("expiry"))
    for row in range(len(chunk.numbers)):
        if fault := row not in outcome.failed and _complete(values, row):
            outcome.fail(row, "invalid", fault)
    rows = [row for row in range(len(chunk.numbers)) if row not in outcome.failed]
    if not rows:
        raise InputError(
            f"no row can be used, first {outcome.remarks(book.table.name, chunk)[0][0]}"
        )
    market = _market(book, values, rows)
    _read_moneyness(book, values, rows, float(market.spot))
    book.assumed.tell()
    rows = _in_order(values, rows, market, delta_type, outcome)
    failures, doubts = outcome.remarks(book.table.name, chunk)
    for doubt in doubts[:5]:
        warn(doubt)
    names = "expiry", "strike", "vol", "bid_vol", "ask_vol"
    arrays: Any = (values[name].numbers[rows] for name in names)
    return QuotedVols._make([market, book.clock, *arrays, failures])


def _check_columns(book: Book) -> None:
    if book.defaults.get("exercise", "european") != "european":
        raise InputError("--exercise is given, but vols are those of Europeans: leave it out")
    given = book.columns.of.keys() | book.defaults.keys()
    for needed in (("expiry", "days"), ("strike", "delta"), ("vol", "ask_vol")):
        if given.isdisjoint(needed):
            raise book.refusal(f"has no {' or '.join(needed)}", needed[0])
    if "strike" in given:  # a vendor's deltas are then Greeks
        book.columns.of.pop("delta", None)


def _complete(values: Values, row: int) -> str | None:
    """Fill in the vol or its spread, and read the delta. Return any fault."""
    vol, bid, ask = (values[name][row] for name in ("vol", "bid_vol", "ask_vol"))
    if bid is None or ask is None:
        bid = ask = vol
    elif vol is None:
        vol = (bid + ask) / 2
    values["vol"][row], values["bid_vol"][row], values["ask_vol"][row] = vol, bid, ask
    if (text := values["delta"][row]) is not None:
        values["delta"][row] = _delta(text)
        if values["delta"][row] is None:
            return f"delta is '{text}': give one such as -0.25, 25P, 25C, ATM or ATMF"
    for name in ("expiry", "vol", *["strike"] * (text is None)):
        if (value := values[name][row]) is None or value <= 0:
            return f"{name} is {'missing' if value is None else value}: give one above zero"
    if not 0 <= bid <= vol <= ask < 5:
        return f"the vols are {bid:g}, {vol:g} and {ask:g}: give fractions, with the bid lowest"
    return None


def _delta(text: str) -> float | str | None:
    if text in ("atm", "dns", "atmf", "forward"):
        return "atm" if text in ("atm", "dns") else "forward"
    if named := _DELTA.fullmatch(text):
        size = int(named[1]) / (100 if named[2] == "c" else -100)
    elif re.fullmatch(r"[+-]?0?[.,]\d+", text):
        size = float(text.replace(",", "."))
    else:
        return None
    return size if 0 < abs(size) < 1 else None


def _market(book: Book, values: Values, rows: list[int]) -> Market:
    """A rate or a yield that differs by expiry makes a curve."""

    def level(name: str) -> Any:
        given = (row for row in rows if values[name][row] is not None)
        pairs = {(values["expiry"][row], values[name][row]) for row in given}
        if len(levels := {x for _, x in pairs}) < 2 and not (name == "forward" and pairs):
            return levels.pop() if levels else book.defaults.get(name)
        if name == "spot" or len(dict(pairs)) < len(pairs):
            each = "" if name == "spot" else " for each expiry"
            raise InputError(f"{book.table.name} has several values of {name}: give one{each}")
        return Curve(*zip(*sorted(pairs), strict=True))

    fields = {name: x for name, x in book.defaults.items() if name in Market.__dataclass_fields__}
    fields |= {name: x for name in ("spot", "rate", "div_yield") if (x := level(name)) is not None}
    if missing := {"spot", "rate"} - fields.keys():
        raise InputError(f"{max(missing)} is missing: give a column, or --{max(missing)}")
    fields["vol"] = 0.0
    with book.clock or nullcontext():
        market = Market(**fields)
    if (
        "div_yield" in fields
        or market.underlying_type == "futures"
        or (forwards := level("forward")) is None
    ):
        return market
    times = forwards.times
    if market.closures is not None or market.dividends is not None:
        raise InputError(
            "forward is given, with business days or dividends: give --div-yield instead"
        )
    grown = market.spot * np.asarray(market.growth(times))
    return market.replace(div_yield=Curve(times, np.log(grown / forwards.values) / times))


def _read_moneyness(book: Book, values: Values, rows: list[int], spot: float) -> None:
    """Strikes that lie about 1 or 100, and nowhere near the spot, are shares of it."""
    strikes = {row: x for row in rows if (x := values["strike"][row]) is not None}
    low, high = min(strikes.values(), default=spot), max(strikes.values(), default=spot)
    for whole, words in ((1, "shares"), (100, "percentages")):
        if low <= whole <= high < 3 * whole and not low / 2 < spot < 2 * high:
            book.warn(
                f"the strikes, {low:g} to {high:g}, are far from the spot, {spot:g}, and are read "
                f"as {words} of it: if they are not, check --spot"
            )
            for row, strike in strikes.items():
                values["strike"][row] = strike / whole * spot


def _in_order(
    values: Values, rows: list[int], market: Market, delta_type: str, outcome: Outcome
) -> list[int]:
    """With a strike for each. Of a call and a put at one strike, that out of the money is kept."""
    strikes, kept = values["strike"], []
    for (expiry,), places in sorted(rows_by(values["expiry"].numbers[rows]).items()):
        smile = [rows[place] for place in places]
        forward = float(market.spot * market.growth(jnp.asarray(expiry)))
        if by_delta := [row for row in smile if values["delta"][row] is not None]:
            deltas, vols = ([values[name][row] for row in by_delta] for name in ("delta", "vol"))
            logs = log_moneyness_of_deltas(market, expiry, deltas, jnp.array(vols), delta_type)
            for row, strike in zip(by_delta, (forward * np.exp(logs)).tolist(), strict=True):
                strikes[row] = strike
        firsts: dict[float, int] = {}
        for row in sorted(
            smile, key=lambda x: (values["right"][x] == "call") == (strikes[x] < forward)
        ):
            first = firsts.setdefault(strikes[row], row)
            if (
                values["right"][row] == values["right"][first]
                and values["vol"][row] != values["vol"][first]
            ):
                outcome.fail(row, "invalid", "an earlier row has another vol for it: keep one")
        kept += [firsts[strike] for strike in sorted(firsts)]
    return kept
