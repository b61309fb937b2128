"""The implied vols and Greeks of every contract in a chain."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_search import STATUSES
from jaxtree.io.column import Column
from jaxtree.lattices.base import Lattice
from jaxtree.measures.calls import DEFAULT_LATTICE, doubts, prepare
from jaxtree.measures.greeks import GREEKS, desk_scales
from jaxtree.measures.quotes.solve import programs_for, solve_quotes
from jaxtree.runtime.ahead import load_all
from jaxtree.runtime.one_job import one_job
from jaxtree.tables.chains.chain import Chain, ChainPage
from jaxtree.tables.chains.listing import INVALID, Listing
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.results import Part, Parts, free_names

VOLS = ("implied_vol", "bid_vol", "ask_vol")
COLUMNS = [
    *("symbol", "right", "strike", "expiry", "bid", "ask", "years", "mid", *VOLS, *GREEKS),
    *("status", "message", "underlying", "date", "exercise", "spot", "forward", "div_yield"),
]


@one_job()
def chain_vols(
    source: Any,
    *,
    desk_units: bool = False,
    into: str | None = None,
    lattice: Lattice | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """The implied vols and Greeks of every contract in an option chain.

    They come from Black's formula where that is exact, and else from as few rollbacks as keep them
    within the lattice's error. On a lattice with `steps`, each is that lattice's own.

    Args:
        source: A vendor's file, a pandas, polars or Arrow table, a dict of columns, or a list of
            them.
        desk_units: Whether to give vega and rho per point, and theta per day.
        into: As for `price_book`.
        lattice: As for `price`.
        mesh: As for `price`.
        **options: The flags of `jaxtree chain`, as values or as text. `rate` is a number or a
            `Curve`; `div_yield` a number or "implied"; `spot` a number, a dict by underlying or
            "implied"; and `dividends` [(ex-date, cash), ...] or a dict of such lists by underlying.
            `exercise` and `expiry` serve rows that give none, and `underlying` takes only that one.
            `dividend_model` and `underlying_type` are those of a `Market`. Those for dates and for
            reading are as for `price_book`.

    Returns:
        A row for each contract: its terms, the vols of its mid, bid and ask, the Greeks at its
        mid's vol, and a status.

    Example:
        >>> quotes = {"symbol": ["XYZ270319P00100000"], "bid": [4.1], "ask": [4.2]}
        >>> vols = jt.chain_vols(quotes, spot=100, rate=0.04, as_of="2027-01-04")
        >>> print(np.round(vols["implied_vol"], 4), np.round(vols["delta"], 3))
        [0.2506] [-0.458]
    """
    pricer = Pricer(lattice or DEFAULT_LATTICE, mesh=mesh)
    chain = Chain(source, ChainTerms(**options), pricer, foresee=partial(_get_ready, pricer))
    kept = free_names(list(chain.header), COLUMNS)
    scales = desk_scales(chain.terms.timing.days_in_year) if desk_units else {}

    def parts() -> Iterator[Part]:
        for page in chain.pages():
            columns = _results(page.rows, chain, pricer, scales)
            blank = Column.repeated(None, len(page.rows.row))
            columns |= {name: page.vendors.get(theirs, blank) for theirs, name in kept.items()}
            yield Part(columns, page.rows.row, *remarks(page))

    return Parts([*COLUMNS, *kept.values()], parts(), kept, chain.frame).into(into)


def _get_ready(pricer: Pricer, sample: Trade) -> None:
    load_all(programs_for(*prepare(sample, pricer.lattice), pricer.mesh))


def remarks(page: ChainPage) -> tuple[list[str], list[str]]:
    """The failures and the warnings. A quote that merely has no vol is neither."""
    rows = page.rows
    failed = rows.status.among(INVALID)
    doubted = ~failed & rows.message.is_true & ~(rows.bid > rows.ask)
    failures, warnings = (
        [f"{page.source}, row {rows.row[k]}: {rows.message[k]}" for k in np.flatnonzero(marked)]
        for marked in (failed, doubted)
    )
    return failures, warnings


def _results(
    rows: Listing, chain: Chain, pricer: Pricer, scales: dict[str, float]
) -> dict[str, Column]:
    """It also fills in the status and the message of `rows`."""
    numbers = {name: np.full(len(rows.row), np.nan) for name in ("forward", *VOLS, *GREEKS)}
    rows.message[(rows.bid > rows.ask) & rows.is_sound] = "the bid is above the ask"
    if not len(places := np.flatnonzero(rows.is_sound)):
        return _as_columns(rows, numbers)
    sound = rows.take(places)
    book, lattice = prepare(chain.markets.book(sound), pricer.lattice)
    prices = np.array([sound.mid, sound.bid, sound.ask])
    implied, mids = solve_quotes(prices, book, lattice, pricer.mesh)
    rows.status[places] = Column.of(STATUSES)[implied.code[0]]
    found = {"forward": chain.markets.forward(sound)} | dict(zip(VOLS, implied.vol, strict=True))
    found |= {name: mids.greeks[name] * scales.get(name, 1) for name in GREEKS}
    for name, values in found.items():
        numbers[name][places] = values
    # A doubt about the mid's price comes with its Greeks.
    errors = doubts(implied.accuracy, lattice)[0][1:].max(0)
    for place in np.flatnonzero(errors).tolist():
        text = f"the price at the bid's or ask's vol may be off by {errors[place]:.2g}"
        _remark(rows, places[place], text)
    for place, text in pricer.messages(mids, book).items():
        _remark(rows, places[place], text)
    return _as_columns(rows, numbers)


def _remark(rows: Listing, row: int, text: str) -> None:
    rows.message[row] = "; ".join(filter(None, (rows.message[row], text)))


def _as_columns(rows: Listing, numbers: dict[str, np.ndarray]) -> dict[str, Column]:
    own = ("symbol", "strike", "expiry", "bid", "ask", "years", "status", "message", "underlying")
    columns = numbers | {name: getattr(rows, name) for name in (*own, "spot", "div_yield")}
    columns["mid"] = np.where(rows.status.among(INVALID), np.nan, rows.mid)
    return {name: Column.of(cells) for name, cells in columns.items()} | {
        "right": _named(rows.sign, {1: "call", -1: "put"}),
        "exercise": _named(rows.american, {1: "american", 0: "european"}),
        "date": rows.stamp,
    }


def _named(numbers: np.ndarray, names: dict[int, str]) -> Column:
    column = Column.repeated(None, len(numbers))
    for number, name in names.items():
        column[numbers == number] = name
    return column
