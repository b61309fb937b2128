"""Outside prices, through the command at its default settings."""

import json

import pytest
from conftest import DATA

# These take minutes in all, so the usual run has a sample of each.
SAMPLES = {
    "asian": lambda cases: [case for case in cases if 4 < len(case["trade"]["fixings"]) <= 16],
    "close_dates": lambda cases: [
        case for case in cases if case["trade"]["id"].startswith(("div-expiry", "bar-win", "berm"))
    ],
    "skew": lambda cases: cases[::4],
    "lookback": lambda cases: cases[:7],
    "multi_asset": lambda cases: [case for case in cases if len(case["trade"]["spots"]) <= 3][::5],
}
FILES = [(path.stem, False) for path in sorted(DATA.glob("*.json"))]
FILES += [pytest.param(name, True, marks=pytest.mark.slow) for name in SAMPLES]


@pytest.mark.parametrize(("name", "whole"), FILES)
def test_reference_cases(name, whole, command, optimised, tmp_path):
    cases = json.loads((DATA / f"{name}.json").read_text())
    if name in SAMPLES and not whole:
        cases = SAMPLES[name](cases)
    (tmp_path / "book.json").write_text(json.dumps([case["trade"] for case in cases]))
    greeks = ["--greeks"] * any(len(case["expected"]) > 1 for case in cases)
    env = optimised if name in ("american", *SAMPLES) else {}
    market = ["--market", DATA / "markets/skew.json"] * (name == "skew")
    done = command("price", "book.json", "--format", "json", *greeks, *market, env=env)
    assert done.returncode == 0, done.stderr
    misses = [
        (row["id"], column, row[column], expected)
        for case, row in zip(cases, json.loads(done.stdout), strict=True)
        for column, expected in case["expected"].items()
        if not abs(row[column] - expected) <= case["tolerance"][column]
    ]
    assert not misses
