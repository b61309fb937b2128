"""Columns behave as lists do, and typed tables are read by their different cells."""

import cProfile
import pickle
import pstats
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtree as jt
from jaxtree.io import tables
from jaxtree.io.column import Column, combined, rows_by
from jaxtree.reading.symbols import read_symbol, read_symbols
from jaxtree.tables.chains import store

NOON = datetime(2027, 1, 4, 12, tzinfo=UTC)
ELSEWHERE = NOON.astimezone(timezone(timedelta(hours=5)))
CELLS = [None, "", "a", "1", 1, 1.0, True, 0, 0.0, 2.5, np.inf, NOON, ELSEWHERE, NOON.date()]
PAIRS = st.lists(st.tuples(*[st.sampled_from(CELLS)] * 2, st.booleans()), min_size=1, max_size=30)


def shown(cells):
    """Unlike ==, it tells 1 from True, and one zone from another."""
    return list(map(repr, cells))


@settings(derandomize=True, deadline=None)
@given(PAIRS)
def test_a_column_does_what_a_list_would(rows):
    left, right, marks = map(list, zip(*rows, strict=True))
    one, other, where = Column.of(left), Column.of(right), np.array(marks)
    assert shown(one) == shown(one[row] for row in range(len(left))) == shown(left)
    assert shown(pickle.loads(pickle.dumps(one))) == shown(left)
    assert shown(Column.joined([one.packed(), other])) == shown(left + right)
    assert shown(one.distinct()) == list(dict.fromkeys(shown(left)))
    assert one.is_true.tolist() == list(map(bool, left))

    asked = []

    def rule(*cells):
        asked.append(repr(cells))
        return asked[-1]

    wanted = [repr((x, y)) if mark else None for x, y, mark in rows]
    assert combined(rule, one, other, where=where) == wanted
    assert asked == list(dict.fromkeys(filter(None, wanted)))

    one.fill(other, where)
    assert shown(one) == shown(y if mark and x is None else x for x, y, mark in rows)


def test_rows_are_grouped_in_the_order_of_their_first():
    found = rows_by(["b", "a", "b", None, "a"], np.array([1.0, 2, 1, np.nan, 3]))
    wanted = {("b", 1): [0, 2], ("a", 2): [1], (None, None): [3], ("a", 3): [4]}
    assert [(key, rows.tolist()) for key, rows in found.items()] == list(wanted.items())


def test_symbols_read_together_are_as_they_are_alone():
    texts = [
        *(
            "XYZ270319C00100500",
            "XYZ270319C00095000",
            "XYZ   270319P00000500",
            "xyz270319p00001000",
        ),
        *("XYZ270319C00000000", "XYZ270319C0010050X", "XYZ271319C00100000", "O:XYZ270319C00100000"),
        *(".XYZ270319C100", "./ESH7 EW3H7 270319C00005000", "BTC-26MAR27-100000-C", "C", "T1"),
    ]
    series, strikes = read_symbols(Column.of(texts), np.ones(len(texts), bool))
    together = [x and x._replace(strike=k) for x, k in zip(series, strikes, strict=True)]
    assert together == list(map(read_symbol, texts))
    assert together.count(None) == 5


TYPED = pa.table(
    {
        "single": pa.array([102.3, None, 1e-7, 16777216], pa.float32()),
        "double": [0.1, None, -2.0, np.inf],
        "whole": [2**60 + 1, None, 3, 3],
        "word": pa.array(["C", None, "P", "C"]).dictionary_encode(),
        "text": ["007", None, "", "007"],
        "flag": [True, None, False, True],
        "day": [date(2027, 1, 4), None, date(1999, 1, 1), date(2027, 1, 4)],
        "stamp": pa.array([NOON, None, NOON, NOON + timedelta(1)], pa.timestamp("ns", "UTC")),
        "wait": [timedelta(2), None, timedelta(2), timedelta(0)],
        "money": [Decimal("1.25"), None, Decimal("3.10"), Decimal("1.25")],
        "dates": [[0.5, 1.0], None, [], [0.5]],
        "nothing": pa.nulls(4),
    }
)


def as_parquet(table, folder):
    pq.write_table(table, folder / "table.parquet", row_group_size=3)
    return folder / "table.parquet"


SOURCES = {
    "arrow": lambda table, _: table,
    "polars": lambda table, _: pl.from_arrow(table),
    "pandas": lambda table, _: table.to_pandas(integer_object_nulls=True),
    "pandas on arrow": lambda table, _: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dict of series": lambda table, _: pl.from_arrow(table).to_dict(),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_type_keeps_its_cells(source, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 3)
    (table,) = tables.read_tables(SOURCES[source](TYPED, tmp_path), bool, tables.ReadOptions())
    found = {name: column.tolist() for name, column in table.whole().columns.items()}
    as_floats = {"single": [102.3, None, 1e-7, 16777216], "money": [1.25, None, 3.1, 1.25]}
    assert found == TYPED.to_pydict() | as_floats


def daily_quotes(strikes):
    axes = (
        pd.to_datetime(["2027-01-04", "2027-01-05"]),
        [30, 60],
        np.linspace(90, 110, strikes),
        "CP",
    )
    names = "date", "days", "strike", "right"
    chain = pd.MultiIndex.from_product(list(map(list, axes)), names=names).to_frame(False)
    right, years = np.where(chain.right == "C", "call", "put"), chain.days / 365
    terms = {"spot": 100, "rate": 0.03, "vol": 0.2, "div_yield": 0.01}
    price = np.asarray(jt.analytic.black_scholes(right, strike=chain.strike, expiry=years, **terms))
    chain["expiry"] = chain.date + pd.to_timedelta(chain.pop("days"), "D")
    return chain.assign(ticker="XSP", spot=100.0, bid=0.999 * price, ask=1.001 * price)


def calls_made_by(work):
    work()
    with cProfile.Profile() as profile:
        work()
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("source", SOURCES)
def test_a_typed_chain_is_not_walked_by_row(source, tmp_path):
    def calls(strikes):
        given = SOURCES[source](pa.Table.from_pandas(daily_quotes(strikes)), tmp_path)
        if source == "parquet":
            pq.write_table(pq.read_table(given), given)
        with jt.configure(cores=1):
            return calls_made_by(
                lambda: jt.chain_vols(given, rate=0.03, div_yield=0.01, into="polars")
            )

    # That is 8,000 rows more.
    assert calls(1250) - calls(250) < 4000


def test_calls_meet_their_puts_across_pages_and_batches(monkeypatch):
    chain = daily_quotes(7).sample(frac=1, random_state=0)
    monkeypatch.setattr(tables, "CHUNK_ROWS", 5)
    monkeypatch.setattr(store, "BATCH_ROWS", 10)
    found = jt.chain_vols(chain, rate=0.03, div_yield="implied")
    assert found.index.equals(chain.index) and not found.message.any()
    np.testing.assert_allclose(found.div_yield, 0.01, atol=1e-9)


def test_parts_still_have_lists():
    book = {"right": ["put", "call"], "strike": np.array([95.0, -1])}
    (part,) = jt.price_book(book, spot=100, rate=0.04, vol=0.2, expiry=1, into="parts").parts
    assert part.rows == [0, 1] and {type(cells) for cells in part.columns.values()} == {list}
    assert part.columns["strike"] == [95, -1] and part.columns["price"][1] is None
