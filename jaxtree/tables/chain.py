"""A chain of quotes as contracts in a market, and their implied vols and Greeks."""

import dataclasses
import warnings
from collections import defaultdict
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.core.times import DAYS_IN_YEAR
from jaxtree.engine.valuation import Trade
from jaxtree.io.cells import Notation
from jaxtree.io.chains import Quote, read_chain
from jaxtree.io.messages import report
from jaxtree.io.tables import ReadOptions
from jaxtree.markets.market import Market
from jaxtree.measures.greeks import MeasureGreeks
from jaxtree.measures.implied_vol import implied_vol
from jaxtree.tables.mistakes import read_flag
from jaxtree.tables.pricer import GREEKS, Pricer

# A spot this far from what put-call parity implies earns a warning.
PARITY_GAP = 0.003


class ChainFlags(NamedTuple):
    rate: str
    spot: str | None
    as_of: date | None
    div_yield: str
    dividends: list[str]
    exercise: str


@dataclasses.dataclass
class Quoted:
    """A chain's contracts as arrays, and its market with no vol. A faulty row has no mid."""

    quotes: list[Quote]
    as_of: date | None
    market: Market
    contracts: Vanilla
    bid: np.ndarray
    ask: np.ndarray
    mid: np.ndarray

    def book(self, rows: np.ndarray, vol: Any) -> Trade:
        terms, american = self.contracts, self.contracts.exercise.american
        styles = (
            "european" if american is None else np.where(american[rows], "american", "european")
        )
        contracts = Vanilla(terms.right[rows], terms.strike[rows], terms.expiry[rows], styles)
        return Trade(contracts, self.market.replace(vol=vol))


def load(paths: list[Path], options: ReadOptions, flags: ChainFlags) -> Quoted:
    chain = read_chain(paths, options)
    quotes = chain.quotes
    if len(chain.roots) > 1:
        report(
            f"warning: the symbols have the roots {sorted(chain.roots)}, but one spot serves all"
        )
    as_of = flags.as_of
    if any(isinstance(quote.expiry, date) for quote in quotes):
        as_of = as_of or _only("--as-of", "date of the quotes", chain.stamps)
    if as_of and as_of.weekday() >= 5:
        report(
            f"warning: {as_of} is a {as_of:%A}, a weekend, so the quotes are probably Friday's: "
            f"give --as-of {date.fromordinal(as_of.toordinal() + 4 - as_of.weekday())} if so"
        )
    notation = Notation(as_of, "?", options.day_first)
    spot = (
        read_flag("spot", flags.spot, notation.number)
        if flags.spot
        else _only("--spot", "spot", chain.spots)
    )
    style = single_choice("--exercise", notation.style(flags.exercise), ("american", "european"))

    def years(quote: Quote) -> float:
        if isinstance(quote.expiry, date) and as_of:
            return max((quote.expiry - as_of).days / DAYS_IN_YEAR, 0)
        return max(quote.expiry, 0) if isinstance(quote.expiry, float) else 1

    for place, quote in enumerate(quotes):
        if isinstance(quote.expiry, float) and quote.expiry > 10 and not quote.fault:
            quotes[place] = quote._replace(
                fault=f"expiry is {quote.expiry:g}: give a date, or years"
            )
    usable = [Quote("", "", "call", 1, 1.0) if quote.fault else quote for quote in quotes]
    contracts = Vanilla(
        [quote.right for quote in usable],
        [quote.strike for quote in usable],
        list(map(years, usable)),
        [quote.exercise or style for quote in usable],
    )
    dividends = [
        read_flag("dividend", text, lambda text: _dividend(text, notation))
        for text in flags.dividends
    ]
    rate, div_yield = (
        read_flag(n, getattr(flags, n), notation.fraction) for n in ("rate", "div_yield")
    )
    market = Market(
        spot,
        rate,
        0.0,
        div_yield,
        [pair for pair in dividends if pair[0] <= contracts.expiry.max()],
    )
    bid, ask, mid = (
        np.array([getattr(q, name) for q in usable], float) for name in ("bid", "ask", "mid")
    )
    quoted = Quoted(quotes, as_of, market, contracts, bid, ask, mid)
    implied = parity_spot(quoted)
    if implied and abs(implied / spot - 1) > PARITY_GAP:
        report(
            f"warning: the spot is {spot:g}, but put-call parity implies {implied:.2f}: give "
            f"--spot {implied:.2f} if the price is stale, or check --rate and --dividend"
        )
    return quoted


def _only(flag: str, what: str, found: set[Any]) -> Any:
    if len(found) != 1:
        seen = f"several ({', '.join(map(str, sorted(found)[:3]))})" if found else "none"
        raise InputError(f"the {what} is needed, and the files give {seen}: give {flag}")
    return next(iter(found))


def _dividend(text: str, notation: Notation) -> list[float]:
    when, _, cash = text.rpartition(":")
    if not when:
        raise ValueError("give DATE:CASH, as in 2027-02-08:0.26")
    if (time := notation.time(when)) < 0:
        raise ValueError("leave out dividends that are already paid")
    return [time, notation.number(cash)]


def parity_spot(chain: Quoted) -> float | None:
    """From the pairs nearest the money at the first expiry, where early exercise is worth least."""
    terms, market = chain.contracts, chain.market
    pairs: dict[tuple[float, float], dict[float, float]] = defaultdict(dict)
    for row in np.flatnonzero((chain.bid > 0) & (chain.mid > 0) & (terms.expiry > 0)):
        pairs[terms.expiry[row], terms.strike[row]][terms.right[row]] = chain.mid[row]
    gaps = [
        (time, abs(m[1] - m[-1]), strike, m[1] - m[-1])
        for (time, strike), m in pairs.items()
        if len(m) == 2
    ]
    if not gaps:
        return None
    time = min(gaps)[0]
    nearest = [gap for gap in sorted(gaps)[:5] if gap[0] == time]
    paid = (
        [] if market.dividends is None else [(t, cash) for t, cash in market.dividends if t <= time]
    )
    worth = np.median([gap + strike * np.exp(-market.rate * time) for *_, strike, gap in nearest])
    return float(
        (worth + sum(cash * np.exp(-market.rate * t) for t, cash in paid))
        * np.exp(market.div_yield * time)
    )


def implied_vols(
    chain: Quoted, pricer: Pricer, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vol and the status at each price. The last axis of `prices` is that of the contracts."""
    # A doubt about a price goes in its row's message, with the Greeks.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        found = implied_vol(prices, chain.contracts, chain.market, pricer.lattice, mesh=pricer.mesh)
    return np.asarray(found.vol), found.status


def vols_and_greeks(chain: Quoted, pricer: Pricer) -> dict[str, list[Any]]:
    """A row for each contract: its terms, its vols, the Greeks at its mid's vol, and a status."""
    quotes = chain.quotes
    (mid, bid, ask), (status, *_) = implied_vols(
        chain, pricer, np.array([chain.mid, chain.bid, chain.ask])
    )
    faulty = [bool(quote.fault) for quote in quotes]
    numbers = {"years": np.where(faulty, np.nan, chain.contracts.expiry), "mid": chain.mid}
    numbers |= {"implied_vol": mid, "bid_vol": bid, "ask_vol": ask}
    numbers |= {name: np.full(len(quotes), np.nan) for name in GREEKS}
    messages = ["the bid is above the ask" if crossed else "" for crossed in chain.bid > chain.ask]
    if len(rows := np.flatnonzero(status == "ok")):
        book = chain.book(rows, mid[rows])
        found = pricer.measure(MeasureGreeks(), book)
        for name in GREEKS:
            numbers[name][rows] = found[name]
        for place, text in pricer.messages(found, book).items():
            messages[rows[place]] = text

    columns: dict[str, list[Any]] = {
        name: [getattr(quote, name) for quote in quotes]
        for name in ("symbol", "right", "strike", "expiry", "bid", "ask")
    }
    columns["expiry"] = [x.isoformat() if isinstance(x, date) else x for x in columns["expiry"]]
    for name, values in numbers.items():
        columns[name] = [None if x != x else x for x in values.tolist()]
    columns["status"] = np.where(faulty, "invalid", status).tolist()
    columns["message"] = [quote.fault or text for quote, text in zip(quotes, messages, strict=True)]
    return columns


def out_of_the_money(chain: Quoted) -> np.ndarray:
    """Those with a bid and time left: the quotes that say most about the vol."""
    terms = chain.contracts
    outside = terms.right * (terms.strike - chain.market.spot) >= 0
    return outside & (chain.bid > 0) & (chain.mid > 0) & (terms.expiry > 0)
