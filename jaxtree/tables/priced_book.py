"""A table of trades, priced chunk by chunk with a status for each row."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.io.column import Column
from jaxtree.lattices.base import Lattice
from jaxtree.measures.calls import DEFAULT_LATTICE
from jaxtree.measures.greeks import GREEKS, desk_scales
from jaxtree.runtime.hosts import agree
from jaxtree.runtime.one_job import one_job
from jaxtree.runtime.overlap import overlapped
from jaxtree.tables.marks import imply_vols, open_with_marks
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.results import Part, Parts, free_names


@one_job()
def price_book(
    source: Any,
    *,
    greeks: bool = False,
    implied: bool = False,
    desk_units: bool = False,
    into: str | None = None,
    lattice: Lattice | None = None,
    arithmetic: Arithmetic | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """Price a table that has one trade in each row. A bad row spoils no other.

    Args:
        source: A path, a pandas, polars or Arrow table, a dict of columns, or a list of dicts.
        greeks: Whether to add delta, gamma, vega, rho and theta.
        implied: Whether to price a row that has a `mark` at the vol that gives it, its
            `implied_vol`.
        desk_units: Whether to give vega and rho per point, and theta per day.
        into: "pandas", "polars", "pyarrow" or "dict". By default it is the kind of table given, or
            a dict for a file. With "parts" the result has a `header` and an iterator of `parts`,
            each with its `columns`, so that a file of any size can be streamed.
        lattice: As for `price`.
        arithmetic: As for `price`.
        mesh: As for `price`.
        **options: The flags of `jaxtree price`, as values or as text. Any field of a trade, such as
            `rate`, serves the rows that leave it out, and so does `market`, a `Market` or a saved
            one. `spot` and `dividends` may be dicts by underlying, as for `chain_vols`. `as_of`,
            `day_count`, `expiry_time` and `calendar` are those of a `Clock`. `columns` is a dict
            from fields to headers, and `encoding`, `decimal`, `day_first`, `sheet`, `strikes_in`
            and `prices_in` say how to read a file. `contracts` is a dict from names to contracts of
            your own, which a row holds by giving that name as its `product`.

    Returns:
        The same rows and columns, with a `price`, a `status` and a `message`.

    Example:
        >>> book = {"right": ["put", "call"], "strike": [95, 105], "expiry": ["6m", "1y"]}
        >>> priced = jt.price_book(book, spot=100, rate="5%", vol=0.25)
        >>> print(np.round(priced["price"], 3), priced["status"])
        [ 3.732 10.002] ['ok', 'ok']
    """
    pricer = Pricer(lattice or DEFAULT_LATTICE, arithmetic or FLOAT64, mesh)
    book = open_with_marks(source, implied, **options)
    measures = ("price", *(GREEKS if greeks else ()))
    scales = desk_scales(book.completion.timing.days_in_year) if desk_units else {}
    added = [*["implied_vol"] * implied, *measures, "status", "message"]
    kept = free_names(book.table.header, added)

    def parts() -> Iterator[Part]:
        for chunk, values, outcome in book.parsed():
            columns = {kept[name]: cells for name, cells in chunk.columns.items()}
            parsed = {
                kept[x[0]]: values[name] for name, x in book.columns.of.items() if name in values
            }
            if implied:
                columns["implied_vol"] = imply_vols(book, values, outcome, pricer)
            numbers = {name: Column.repeated(None, values.count) for name in measures}
            kinds = book.trades(values, outcome)
            tasks = [
                partial(pricer.measure_rows, x, places, measures, outcome) for places, x in kinds
            ]
            for (places, _), priced in zip(kinds, overlapped(tasks), strict=True):
                for name, found in priced.items():
                    # With several assets a Greek is a list.
                    finite = np.isfinite(found).reshape(len(places), -1).all(1)
                    scaled = found[finite] * scales.get(name, 1)
                    numbers[name][places[finite]] = (
                        scaled if scaled.ndim == 1 else Column.of(scaled.tolist())
                    )
            columns |= numbers | outcome.as_columns(values.count, book.warnings)
            yield Part(columns, chunk.numbers, *outcome.remarks(book.table.name, chunk), parsed)
        if mesh is not None and mesh.is_multi_process:
            agree(b"the end of the book")

    return Parts([*kept.values(), *added], parts(), kept, book.table.frame).into(into)
