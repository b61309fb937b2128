"""Positions and scenarios."""

import csv
import io
import warnings

import numpy as np
import oracles
import pandas as pd
import pytest

import jaxtree as jt
from experiments import peers

BROKER = """\
AssetClass,Symbol,Underlying,Multiplier,Strike,Expiry,Put/Call,ReportDate,Quantity,Mark
STK,AAA,AAA,1,,,,2027-01-04,200,50
OPT,AAA   270618P00052500,AAA,100,52.5,2027-06-18,P,2027-01-04,3,{put}
OPT,AAA   270319C00055000,AAA,100,,,,2027-01-04,-2,{call}
STK,BBB,BBB,1,,,,2027-01-04,-10,80
OPT,BBB   270319P00120000,BBB,100,120,2027-03-19,P,2027-01-04,1,30
"""


def american(sign, spot, strike, days, vol):
    return peers.high_precision(sign, spot, strike, days / 365, 0.04, vol, 0)


def broker_value(spot, vol_shift=0.0, days=0):
    put = american(-1, spot, 52.5, 165 - days, 0.3 + vol_shift)
    return 200 * spot + 300 * put - 200 * american(1, spot, 55, 74 - days, 0.25 + vol_shift)


@pytest.mark.slow
def test_a_brokers_file_under_scenarios(command, tmp_path):
    marks = {"put": american(-1, 50, 52.5, 165, 0.3), "call": american(1, 50, 55, 74, 0.25)}
    (tmp_path / "book.csv").write_text(BROKER.format(**marks))
    shifts = "--spot-shifts", "-10%:10%:3", "--vol-shifts", "0.05", "--days", "0,30"
    done = command(
        "risk", "book.csv", "--rate", "4%", *shifts, "--format", "csv", "--plot", "a.png"
    )
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [row["underlying"] for row in rows] == ["AAA"] * 6 + ["BBB"] * 6
    for row in rows[:6]:
        spot, days = 50 * (1 + float(row["spot_shift"])), int(float(row["days"]))
        down, value, up = (broker_value(spot + x, 0.05, days) for x in (-0.05, 0, 0.05))
        assert row["status"] == "ok" and float(row["value"]) == pytest.approx(value, abs=0.1)
        assert float(row["pnl"]) == pytest.approx(value - broker_value(50), abs=0.1)
        assert float(row["delta"]) == pytest.approx((up - down) / 0.1, abs=0.1)
    # The last put is marked below its intrinsic value.
    assert done.returncode == 1 and "row 6: the mark, 30, is less than" in done.stderr
    assert {row["status"] for row in rows[6:]} == {"incomplete"}
    assert "leaves out row 6 (BBB   270319P00120000)" in rows[6]["message"]
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_positions_and_totals_come_back_as_a_dataframe():
    book = pd.DataFrame(
        {
            "ticker": ["A", "A", "B", "B"],
            "type": ["stock", "call", "future", "put"],
            "side": ["long", "short", "long", "long"],
            "qty": [10, 2, 3, 1],
            "multiplier": [None, 100, 50, 50],
            "strike": [None, 100, None, 70],
            "expiry": [None, 1, None, 0.5],
            "mark": [100, oracles.black_scholes(1, 100, 100, 1, 0.04, 0.3), 75, None],
        }
    )
    found = jt.risk(book, rate=0.04, vol=0.2, greeks=False)
    put = 50 * oracles.black_scholes(-1, 75, 70, 0.5, 0.04, 0.2, 0.04)
    call = -200 * book["mark"][1]
    assert found["level"].tolist() == ["position", "position", "underlying"] * 2
    np.testing.assert_allclose(found["value"], [1000, call, 1000 + call, 0, put, put], atol=0.01)
    assert found["implied_vol"][1] == pytest.approx(0.3, abs=1e-6)
    assert found["qty"].dropna().tolist() == [10, 2, 3, 1]


def test_a_row_that_cannot_be_priced_is_named_in_its_total():
    book = {
        "underlying": ["A", "A", "B", "C", "D"],
        "asset_class": ["STK", "BOND", "OPT", "STK", "STK"],
        "right": [None, None, "put", None, None],
        "quantity": [1, 1, 1, None, 2],
        "mark": [10, 99, 1, 5, 7],
    }
    with pytest.warns(jt.InputWarning, match="3 rows have a fault"):
        found = jt.risk(book, by="underlying", spot_shifts=0.1)
    assert found["status"] == ["incomplete"] * 3 + ["ok"]
    assert found["pnl"] == pytest.approx([1, None, None, 1.4])
    book["underlying"][1] = None
    with warnings.catch_warnings(action="ignore"):
        assert set(jt.risk(book, by="underlying")["status"]) == {"incomplete"}


def test_a_symbol_that_is_not_known_is_not_taken_for_a_stock():
    book = {"symbol": ["A", "A 01/04/2027 8.00 C", "A JAN 27 8 CALL"], "quantity": [1, 1, 1]}
    book |= {"mark": [10, "--", 2], "strike": ["--"] * 3}
    with pytest.warns(jt.InputWarning):
        found = jt.risk(book, as_of="2027-01-04", rate=0, vol=0.2, multiplier=100, greeks=False)
    assert found["status"] == ["ok", "ok", "incomplete", "invalid", "incomplete"]
    assert found["value"][2] == pytest.approx(210)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spot_shifts": "-10"}, "write -10% or -0.1"),
        ({"spot_shifts": "-100%"}, "above -100%"),
        ({"vol_shifts": "0:5%"}, "FIRST:LAST:COUNT"),
        ({"days": -1}, "days from today"),
        ({"spot": {"Z": 5}}, "names Z, which no row has"),
        ({"as_of": "2027-01-06"}, "several dates: choose among 2027-01-04, 2027-01-05"),
    ],
)
def test_bad_options_are_refused(options, message):
    book = {
        "symbol": ["A", "A"],
        "quantity": [1, 2],
        "mark": [5, 6],
        "as_of": ["2027-01-04", "2027-01-05"],
    }
    with pytest.raises(jt.InputError, match=message):
        jt.risk(book, **{"as_of": "2027-01-05"} | options)


@pytest.mark.slow
def test_a_ladder_crosses_a_barrier_and_outlives_a_dividend():
    book = {"product": ["barrier"], "barrier_type": ["down-out"], "lower": [90], "rebate": [1]}
    book |= {"right": ["call"], "strike": [100], "expiry": [1], "quantity": [1]}
    market = {"spot": 100, "rate": 0.04, "vol": 0.25, "dividends": [(0.1, 2)]}
    with pytest.warns(jt.InputWarning, match="a dividend goes ex"):
        found = jt.risk(book, spot_shifts=[-0.15, -0.05, 0.2], days=73, greeks=False, **market)
    exact = jt.analytic.barrier(
        "call",
        np.array([95, 120]),
        100,
        0.8,
        0.04,
        0.25,
        barrier_type="down-out",
        level=90,
        rebate=1,
    )
    np.testing.assert_allclose(found["value"], [1, *exact], atol=1e-3)


def test_many_ladders_give_each_option_its_own_prices():
    strikes, shifts = np.linspace(80, 120, 40), np.array([-0.2, 0, 0.1])
    book = {"strike": strikes, "expiry": strikes / 200, "quantity": np.ones(40)}
    terms = {"right": "put", "spot": 100, "rate": 0.04, "vol": 0.25}
    found = jt.risk(book, spot_shifts=shifts, by="position", greeks=False, **terms)
    exact = oracles.black_scholes(
        -1, 100 + 100 * shifts[:, None], strikes, strikes / 200, 0.04, 0.25
    )
    np.testing.assert_allclose(found["value"], exact.ravel(), atol=1e-4)


@pytest.mark.slow
def test_days_fix_an_asian_and_leave_forward_rates_on_their_dates():
    book = {"product": ["asian"], "average": ["geometric"], "fixings": [[0.1, 0.15, 0.7]]}
    book |= {"right": ["call"], "strike": [100], "expiry": [0.7], "quantity": [1]}
    rate = jt.Curve([0.2, 1], [0.1, 0.044])  # 3% after the first pillar
    found = jt.risk(book, days=73, greeks=False, spot=105, rate=rate, vol=0.3)
    # The average is 105^(2/3) S^(1/3), which is lognormal.
    drift = (0.03 - 0.045) / 3 + 0.1**2 / 2
    exact = oracles.black_scholes(1, 105, 100, 0.5, 0.03, 0.1, 0.03 - drift)
    assert found["value"] == pytest.approx([exact], abs=1e-3)


def test_one_spot_for_several_underlyings_warns():
    book = {"symbol": ["AA270319C00100000", "BB270319C00100000"], "right": ["call"] * 2}
    with pytest.warns(jt.InputWarning, match=r"one --spot serves several underlyings \(AA, BB\)"):
        jt.price_book(book, spot=100, strike=100, expiry=1, rate=0.04, vol=0.2)
