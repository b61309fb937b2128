import csv
import io
import json

import numpy as np
import oracles
import pytest

SWEEP = "sweep --right put --spot 100 --expiry 1 --rate 0.05 --vol 0.25"


def rows_of(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


@pytest.mark.slow
def test_sweep_as_a_table_a_file_and_a_plot(command, tmp_path):
    arguments = [*SWEEP.split(), "--strikes", "70:130:61"]
    header, *lines = command(*arguments).stdout.splitlines()
    assert header.split() == ["strike", "price", "delta", "gamma", "vega", "rho", "theta"]
    strikes, prices = np.loadtxt(lines, usecols=(0, 1)).T
    exact = oracles.black_scholes(-1, 100, strikes, 1, 0.05, 0.25)
    np.testing.assert_allclose(prices, exact, atol=1e-5)

    done = command(*arguments, "--output", "out.json", "--plot", "out.png")
    assert (done.returncode, done.stdout) == (0, "")
    saved = json.loads((tmp_path / "out.json").read_text())
    np.testing.assert_allclose([row["price"] for row in saved], exact, atol=1e-5)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_disk_cache_is_used_and_survives_damage(command, tmp_path):
    arguments = [*SWEEP.split(), "--strikes", "105", "--lattice", "crr", "--steps", "4"]
    env = {"JAXTREE_CACHE": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}
    cold, warm = command(*arguments, env=env), command(*arguments, env=env)
    assert "measure_table" in cold.stderr and "measure_table" not in warm.stderr
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert command(*arguments, env=env).stdout == warm.stdout == cold.stdout

    tree = oracles.branches("crr", 4, 100, 105, 1, 0.05, 0.25, 0)
    expected = oracles.full_tree(lambda s: np.maximum(105 - s, 0), 100, *tree, np.exp(-0.0125), 4)
    assert float(cold.stdout.split()[8]) == pytest.approx(expected, abs=1e-6)


def test_a_bad_row_spoils_no_other_and_nothing_is_lost(command, tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,desk,right,strike,expiry,vol,exercise,exercise_times,price\n"
        "a,007,call,90,1,,,,quoted\n"
        "b,x,put,100,1,-0.2,,,\n"
        "c,y,swap,100,1,0.2,,,\n"
        "d,z,put,,1,0.2,,,\n"
        'e,"p, q",put,110,2027-01-01,0.3,bermudan,"[0.5, 1]",\n'
        "f,w,put,nan,1,0.2,,,\n"
    )
    flags = "--spot 100 --rate 0.05 --vol 0.25 --as-of 2026-01-01 --format csv".split()  # noqa: SIM905
    done = command("price", "book.csv", *flags)
    rows = rows_of(done)
    assert done.returncode == 1
    assert [row["status"] for row in rows] == "ok invalid invalid missing ok invalid".split()  # noqa: SIM905
    assert [row["desk"] for row in rows] == ["007", "x", "y", "z", "p, q", "w"]
    assert rows[0]["input_price"] == "quoted" and rows[1]["price"] == ""
    assert rows[1]["message"].startswith("vol is -0.2") and "row 3: vol" in done.stderr
    call = oracles.black_scholes(1, 100, 90, 1, 0.05, 0.25)
    put = oracles.bermudan_by_quadrature(-1, 100, 110, 1, [0.5], 0.05, 0.3)
    assert [float(rows[k]["price"]) for k in (0, 4)] == pytest.approx([call, put], abs=1e-4)


@pytest.mark.slow
def test_json_lines_and_a_lattice_that_fails_on_one_row(command, tmp_path):
    trade = {"right": "call", "spot": 100, "strike": 100, "expiry": 1, "rate": 0.1}
    lines = [trade | {"vol": 0.3, "tag": [1, 2]}, trade | {"vol": 0.021}]
    (tmp_path / "book.jsonl").write_text("\n".join(map(json.dumps, lines)))
    done = command("price", "book.jsonl", "--lattice", "crr", "--steps", 10, "--format", "json")
    good, bad = json.loads(done.stdout)
    assert good["tag"] == [1, 2] and good["status"] == "ok" and "tag" not in bad
    assert bad["price"] is None and "at least 23 steps" in bad["message"]


@pytest.mark.slow
def test_the_command_adds_steps_where_the_default_is_in_doubt(command, tmp_path):
    # So long an American is all but perpetual, and that has a closed form (Merton).
    (tmp_path / "book.csv").write_text("right,exercise,spot,strike\nput,american,92,100\n")
    flags = ["--expiry", 40, "--rate", 0.12, "--vol", 0.17, "--format", "csv"]
    power = 2 * 0.12 / 0.17**2
    boundary = 100 * power / (1 + power)
    exact = (100 - boundary) * (92 / boundary) ** -power
    assert float(rows_of(command("price", "book.csv", *flags))[0]["price"]) == pytest.approx(
        exact, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("price nowhere.csv", "nowhere.csv cannot be read"),
        (f"{SWEEP} --strikes 70-130", "FIRST:LAST:COUNT"),
        (f"{SWEEP} --strikes 100 --lattice cox", "--lattice is 'cox'"),
    ],
)
def test_an_unusable_call_exits_2_without_a_traceback(command, arguments, message):
    done = command(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
