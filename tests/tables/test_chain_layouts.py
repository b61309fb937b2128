"""Made-up chains in vendors' layouts. These stop short of pricing, so they are quick."""

# ruff: noqa: E501

import gzip
import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxtree as jt
from jaxtree.tables.chains.chain import Chain
from jaxtree.tables.chains.listing import Listing
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.pricer import Pricer

CBOE = (
    "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest,Strike,"
    "Puts,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest\n"
    "{},XYZ270305C00102500,0,0,1.5,1.7,9,0,0,0,9,102.50,XYZ270305P00102500,0,0,3.5,3.8,7,0,0,0,9\n"
)
PLAIN = "right,strike,expiry,bid,ask\ncall,102.5,2027-03-05,1.5,1.7\nput,102.5,2027-03-05,3.5,3.8\n"
TOS_HEADER = ",,Mark,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Mark,,\n"
LEGS = (("C", "CALL", 1.5, 1.7), ("P", "PUT", 3.5, 3.8))
NEITHER, SPOT, DATE = (
    {"spot": 100.25, "as_of": "2027-01-15"},
    {"spot": 100.25},
    {"as_of": "2027-01-15"},
)


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return stream.getvalue()


# Each is a call and a put of strike 102.5 and expiry 2027-03-05, on 2027-01-15 at a spot of 100.25.
LAYOUTS = {
    "cboe, 2019": ("XYZ (Xyz Inc.),100.25,-1.2\nJan 15 2027 @ 16:00 ET,Bid,99,Ask,101\n" + CBOE.format("03/05/2027"), {}),
    "cboe, current": ('\n"Xyz, Inc.",Last: 100.25,Change: 1.2\n"Date: January 15, 2027 at 3:00 PM CST",Bid: 99\n' + CBOE.format("Fri Mar 05 2027"), {}),
    "cboe, with an offset": ('X,Last: 100.25\n"Date: 15 January 2027, 22:00 GMT+1",Bid: 99\n' + CBOE.format("Fri Mar 05 2027"), {}),
    "yfinance": ("contractSymbol,lastTradeDate,strike,lastPrice,bid,ask\nX1Z270305C00102500,2027-01-08 14:36:26+00:00,102.5,9,1.5,1.7\nX1Z270305P00102500,,102.5,9,3.5,3.8\n", NEITHER),
    "yahoo, unix times": ("type,strike,expiration,bid,ask\ncall,102.5,1804204800,1.5,1.7\nput,102.5,1804204800000,3.5,3.8\n", NEITHER),
    "optionmetrics": ("date,exdate,cp_flag,strike_price,best_bid,best_offer\n20270115,05MAR2027,C,102500,1.5,1.7\n20270115,20270305,P,102500,3.5,3.8\n", SPOT),
    "optionmetrics, symbols alone": ("date,symbol,best_bid,best_offer\n2027-01-15,XYZ 270305C102500,1.5,1.7\n2027-01-15,XYZ 270305P102500,3.5,3.8\n", SPOT),
    "wrds, in dollars": ("ticker,date,exdate,cp_flag,strike_price,best_bid,best_offer,underlying_close\nXYZ,1/15/27,3/5/27,C,102.5,1.5,1.7,100.25\nXYZ,1/15/27,3/5/27,P,102.5,3.5,3.8,100.25\n", {}),
    "alpha vantage": ("contractID,symbol,mark,bid,ask,date\nXYZ270305C00102500,XYZ,9,1.5,1.7,2027-01-15\nXYZ270305P00102500,XYZ,9,3.5,3.8,2027-01-15\n", SPOT),
    "barchart": ('Strike,Bid,Mid,Ask,Type,Time\n102.50,1.5,9,1.7,Call,N/A\n102.50,3.5,9,3.8,Put,01/04/27\n"Downloaded as of 01-18-2027"\n', NEITHER | {"expiry": "2027-03-05"}),
    "barchart symbols": ("Symbol,Bid,Ask\nXYZ|20270305|102.50C,1.5,1.7\nXYZ|20270305|102.50WP,3.5,3.8\n", NEITHER),
    "thinkorswim": ("Stock quote and option quote for XYZ on 1/15/27 16:00:00\n\nUNDERLYING\nLAST,BID,ASK\n100.25,1,2\n\n8 JAN 27  (0)  100\n" + TOS_HEADER + "\n5 MAR 27  (49)  100\n" + TOS_HEADER + ",,9,1.5,Q,1.7,Q,5 MAR 27,102.5,3.5,J,3.8,N,<empty>,,\n", {}),
    "blocks that give the terms": ("5 Mar 2027\nCalls\nStrike,Bid,Ask\n102.5,1.5,1.7\nPuts\nStrike,Bid,Ask\n102.5,3.5,3.8\n", NEITHER),
    "nse, mirrored": ('CALLS,,PUTS\n,OI,BID QTY,BID,ASK,STRIKE,BID QTY,BID,ASK,OI,\n,"2,12,240",-,1.5,1.7,102.50,25,3.5,3.8,-,\n', NEITHER | {"expiry": "2027-03-05"}),
    "optionsdx": ("[QUOTE_READTIME], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]\n 2027-01-15 16:00, 100.25, 2027-03-05, 1.5, 1.7, 102.5, 3.5, 3.8\n", {}),
    "sides by name": ("Strike,Expiry,Put Bid,Put Ask,callBid,callAsk\n102.5,46451,3.5,3.8,1.5,1.7\n", NEITHER),
    "sides through pandas": ("Bid,Ask,Strike,Bid.1,Ask.1,DTE\n1.5,1.7,102.5,3.5,3.8,49\n", NEITHER),
    "datashop": ("quote_date,expiration,strike,option_type,bid_1600,ask_1600,underlying_bid_1600,underlying_ask_1600,bid_eod,ask_eod\n2027-01-15,2027-03-05,102.5,C,1.5,1.7,100,100.5,8,9\n2027-01-15,2027-03-05,102.5,P,3.5,3.8,100,100.5,8,9\n", {}),
    "continental": ("Type;Strike Price;Expiry;Bid;Ask\ncall;102,5;2027-03-05;1,5;1,7\nput;102,5;5 March 2027;3,5;3,8\n", NEITHER),
    "own names": ("art,basis,ende,geld,brief\n" + PLAIN.split("\n", 1)[1], NEITHER | {"columns": {"right": "art", "strike": "Basis", "expiry": "ende", "bid": "geld", "ask": "brief"}}),
    "a second table, in another order": (PLAIN.replace("put,102.5", "strike,right,expiry,bid,ask\n102.5,put"), NEITHER),
    "short forms of words": ("StrkPx,Opt Typ,ExpDt,top_bid_px,top_ask_px\n102.5,C,2027-03-05,1.5,1.7\n102.5,P,2027-03-05,3.5,3.8\n", NEITHER),
    "symbols under any header": ("x,bid,ask\nXYZ 5 MAR 27 102.5 CALL,1.5,1.7\nXYZ Mar 5 '27 $102.50 Put,3.5,3.8\n", NEITHER),
    "columns in json": (json.dumps({"s": "ok", "side": ["call", "put"], "strike": [102.5] * 2, "dte": [49] * 2, "bid": [1.5, 3.5], "ask": [1.7, 3.8]}), NEITHER),
    "pandas' split json": (json.dumps({"columns": ["symbol", "bid", "ask"], "data": [[f"XYZ270305{x}102.5", bid, ask] for x, _, bid, ask in LEGS]}), NEITHER),
    "symbols as keys": (json.dumps({"snapshots": {f"XYZ270305{x}00102500": {"latestQuote": {"ap": ask, "bp": bid, "t": "2027-01-15T20:00Z"}} for x, _, bid, ask in LEGS}}), NEITHER),
    "sides by one letter": ("stkPx,expirDate,strike,cBidPx,cAskPx,pBidPx,pAskPx,trade_date\n100.25,3/5/2027,102.5,1.5,1.7,3.5,3.8,1/15/2027\n", {}),
    "sides beside their strike": (json.dumps({"data": [{"expiry": "2027-03-05", "strike_price": 102.5} | {f"{name.lower()}_options": {"market_data": {"bid_price": bid, "ask_price": ask}} for _, name, bid, ask in LEGS}]}), NEITHER),
    "gzip": (gzip.compress(PLAIN.encode(), mtime=0), NEITHER),
    "zip": (zipped(chain=PLAIN), NEITHER),
    "zip of several": (zipped(chain=PLAIN, notes="none"), NEITHER | {"sheet": "chain"}),
    "schwab": (json.dumps({"symbol": "XYZ", "underlyingPrice": 100.25} | {f"{name}ExpDateMap": {"2027-03-05:49": {"102.5": [{"putCall": name, "symbol": f"XYZ_030527{x}102.5", "bid": bid, "ask": ask, "tradeDate": None, "quoteTimeInLong": 1800046800000, "expirationDate": 1804280400000}]}} for x, name, bid, ask in LEGS}), {}),
    "yahoo json": (json.dumps({"result": [{"quote": {"symbol": "XYZ", "bid": 99, "ask": 101, "regularMarketPrice": 100.25}, "options": [{"expirationDate": 1804204800} | {f"{name.lower()}s": [{"strike": 102.5, "bid": bid, "ask": ask}] for _, name, bid, ask in LEGS}]}]}), DATE),
    "polygon": (json.dumps({"status": "OK", "results": [{"details": {"ticker": f"O:XYZ270305{x}00102500", "strike_price": 102.5}, "last_quote": {"bid": bid, "ask": ask}, "underlying_asset": {"price": 100.25, "ticker": "XYZ"}} for x, _, bid, ask in LEGS]}), DATE),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def rows(content, **options):
        path = tmp_path / "chain"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        chain = Chain(path, ChainTerms(**{"rate": 0.03} | options), Pricer(), fits_yield=True)
        rows.pages = list(chain.pages())
        return Listing.joined([page.rows for page in rows.pages])

    return rows


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, read):
    rows = read(LAYOUTS[layout][0], **LAYOUTS[layout][1])
    found = rows.sign, rows.strike, rows.years * 365, rows.bid, rows.ask, rows.spot
    expected = [[1, 102.5, 49, 1.5, 1.7, 100.25], [-1, 102.5, 49, 3.5, 3.8, 100.25]]
    np.testing.assert_allclose(np.transpose(found), expected)
    assert rows.status.tolist() == rows.message.tolist() == ["", ""]


def test_each_side_keeps_its_own_columns_and_puts_may_come_first(read):
    read(LAYOUTS["cboe, current"][0])
    assert read.pages[0].vendors["Volume"] == ["9", "7"]
    rows = read(
        "Ask,Bid,Strike,Bid,Ask\n1,1,90,11,11\n4,4,100,4,4\n11,11,110,1,1\n", expiry=0.5, spot=100
    )
    assert rows.bid[rows.sign == 1].tolist() == [11, 4, 1]


def test_strikes_are_scaled_only_if_the_data_agree(read):
    text = "cp_flag,strike_price,expiry,best_bid,best_offer\nP,3000,0.01,0.05,0.1\nP,3500,0.01,0.1,0.2\n"
    assert read(text, spot=4000).strike.tolist() == [3000, 3500]
    assert read(text, spot=4).strike.tolist() == [3, 3.5]


@pytest.mark.parametrize(
    ("symbol", "options", "underlying", "american", "hours"),
    [
        ("SPY270115C00100000", {}, "SPY", 1, 28),
        ("SPX270115C00100000", {}, "SPX", 0, 21.5),
        ("SPXW270115C00100000", {}, "SPX", 0, 28),
        ("SPXW270114C00100000", {}, "SPX", 0, 4),
        ("NDX270115C00100000", {"exercise": "american"}, "NDX", 1, 21.5),
        ("RUT270115C00100000", {"expiry_time": "16:15"}, "RUT", 0, 28.25),
        ("XYZ1270115C00100000", {}, "XYZ1", 1, 28),
        ("SPX140419C00100000", {"as_of": "2014-04-16"}, "SPX", 0, 17.5),  # before Good Friday
        ("IBM140322C00100000", {"as_of": "2014-03-20"}, "IBM", 1, 24),
        ("BTC-15JAN27-100-C", {"as_of": "2027-01-15T00:00Z"}, "BTC", 0, 8),
    ],
)
def test_a_root_gives_the_style_and_the_time_of_expiry(
    symbol, options, underlying, american, hours, read
):
    rows = read(
        f"symbol,price\n{symbol},9\n", **{"spot": 100, "as_of": "2027-01-14T12:00"} | options
    )
    assert (rows.underlying[0], rows.american[0]) == (underlying, american)
    assert rows.years[0] * 365 * 24 == pytest.approx(hours)


def test_coin_prices_are_on_the_forward_and_futures_are_no_fault(read):
    header = "instrument_name,timestamp,underlying_price,best_bid_price,best_ask_price\n"
    rows = read(header + "BTC-15JAN28-50000-C,1800000000000,40000,0.1,0.2\nBTC-PERPETUAL,0,1,2,3\n")
    assert rows.bid[0] == pytest.approx(4000 * np.exp(-0.03 * rows.years[0]))
    assert rows.div_yield[0] == 0.03 and rows.status.tolist() == ["", "not_an_option"]
    assert read(header + "BTC-15JAN28-50000-C,1800000000000,40000,4000,4100\n").bid[0] == 4000
    rows = read(
        "TradDt,TckrSymb,XpryDt,StrkPric,OptnTp,FinInstrmNm,UndrlygPric,SttlmPric\n"
        "2027-01-15,ABC,2027-01-28,,,ABC27JANFUT,100,101\n"
        "2027-01-15,ABC,2027-01-28,100,PE,ABC27JAN100PE,100,2\n"
    )
    assert rows.status.tolist() == ["not_an_option", ""] and (rows.sign[1], rows.american[1]) == (
        -1,
        0,
    )


MANY = (
    "ticker,date,right,strike,expiry,price,close\n"
    "AAA,2027-01-14,call,100,2027-01-22,2,101\n"
    "AAA,2027-01-15,call,100,2027-01-22,2,102\n"
    "BBB,2027-01-15,call,50,2027-01-22,1,51\n"
    "BBB,someday,call,50,2027-01-22,1,51\n"
)


def test_each_row_has_its_own_underlying_date_and_spot(read):
    rows = read(MANY, columns={"spot": "close"})
    assert rows.spot[:3].tolist() == [101, 102, 51] and (rows.years[:3] * 365).round(
        9
    ).tolist() == [8, 7, 7]
    assert rows.status[3] == "invalid" and "date is 'someday'" in rows.message[3]
    rows = read(MANY, as_of="2027-01-15", spot={"AAA": 7})
    assert rows.row.tolist() == [3, 4, 5] and rows.status.tolist() == ["", "no_spot", "invalid"]
    assert read(MANY, as_of="2027-01-15", spot=7, underlying="bbb").spot[0] == 7
    rows = read("symbol,price\nXYZ271217C00255000,14\nXYZ1271217C00255000,2\n", **NEITHER)
    assert rows.status.tolist() == ["", "no_spot"] and "--spot XYZ1=" in rows.message[1]


def test_as_of_never_retimes_the_snapshots_of_a_day(read):
    text = "date,right,strike,expiry,price,spot\n" + "".join(
        f"2027-01-15 {hour}:00,call,100,2027-01-15,1,100\n" for hour in (10, 15)
    )
    assert (read(text, **DATE).years * 365 * 24).round(9).tolist() == [6, 1]
    assert read(text, as_of="2027-01-15T15:00").row.tolist() == [3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (MANY, {"spot": 100, "as_of": "2027-01-15"}, "--spot AAA=PRICE and so on"),
        (MANY, {"spot": "AAA=100"}, "--spot is for one day"),
        (MANY, {"as_of": "2027-01-13"}, "2027-01-14, 2027-01-15: give one"),
        (MANY, {}, "give --spot, --column spot=HEADER"),
        (MANY, {"columns": {"spot": "last"}}, "no column 'last'.* It has ticker, date"),
        (PLAIN, SPOT, "give --as-of"),
        (PLAIN, NEITHER | {"rate": None}, "give --rate"),
        (PLAIN, NEITHER | {"rat": 0}, "rat is no option"),
        (PLAIN.replace("expiry", "ende"), NEITHER, "give --column expiry=ende; --expiry DATE.* It has right, strike, ende"),
        (PLAIN.replace("ask", "brief"), NEITHER, "--column ask=HEADER"),
        (LAYOUTS["own names"][0], NEITHER, "give --column strike=basis --column expiry=ende --column bid=geld --column ask=brief"),
        ("Strike,Bid,Ask,Bid,Ask\n100,1,2,3,4\n", NEITHER, "put the strike between"),
        (zipped(one=PLAIN, two=PLAIN), NEITHER, "name one with --sheet"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], NEITHER, "cannot be unpacked"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else type(value).__name__,
)  # fmt: skip
def test_a_refusal_gives_the_flag_that_would_help(content, options, message, read):
    with pytest.raises(jt.InputError, match=message):
        read(content, **options)


SEEDS = [(x if isinstance(x, bytes) else x.encode(), options) for x, options in LAYOUTS.values()]
SCRAPS = st.sampled_from(
    [b'"', b",", b"\n", b"[", b"{", b"0", b"1e999", b"null", b"-", b"%", b"99"]
)


@pytest.mark.slow
@settings(
    max_examples=600, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 9), SCRAPS), max_size=3),
)
def test_any_damage_gives_rows_or_a_clean_error(read, seed, edits):
    content, options = seed
    for start, length, scrap in edits:
        content = content[:start] + scrap + content[start + length :]
    try:
        rows = read(content, **options)
    except jt.InputError as error:
        assert str(error)
    else:
        sound = rows.take(rows.status.among(""))
        assert np.isfinite([sound.sign, sound.strike, sound.years, sound.spot]).all()
