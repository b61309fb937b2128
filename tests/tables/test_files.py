"""Books as people save them. Most of these stop short of pricing, so they are quick."""

import bz2
import csv
import gzip
import io
import json
import re
import shlex
import signal
import subprocess
import sys
import zipfile
from datetime import date, datetime

import jax
import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxtree.core.checks import InputError
from jaxtree.io import unpacking
from jaxtree.io.output import Format, Output
from jaxtree.tables.book import open_book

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
    book, found, messages = open_book(path, as_of=TODAY, **options), {}, {}
    for _, values, outcome in book.parsed():
        for rows, (terms, market, *_) in book.trades(values, outcome):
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


def workbook(change=lambda book: None):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["Desk report"], [], list(RECORDS[0])):
        book.active.append(row)
    book.active.append(["a", "P", 1250.5, 1300, datetime(2027, 7, 15), 0.05, 0.25])
    book.active.append(["b", "C", 100, 95.5, date(2028, 1, 4), -0.005, "30%"])
    change(book)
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
    "json in an envelope": json.dumps({"code": 0, "result": {"list": RECORDS}}),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
    "xlsx": workbook(),
    "bzip2, packed lightly": bz2.compress(CLEAN.encode(), 1),
    "a row of units": CLEAN.replace("vol\n", "vol\n,,$,$,,-,%\n")
    .replace("0.25", "25")
    .replace("0.3\n", "30\n"),
    "a minus behind": CLEAN.replace("-0.005", "0.005-"),
    "in a block of code": f"```csv\n{CLEAN}```\n",
    "json under a comment": f"// exported today\n{json.dumps(RECORDS)}",
    "json by index": json.dumps({x: dict(enumerate(r[x] for r in RECORDS)) for x in RECORDS[0]}),
    "a second table": CLEAN.replace(
        "\nb,call,100,95.5", "\nid,right,strike,spot,expiry,rate,vol\nb,call,95.5,100"
    ),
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
    text = CLEAN.replace("vol\n", "vol,div_yeild,lower,Weight\n").replace(
        "0.25\n", "0.25,0.02,90\n"
    )
    _, messages, book = read(tmp_path, text.replace(",90\n", ",90,\n"))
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


@pytest.mark.slow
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
    book = open_book(book.table.name)
    ((_, values, outcome),) = book.parsed()
    shapes = [str(jax.tree.map(np.shape, trade)) for _, trade in book.trades(values, outcome)]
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
    try:
        assert read(tmp_path, seed) is not None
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


@pytest.mark.slow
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
        assert all("trades priced" in line or "assumed: " in line for line in piped.stderr)
    assert piped.returncode == 141
    with subprocess.Popen(
        [*line, "book.csv", "--steps", "9000", "-o", "out.csv"], **options
    ) as slow:
        assert any("trades priced" in line for line in slow.stderr)
        slow.send_signal(signal.SIGINT)
        assert "Traceback" not in slow.stderr.read()
    assert slow.returncode and [path.name for path in tmp_path.iterdir()] == ["book.csv"]


def test_a_long_cell_pads_no_other_row(capsys):
    Output(None, Format.table).write(["id", "x"], [[["a" * 100_000] + ["b"] * 999, [1.0] * 1000]])
    assert len(capsys.readouterr().out) < 120_000


def test_csv_sends_no_escape_code_to_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    Output(None, Format.csv).write(["id"], [[["\x1b[2J"]]])
    assert capsys.readouterr().out == "id\n\\x1b[2J\n"


@pytest.mark.slow
def test_standard_output_appended_closed_or_in_an_ascii_locale(tmp_path, environment):
    (tmp_path / "book.csv").write_text("id,right,strike\nト,swap,1\n", "utf-8")
    (tmp_path / "log").write_text("before\n")
    price = f"{shlex.quote(sys.executable)} -m jaxtree price book.csv --format csv"
    script = f"{price} -o /dev/stdout >>log; PYTHONIOENCODING=ascii {price} >>log; {price} >&-"
    done = subprocess.run(script, shell=True, cwd=tmp_path, env=environment, capture_output=True)
    before, *rows = (tmp_path / "log").read_text("utf-8").splitlines()
    assert before == "before" and [row[0] for row in rows] == list("iトiト")
    assert done.returncode == 2 and done.stderr.endswith(b"is closed: give --output FILE\n")


def test_a_stray_byte_garbles_no_other_accent(tmp_path):
    (tmp_path / "book").write_bytes(CLEAN.encode().replace(b"\nb,", b"\nb\xe9,"))
    with pytest.warns(UserWarning, match="stray bytes"):
        (chunk,) = open_book(tmp_path / "book").table.chunks()
    assert chunk.columns["id"] == ["Société Générale", "bé"]


def test_a_small_file_may_not_unpack_to_a_vast_one(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_UNPACKED", 1000)
    monkeypatch.setattr(unpacking, "MOST_COMPRESSION", 2)
    for content in (gzip.compress(CLEAN.encode() * 100), workbook()):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read(tmp_path, content)


def edited(content, old, new):
    """A workbook with its XML changed, as programs other than openpyxl write it."""
    source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(old, new, source.read(name)))
    return stream.getvalue()


def test_a_percent_cell_under_a_percent_header_is_divided_once(tmp_path):
    def change(book):
        book.active["F3"], book.active["F4"].number_format = "Rate (%)", "0.0%"
        book.active["F5"], book.active["F5"].number_format = -0.5, '0.0"%"'

    assert read(tmp_path, workbook(change))[:2] == (EXPECTED, {})
    assert "and so 0.25%" in read(tmp_path, CLEAN.replace("vol", "Vol (%)"))[1][0]


def test_formulas_that_are_blank_or_were_never_calculated(tmp_path):
    def change(book):
        book.active["H3"], book.active["H4"] = "div_yield", "=1-1"

    zero = edited(workbook(change), rb"<v ?/>|<v></v>", b"<v>0</v>")
    found, messages, _ = read(tmp_path, zero)
    assert found == EXPECTED[1:] and "never calculated" in messages[0]
    calculated = edited(zero, b'fullCalcOnLoad="1"', b"")
    assert read(tmp_path, calculated)[:2] == (EXPECTED, {})
    blank = edited(calculated, rb'<c r="H4".*?</c>', b'<c r="H4" t="str"><f>T(1)</f><v></v></c>')
    assert read(tmp_path, blank)[:2] == (EXPECTED, {})


def test_remarks_other_sheets_and_date_serials_are_no_trouble(tmp_path):
    def change(book):
        book.active["K4"], book.active["E4"] = "check this", 46583
        book.active["E4"].number_format = "General"
        book.create_sheet("Notes").append(["The strike", "is in dollars"])
        book.copy_worksheet(book.active).sheet_state = "hidden"

    assert read(tmp_path, workbook(change))[:2] == (EXPECTED, {})
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path, workbook(lambda book: book.copy_worksheet(book.active)))
    with pytest.raises(InputError, match="limit of 1,000,000 characters"):
        read(tmp_path, edited(workbook(), b"Desk report", b"x" * 1_000_001))
