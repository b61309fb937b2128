"""Vols, forwards and Greeks of made-up chains, from files and DataFrames."""

import json
from datetime import date, timedelta

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtree as jt
from experiments import peers
from jaxtree.io import tables

TODAY = date(2027, 1, 15)


def smile(strike, spot=100):
    return 0.25 - (strike / spot - 1) / 4


def quotes(ticker="XYZ", today=TODAY, spot=100, yields=(0.06, 0.02), american=True):
    """At a rate of 4%, for 35 and 364 days. QuantLib prices the Americans."""
    rows = []
    for days, div_yield in zip((35, 364), yields, strict=True):
        for sign, strike in ((x, spot * k / 100) for x in (1, -1) for k in range(88, 116, 4)):
            terms = sign, spot, strike, days / 365, 0.04, smile(strike, spot), div_yield
            price = peers.high_precision(*terms) if american else oracles.black_scholes(*terms)
            symbol = (
                f"{ticker}{today + timedelta(days):%y%m%d}{'PC'[sign > 0]}{strike * 1000:08.0f}"
            )
            rows.append((symbol, price - 0.01, price + 0.01, spot, str(today), div_yield))
    return pd.DataFrame(
        rows, columns=["contractSymbol", "bid", "ask", "spot", "date", "true_yield"]
    )


def assert_on_the_smile(found, spots=100):
    near = found[abs(found.strike / spots - 1) < 0.05]
    assert len(near) >= 12 and (near.status == "ok").all()
    vols = smile(found.strike, spots)[near.index]
    np.testing.assert_allclose(near.implied_vol, vols, atol=3e-5)


@pytest.mark.slow
def test_each_underlying_date_and_expiry_gets_its_own_yield(monkeypatch, capsys):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 16)
    later = quotes(today=TODAY + timedelta(7), spot=110, yields=(0, -0.01))
    chain = pd.concat(
        [quotes(), later, quotes("SPXW", spot=4000, american=False)], ignore_index=True
    )
    found = jt.chain_vols(chain.sample(frac=1, random_state=0), rate=0.04, div_yield="implied")
    assert capsys.readouterr().err.count("assumed: ") == 1
    found = found.sort_index()
    np.testing.assert_allclose(found.div_yield, chain.true_yield, atol=1e-4)
    forwards = chain.spot * np.exp((0.04 - chain.true_yield) * found.years)
    np.testing.assert_allclose(found.forward, forwards, rtol=2e-5)
    assert_on_the_smile(found, chain.spot)
    assert set(zip(found.underlying, found.exercise, strict=True)) == {
        ("XYZ", "american"),
        ("SPX", "european"),
    }


@pytest.mark.slow
def test_the_default_warns_if_calls_and_puts_disagree(recwarn):
    jt.chain_vols(quotes(yields=(0, 0)), rate=0.04)
    assert not recwarn.list
    with pytest.warns(jt.InputWarning, match="2028-01-14 XYZ.*--div-yield implied"):
        jt.chain_vols(quotes(yields=(0, 0.02)), rate=0.04)


def test_a_stale_or_missing_spot_comes_from_parity():
    chain = quotes("XSP", yields=(0, 0), american=False)
    with pytest.warns(jt.InputWarning, match="parity implies 100.00, which no yield explains"):
        assert_on_the_smile(jt.chain_vols(chain.assign(spot=98), rate=0.04, div_yield="implied"))
    with pytest.warns(jt.InputWarning, match="give --spot 100.00"):
        jt.chain_vols(chain, rate=0.04, spot=101)
    found = jt.chain_vols(chain.drop(columns="spot"), rate=0.04, spot="implied")
    np.testing.assert_allclose(found.spot, 100)


def test_an_expiry_with_no_pairs_says_where_its_yield_is_from():
    chain = quotes(yields=(0.03, 0.03)).iloc[:21]
    with pytest.warns(jt.InputWarning, match="7 rows have a fault or a doubt"):
        found = jt.chain_vols(chain, rate=0.04, div_yield="implied").iloc[14:]
    assert found.message.str.contains("from the other expiries").all()
    np.testing.assert_allclose(found.div_yield, 0.03, atol=1e-4)


@pytest.mark.slow
def test_a_rate_curve_dividends_and_business_days():
    """Priced through the library, whose parts are checked on their own."""
    strikes, rights = np.tile([95.0, 100, 105], 2), np.repeat(["call", "put"], 3)
    with jt.Clock("2027-01-15T11:00", "business"):
        options = jt.Vanilla(rights, strikes, "2027-06-17", "american")
        rate = jt.Curve([0.25, 1], [0.03, 0.05])
        market = jt.Market(100, rate, smile(strikes), 0.01, [["2027-03-10", 1.5]])
    chain = {"right": rights, "strike": strikes, "price": np.asarray(jt.price(options, market))}
    terms = {"as_of": "2027-01-15T11:00", "expiry": "2027-06-17", "day_count": "business"}
    terms |= {"spot": 100, "rate": "3m:3%,1y:5%", "dividends": ["2027-01-15:9", "2027-03-10:1.5"]}
    with pytest.warns(jt.InputWarning, match="dividend of 2027-01-15 is left out"):
        found = jt.chain_vols(chain, div_yield="implied", **terms)
    np.testing.assert_allclose(found["implied_vol"], smile(strikes), atol=2e-5)
    np.testing.assert_allclose(found["div_yield"], 0.01, atol=1e-4)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_chain_comes_back_as_the_same_kind_of_table(kind):
    chain = quotes(yields=(0, 0)).assign(traded=pd.Timestamp("2027-01-08 14:36", tz="UTC"))
    sides = [kind(chain[chain.contractSymbol.str[9] == x].reset_index(drop=True)) for x in "CP"]
    found = jt.chain_vols(sides, rate=0.04, desk_units=True)
    assert type(found) is type(sides[0])
    found = found if isinstance(found, pd.DataFrame) else found.to_pandas()
    assert_on_the_smile(found)
    assert (found.traded == chain.traded[0]).all() and found.input_bid.equals(found.bid)
    row = found.iloc[3]

    def call(years=row.years, rate=0.04, vol=0.25):
        return oracles.black_scholes(1, 100, 100, years, rate, vol)

    bumps = call(vol=0.255) - call(vol=0.245), call(rate=0.045) - call(rate=0.035)
    theta = call(row.years - 0.5 / 365) - call(row.years + 0.5 / 365)
    np.testing.assert_allclose([row.vega, row.rho, row.theta], [*bumps, theta], rtol=3e-3)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, dict])
def test_a_book_comes_back_as_the_same_kind_of_table(kind):
    book = pd.DataFrame(
        {"price": ["a", "b", "c"], "right": ["C", "P", "P"], "strike": [90, 100, -1]}
    )
    book["expiry"] = pd.to_datetime(
        ["2027-01-15 22:00", "2027-07-15 20:00", "2028-01-01 21:00"], utc=True
    )
    book["vol"], book.index = [0.2, None, 0.2], [7, 7, 3]
    with pytest.warns(jt.InputWarning, match="row 2: strike is -1"):
        found = jt.price_book(kind(book), spot=100, rate="4%", vol=0.3, as_of="2027-01-15T11:00")
    assert type(found) is type(kind(book))
    assert kind is not pd.DataFrame or found.index.equals(book.index)
    found = found.to_pandas() if hasattr(found, "to_pandas") else pd.DataFrame(found)
    years = np.array([6, 181 * 24 + 4]) / 24 / 365
    exact = oracles.black_scholes(
        np.array([1, -1]), 100, book.strike[:2], years, 0.04, np.array([0.2, 0.3])
    )
    np.testing.assert_allclose(found.price.iloc[:2], exact, atol=2e-5)
    assert found.status.tolist() == ["ok", "ok", "invalid"] and found.input_price.tolist() == list(
        "abc"
    )


@pytest.mark.slow
def test_the_command_reads_and_writes_parquet_and_agrees_with_python(command, tmp_path):
    chain = quotes().assign(date=TODAY, lot="007")
    chain.to_parquet(tmp_path / "chain.parquet")
    flags = ["chain", "chain.parquet", "--rate", "4%", "--div-yield", "implied"]
    assert command(*flags, "-o", "vols.parquet").returncode == 0
    found = pd.read_parquet(tmp_path / "vols.parquet")
    ours = jt.chain_vols(tmp_path / "chain.parquet", rate=0.04, div_yield="implied", into="pandas")
    np.testing.assert_allclose(found.implied_vol, ours.implied_vol, rtol=1e-9)
    assert (found.input_date[0], found.lot[0], found.date[0]) == (TODAY, "007", "2027-01-15")


@pytest.mark.slow
def test_a_chain_flows_to_a_surface_and_on_to_an_exotic(command, tmp_path):
    lines = ["symbol,bid,ask"]
    for days, stamp in ((60, "270316"), (180, "270714")):
        for strike, (sign, letter) in (
            (k, x) for k in range(85, 120, 5) for x in ((1, "C"), (-1, "P"))
        ):
            price = oracles.black_scholes(
                sign, 100, strike, days / 365, 0.03, 0.25 - (strike - 100) / 400
            )
            lines.append(
                f"XYZ{stamp}{letter}{strike * 1000:08d},{price - 0.02:.6f},{price + 0.02:.6f}"
            )
    (tmp_path / "chain.csv").write_text(
        "\n".join([*lines, "XYZ270108C00100000,1,2", "XYZ270316C00050000,40,41"])
    )
    flags = ["chain.csv", "--rate", "3%", "--as-of", TODAY, "--exercise", "european", "--spot"]
    done = command("chain", *flags, 100, "--format", "json", "--plot", "smiles.png")
    *rows, expired, cheap = json.loads(done.stdout)
    assert done.returncode == 0 and "28 ok" in done.stderr and "warning" not in done.stderr
    assert (expired["status"], cheap["status"]) == ("expired", "below_intrinsic")
    for row in rows:
        assert (
            row["bid_vol"]
            < row["implied_vol"]
            == pytest.approx(0.25 - (row["strike"] - 100) / 400, abs=2e-5)
        )

    done = command("calibrate", *flags, 100, "--steps", 64, "--output", "surface.json")
    assert "Fitted: 100.0%" in done.stdout
    (tmp_path / "book.csv").write_text("product,right,strike,expiry\ndigital,call,100,2027-07-14\n")
    (row,) = json.loads(
        command("price", "book.csv", "--market", "surface.json", "--format", "json").stdout
    )
    low, high = (
        oracles.black_scholes(1, 100, 100 + k, 180 / 365, 0.03, 0.25 - k / 400)
        for k in (-0.01, 0.01)
    )
    assert row["price"] == pytest.approx((low - high) / 0.02, abs=0.01)  # skew adds 0.07
