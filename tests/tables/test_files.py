"""Books and chains as people save them. Most of these stop short of pricing, so they are quick."""

# ruff: noqa: E501

import csv
import io
import json
import signal
import subprocess
import sys
from datetime import date, datetime
from pathlib import Path

import jax
import numpy as np
import openpyxl
import oracles
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxtree.core.checks import InputError
from jaxtree.io.chains import read_chain
from jaxtree.io.output import Format, Output
from jaxtree.io.tables import ReadOptions
from jaxtree.tables.book import open_book
from jaxtree.tables.chain import ChainFlags, load
from jaxtree.tables.trades import groups

TODAY = date(2027, 1, 15)
CLEAN = (
    "id,right,spot,strike,expiry,rate,vol\n"
    "Société Générale,put,1250.5,1300,2027-07-15,0.05,0.25\n"
    "b,call,100,95.5,2028-01-04,-0.005,0.3\n"
)
RECORDS = list(csv.DictReader(io.StringIO(CLEAN)))
EXPECTED = [[-1, 1250.5, 1300, 181 / 365, 0.05, 0.25], [1, 100, 95.5, 354 / 365, -0.005, 0.3]]


def read(tmp_path, content, **options):
    """Each good row's terms, the failures and warnings by row, and the book."""
    path = tmp_path / "book"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    book, found, messages = open_book(path, ReadOptions(**options), {}, None, TODAY), {}, {}
    for chunk, values, outcome in book.parsed():
        for rows, (terms, market, *_) in groups(values, {}, len(chunk.numbers), outcome):
            if hasattr(terms, "right") and hasattr(market, "spot"):
                columns = (
                    terms.right,
                    market.spot,
                    terms.strike,
                    terms.expiry,
                    market.rate,
                    market.vol,
                )
                table = np.transpose(np.broadcast_arrays(*columns))
                found |= dict(zip(rows.tolist(), table.tolist(), strict=True))
        messages |= {row: f"warning: {text}" for row, text in outcome.warned.items()}
        messages |= {row: text for row, (_, text) in outcome.failed.items()}
    return [found[row] for row in sorted(found)], messages, book


def workbook():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["Desk report"], [], list(RECORDS[0])):
        book.active.append(row)
    book.active.append(["a", "P", 1250.5, 1300, datetime(2027, 7, 15), 0.05, 0.25])
    book.active.append(["b", "C", 100, 95.5, date(2028, 1, 4), -0.005, "30%"])
    book.save(stream)
    return stream.getvalue()


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n"
    + CLEAN.replace(",", ";").replace(".", ",").replace("1300", "1.300"),
    "titles and blanks": "Book, as of today\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "aliases": CLEAN.replace(
        "right,spot,strike,expiry,rate,vol", "TYPE,Spot ($),Strike Price,maturity,r,sigma"
    ),
    "letters": CLEAN.replace(",put", ",P").replace(",call", ",c"),
    "money and percent": CLEAN.replace("1250.5", '"$1,250.50"')
    .replace("0.25", "25%")
    .replace("-0.005", "−0.5 %"),
    "percent header": CLEAN.replace("vol", "Vol (%)")
    .replace("0.25", "25")
    .replace("0.3\n", "30\n"),
    "day first": CLEAN.replace("2027-07-15", "15/07/2027").replace("2028-01-04", "04/01/2028"),
    "month first": CLEAN.replace("2027-07-15", "7/15/27").replace("2028-01-04", "1/4/28"),
    "named months": CLEAN.replace("2027-07-15", "15-Jul-2027").replace(
        "2028-01-04", '"Jan 4, 2028"'
    ),
    "compact dates": CLEAN.replace("2027-07-15", "20270715").replace(
        "2028-01-04", "2028/01/04 00:00"
    ),
    "json": json.dumps(RECORDS, indent=1),
    "wrapped json": json.dumps({"trades": RECORDS}, indent=1),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_variant_reads_as_the_clean_file(name, tmp_path):
    assert read(tmp_path, VARIANTS[name])[:2] == (EXPECTED, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2027-07-15", "07/08/2027", "2027-08-07 or 2027-07-08: give --day-first or --month-first"),
        ("2027-07-15", "July 2027", "give years from today, or a date"),
        ("0.25", "25", "vol is 25: if it is a percentage write 25% or 0.25"),
        ("0.05", "5", "rate is 5"),
        ("2027-07-15", "30", "warning: expiry is 30: that is years"),
        ("1250.5", "1,250.5", "beyond the header"),
        ("1250.5", "12%", "spot is '12%': give a finite number"),
    ],
)
def test_a_doubtful_cell_is_named_and_spoils_no_other_row(old, new, message, tmp_path):
    found, messages, _ = read(tmp_path, CLEAN.replace(old, new))
    assert list(messages) == [0] and message in messages[0] and found[-1] == EXPECTED[1]


def test_a_flag_settles_what_the_file_does_not(tmp_path):
    text = "right;spot;strike;expiry;rate;vol\nput;1.250;1300;07/08/2027;5%;25%\n"
    assert "1.25 or 1250: give --decimal" in read(tmp_path, text, day_first=True)[1][0]
    assert read(tmp_path, text, decimal=",", day_first=False)[0] == [
        [-1, 1250, 1300, 174 / 365, 0.05, 0.25]
    ]


def test_misspelt_and_ignored_fields_warn(tmp_path):
    text = CLEAN.replace("vol\n", "vol,div_yeild,lower\n").replace("0.25\n", "0.25,0.02,90\n")
    _, messages, book = read(tmp_path, text)
    assert book.warnings == ["the column 'div_yeild' is not used: did you mean div_yield?"]
    assert "lower is ignored by this vanilla" in messages[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "no header"),
        (CLEAN.replace("rate", "Strike"), "could each be strike"),
        (CLEAN.replace("Soc", '"Soc'), "row 2: a quotation mark is never closed"),
        (CLEAN + "x" * 1_000_001, "limit of 1,000,000 characters"),
        ("[" * 100_000, "limit of 32"),
        ('[{"strike": 1, "strike": 2}]', "'strike' appears twice"),
        (b"PK\3\4 broken", "not a readable xlsx"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unusable_file_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_lists_of_sixty_lengths_make_few_shapes(tmp_path):
    terms = {
        "product": "asian",
        "right": "call",
        "spot": 100,
        "strike": 100,
        "expiry": 1,
        "rate": 0,
        "vol": 0.2,
    }
    lists = [np.arange(1, n + 1) / n for n in range(1, 61)]
    trades = [
        terms | {"fixings": a.tolist(), "dividends": [[t, 0.1] for t in b]}
        for a in lists
        for b in lists
    ]
    book = read(tmp_path, json.dumps(trades))[2]
    book = open_book(Path(book.table.name), ReadOptions(), {}, None, None)
    ((chunk, values, outcome),) = book.parsed()
    shapes = [
        str(jax.tree.map(np.shape, trade))
        for _, trade in groups(values, {}, len(chunk.numbers), outcome)
    ]
    assert len(shapes) <= 9 and not outcome.failed


SEEDS = [text if isinstance(text, bytes) else text.encode() for text in VARIANTS.values()]
SCRAPS = st.sampled_from(
    [b'"', b",", b"\n", b"[", b"]", b"{", b"\0", b"1e999", b"null", b"-", b"%", b"99"]
)


@settings(
    max_examples=400, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(SEEDS),
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 9), SCRAPS | st.binary(max_size=4)),
        max_size=4,
    ),
)
def test_any_bytes_give_rows_or_a_clean_error(tmp_path, seed, edits):
    for start, length, scrap in edits:
        seed = seed[:start] + scrap + seed[start + length :]
    for reader in (
        lambda: read(tmp_path, seed),
        lambda: read_chain([tmp_path / "book"], ReadOptions()),
    ):
        try:
            assert reader() is not None
        except InputError as error:
            assert "book" in str(error)


def test_text_stays_text(capsys):
    cells = ["=1+2", "@cmd", "-0.5", "+A1", "\x1b[2J"]
    Output(None, Format.csv).write(["id"], [[cells]])
    assert capsys.readouterr().out.split("\n")[1:5] == ["'=1+2", "'@cmd", "-0.5", "'+A1"]
    Output(None, Format.table).write(["id"], [[cells]])
    assert capsys.readouterr().out.split()[-1] == "\\x1b[2J"


def test_a_failed_write_keeps_the_old_file_and_an_input_is_never_replaced(tmp_path):
    def full_disk():
        yield [[1.0]]
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(InputError, match="No space left"):
        Output(path, None).write(["x"], full_disk())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    (tmp_path / "link.csv").symlink_to(path)
    with pytest.raises(InputError, match="also an input"):
        Output(tmp_path / "link.csv", None).protect([path])


def test_standard_input_a_closed_pipe_and_an_interrupt(tmp_path, environment, optimised):
    text = "right,spot,strike,expiry,rate,vol\n" + "put,100,100,1,0.05,0.2\n" * 40_000
    (tmp_path / "book.csv").write_text(text)
    # A shell that runs the tests in the background has them ignore Ctrl-C.
    program = "import signal as s; s.signal(2, s.default_int_handler); import jaxtree.__main__"
    line = [sys.executable, "-c", program, "price", "--lattice", "crr"]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "cwd": tmp_path,
        "env": environment | optimised,
    }
    with (
        open(tmp_path / "book.csv") as book,
        subprocess.Popen([*line, "-"], stdin=book, **options) as piped,
    ):
        assert "price" in piped.stdout.readline()
        piped.stdout.close()
        assert all("trades priced" in line for line in piped.stderr)
    with subprocess.Popen(
        [*line, "book.csv", "--steps", "9000", "-o", "out.csv"], **options
    ) as slow:
        assert "trades priced" in slow.stderr.readline()
        slow.send_signal(signal.SIGINT)
        assert "Traceback" not in slow.stderr.read()
    assert slow.returncode and [path.name for path in tmp_path.iterdir()] == ["book.csv"]


def test_a_chain_flows_to_a_surface_and_on_to_an_exotic(command, tmp_path, capsys):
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
    load([tmp_path / "chain.csv"], ReadOptions(), ChainFlags("3%", "101", TODAY, "0", [], "e"))
    assert "parity implies 100.00" in capsys.readouterr().err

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


CBOE = (
    "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest,Strike,"
    "Puts,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest\n"
    "{},XYZ270305C00102500,0,0,1.5,1.7,9,0,0,0,9,102.50,XYZ270305P00102500,0,0,3.5,3.8,9,0,0,0,9\n"
)
LAYOUTS = {
    "cboe, 2019": "XYZ (Xyz Inc.),100.25,-1.2\nJan 15 2027 @ 10:55 ET,Bid,99,Ask,101\n" + CBOE.format("03/05/2027"),
    "cboe, current": '\n"Xyz, Inc.",Last: 100.25,Change: 1.2\n"Date: January 15, 2027 at 7:23 PM EST",Bid: 99\n' + CBOE.format("Fri Mar 05 2027"),
    "yfinance": "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask\nX1Z270305C00102500,2027-01-08 14:36:26+00:00,102.5,9,1.5,1.7\nX1Z270305P00102500,,102.5,9,3.5,3.8\n",
    "optionmetrics": "date,exdate,cp_flag,strike_price,best_bid,best_offer\n20270115,05MAR2027,C,102500,1.5,1.7\n20270115,20270305,P,102500,3.5,3.8\n",
    "plain": "Type;Strike Price;Expiry;Bid;Ask\ncall;102,5;2027-03-05;1,5;1,7\nput;102,5;5 March 2027;3,5;3,8\n",
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_chain_layouts(layout, tmp_path):
    (tmp_path / "chain").write_text(LAYOUTS[layout])
    chain, expiry = read_chain([tmp_path / "chain"], ReadOptions()), date(2027, 3, 5)
    assert [quote[2:7] for quote in chain.quotes] == [
        ("call", 102.5, expiry, 1.5, 1.7),
        ("put", 102.5, expiry, 3.5, 3.8),
    ]
    assert not any(quote.fault for quote in chain.quotes)
    if layout.startswith("cboe"):
        assert (chain.spots, chain.stamps) == ({100.25}, {TODAY})
