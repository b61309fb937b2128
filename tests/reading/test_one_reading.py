"""One contract, however it is spelled, is the same to `price`, `chain` and `risk`."""

from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import oracles
import pytest

import jaxtree as jt
from experiments import peers
from jaxtree.io.tables import ReadOptions, read_tables
from jaxtree.measures.greeks import GREEKS
from jaxtree.reading import symbols
from jaxtree.reading.columns import ColumnFinder
from jaxtree.reading.fields import FIELDS, WORDS
from jaxtree.reading.headers import listed_headers
from jaxtree.reading.rules import BOOK, CHAIN, POSITIONS
from jaxtree.reading.venues import VENUE_OF_INDEX

RATE = 0.04
THREE_HOURS = float(oracles.black_scholes(1, 6000, 6000, 3 / 8760, RATE, 0.12))
NEW_YORK, MUMBAI = "America/New_York", "Asia/Kolkata"


class Listed(NamedTuple):
    root: str
    venue: str
    exercise: str
    expires: time
    zone: str
    spot: float


LISTED = [
    Listed("ABC", "US", "american", time(16), NEW_YORK, 50),
    Listed("SPX", "US", "european", time(9, 30), NEW_YORK, 6000),
    Listed("SPXW", "US", "european", time(16), NEW_YORK, 6000),
    Listed("CBTX", "US", "european", time(9, 30), NEW_YORK, 2000),
    Listed("4SPX", "US", "european", time(16), NEW_YORK, 6000),
    Listed("2SPY", "US", "european", time(16), NEW_YORK, 600),
    Listed("BTC", "crypto", "european", time(8), "UTC", 90_000),
    Listed("NIFTY", "NSE", "european", time(15, 30), MUMBAI, 24_000),
    Listed("ODAX", "Eurex", "european", time(13), "Europe/Berlin", 24_000),
    Listed("/CLM7", "CME", "american", time(16), NEW_YORK, 60),
]

# Each venue's monthly expiries, none of which is a holiday.
EXPIRIES = {"NSE": [date(2027, 2, 23), date(2027, 3, 30), date(2027, 4, 27)]}
THIRD_FRIDAYS = [date(2027, 2, 19), date(2027, 3, 19), date(2027, 4, 16)]


def spellings(venue, root, day, right, strike):
    letter, month = right[0].upper(), f"{day:%b}".upper()
    opra = "ABCDEFGHIJKLMNOPQRSTUVWX"[day.month - 1 + 12 * (right == "put")]
    dates = "%m/%d/%Y", "%Y-%m-%d", "%y%m%d", "%d%b%y", "%b %d '%y"
    by_venue = {
        "US": [
            f"{root:6}{day:%y%m%d}{letter}{strike * 1000:08d}",
            f"O:{root}{day:%y%m%d}{letter}{strike * 1000:08d}",
            f"{root}_{day:%m%d%y}{letter}{strike}",
            f".{root}{day:%y%m%d}{letter}{strike}",
            f"{root}{day:%d%b%y}{letter}{strike}.00",
            f"{root}|{day:%Y%m%d}|{strike}.00{letter}",
            f"{root}#{opra}{day:%d%y}B{strike * 100:06d}",
            f"{right} {root} {strike}.00 EXP {day:%m-%d-%y}",
            f"{root} US {day:%m/%d/%y} {letter}{strike} Equity",
            *(f"{root} {day:{form}} ${strike} {right.title()}" for form in dates),
            *(f"{root} {day:{form}} {letter}{strike}" for form in dates),
        ],
        "crypto": [
            f"{root}-{day.day}{month}{day:%y}-{strike}-{letter}",
            f"{root}-{day.day}{month}{day:%y}-{strike}-{letter}-USDT",
            f"{root}-USD-{day:%y%m%d}-{strike}-{letter}",
            f"{root}-USD_UM-{day:%y%m%d}-{strike}-{letter}",
        ],
        "NSE": [
            f"{root}{day:%y}{month}{strike}{letter}E",
            f"{root}{day:%y}{day.month}{day:%d}{strike}{letter}E",
            f"OPTIDX{root}{day:%d-%m-%Y}{letter}E{strike}.00",
        ],
        "Eurex": [f"{letter} {root} {day:%Y%m%d} {strike} M"],
        "CME": [f".{root} LOM7  {day:%y%m%d}{letter}{strike}", f"LOM7 {letter}{strike}00"],
    }
    return by_venue[venue]


def test_the_spellings_have_every_form_of_symbol():
    def first_form(text):
        text = " ".join(text.upper().split())
        return next(form for pattern, form in symbols._compiled() if pattern.fullmatch(text))

    texts = [spellings(x.venue, x.root, date(2027, 3, 19), "put", 55) for x in LISTED]
    assert {first_form(text) for each in texts for text in each} == set(symbols.FORMS)


def chain_both_ways(rows, **options):
    """On the lattice alone, as books are. Black's formula may differ by the lattice's own error."""
    quick = jt.chain_vols(rows, **options)
    with jt.configure(shortcuts=False):
        general = jt.chain_vols(rows, **options)
    assert quick["status"] == general["status"]
    np.testing.assert_allclose(quick["implied_vol"], general["implied_vol"], atol=1e-5, rtol=0)
    for name in GREEKS:
        np.testing.assert_allclose(quick[name], general[name], rtol=1e-3)
    return general


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(LISTED)))
def test_the_three_commands_agree_with_each_other_and_with_the_true_vol(seed):
    random, listed = np.random.default_rng(seed), LISTED[seed % len(LISTED)]
    day = random.choice(EXPIRIES.get(listed.venue, THIRD_FRIDAYS))
    right, vol = str(random.choice(["call", "put"])), random.uniform(0.2, 0.5)
    strike = round(listed.spot * random.uniform(0.97, 1.03))
    now = datetime(2027, 1, 4, 9, tzinfo=UTC) + timedelta(minutes=int(random.integers(9000)))
    years = (datetime.combine(day, listed.expires, ZoneInfo(listed.zone)) - now) / timedelta(365)
    sign, carry = (1 if right == "call" else -1), RATE * (listed.venue == "CME")
    if listed.exercise == "american":  # QuantLib counts whole days, so the life is made one year
        scaled = RATE * years, vol * np.sqrt(years), carry * years
        mark = peers.high_precision(sign, listed.spot, strike, 1, *scaled)
    else:
        mark = float(oracles.black_scholes(sign, listed.spot, strike, years, RATE, vol))

    terms = {"right": right, "strike": strike, "expiry": day}
    rows = [{"symbol": text} for text in spellings(listed.venue, listed.root, day, right, strike)]
    rows = [row | terms if row["symbol"].startswith("LOM7") else row for row in rows]
    dated = rows[listed.venue == "NSE"]  # whose first spelling has only a month
    rows.append(dated | terms | {"expiry": day + timedelta(1)})
    if listed.venue == "US":
        rows.append(terms | {"root": listed.root})
    if listed.root in VENUE_OF_INDEX:
        rows.append(terms | {"underlying": listed.root})
    if listed.venue == "NSE":
        rows.append(terms | {"right": f"{right[0]}E".upper()})
    rows = [{"mark": mark, "quantity": 1, "multiplier": 1, "underlying": "X"} | row for row in rows]

    market = {"spot": {row["underlying"]: listed.spot for row in rows}, "rate": RATE, "as_of": now}
    chain = chain_both_ways(rows, **market)
    with jt.configure(shortcuts=False):
        book = jt.price_book(rows, implied=True, greeks=True, **market)
        held = jt.risk(rows, by="position", **market)
    assert set(chain["exercise"]) == {listed.exercise}
    np.testing.assert_allclose(chain["years"], years, rtol=1e-12)
    for found in (chain, book, held):
        assert found["status"] == ["ok"] * len(rows)
        np.testing.assert_allclose(found["implied_vol"], vol, atol=3e-5)
        for name in ("implied_vol", *GREEKS):
            np.testing.assert_allclose(found[name], chain[name][0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "options", "vol"),
    [
        ({"symbol": "AAPL 270319P100000", "mark": 4.14004}, {"spot": 100, "rate": 0.04}, 0.25),
        (
            {"symbol": "BTC-26MAR27-110000-C", "mark": 0.0563},
            {"spot": 100_000, "rate": 0, "as_of": "2027-01-04T12:00Z"},
            0.5003,
        ),
        (
            {"symbol": "BTC-26MAR27-110000-C", "mark": 0.0563, "underlying_price": 100_000},
            {"rate": 0.05, "as_of": "2027-01-04T12:00Z"},  # the coin and its forward cancel it
            0.5003,
        ),
        ({"symbol": "VIX270317P00015000", "mark": 1.11, "forward": 18, "spot": 15}, {}, 0.8004),
        (
            {"type": "call", "strike": 118, "mark": "2-33", "expiry": "81d", "sectype": "FOP"},
            {"spot": "118-16", "exercise": "american"},
            0.1024,
        ),
        (
            {"symbol": "ABC270311C00600000", "mark": 1.1354},
            {"spot": 600, "as_of": "2027-03-10", "dividends": ["1804723200:1.8"]},
            0.15,
        ),
        (
            {"symbol": "ABC270312C00600000", "mark": 3.5421},
            {"spot": {"ABC": 600}, "as_of": "2027-03-08", "dividends": ["ABC=2027-03-12:1.8"]},
            0.15,
        ),
        (
            {"symbol": "SPXW261127C06000000", "mark": THREE_HOURS},
            {"spot": 6000, "as_of": "2026-11-27T10:00"},
            0.12,
        ),
    ],
    ids=["1000ths", "coin", "forward", "vix", "64ths", "ex tomorrow", "ex at expiry", "half day"],
)
def test_units_forwards_and_dividends_are_the_same_too(row, options, vol):
    rows = [row | {"quantity": 1, "multiplier": 1}]
    options = {"rate": 0.04, "as_of": "2027-01-04"} | options
    chain = chain_both_ways(rows, **options)
    assert chain["implied_vol"] == pytest.approx([vol], abs=1e-4)
    with jt.configure(shortcuts=False):
        book = jt.price_book(rows, implied=True, greeks=True, **options)
        held = jt.risk(rows, by="position", **options)
    for found in (book, held):
        for name in ("implied_vol", *GREEKS):
            assert found[name] == pytest.approx(chain[name], rel=1e-6)


def test_all_three_ask_for_the_futures_under_a_vix_option():
    rows = [{"symbol": "VIX270317P00015000", "mark": 1.11, "quantity": 1, "multiplier": 100}]
    options = {"spot": 15, "rate": 0.04, "as_of": "2027-01-04"}
    book = jt.price_book(rows, implied=True, **options)
    for found in (book, jt.chain_vols(rows, **options), jt.risk(rows, **options)):
        assert found["implied_vol"][0] is None and "on their futures" in found["message"][0]


SAMPLE_CELLS = {
    "symbol": "ABC270319C00100000",
    "underlying": "ABC",
    "right": "call",
    "exercise": "american",
    "expiry": "2027-03-19",
    "date": "2027-01-04",
}


@pytest.mark.parametrize("name", sorted(CHAIN.fields & POSITIONS.fields))
def test_every_command_knows_every_header_of_a_field(name):
    field = FIELDS[name]
    headers = {*field.headers.split(), *field.loose.split()} - {"symbol" * (name == "underlying")}
    cell = SAMPLE_CELLS.get(name, "" if field.reader == WORDS else "1.5")
    for rules in (BOOK.also("bid", "ask", "mark"), POSITIONS, CHAIN):
        for header in headers - {"currentprice", "shareprice"}:  # which the strikes settle
            (table,) = read_tables({header: [cell]}, bool, ReadOptions())
            found = ColumnFinder(table, table.sample(), rules, {}, ()).find({header: header})
            assert name in found, (header, rules.of_vendor)


def test_a_header_names_one_field_unless_its_cells_can_tell():
    for rules in (POSITIONS, CHAIN):
        shared = {header for header, fields in listed_headers(rules).items() if len(fields) > 1}
        shared -= {"currentprice", "shareprice"}
        assert shared == {"symbol", "ticker", "underlying", "stock", "option"}
