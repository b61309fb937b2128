"""Outside prices, through the command at its default settings."""

import json

import pytest
from conftest import DATA


@pytest.mark.parametrize("path", sorted(DATA.glob("*.json")), ids=lambda path: path.stem)
def test_reference_cases(path, command, tmp_path):
    cases = json.loads(path.read_text())
    (tmp_path / "book.json").write_text(json.dumps([case["trade"] for case in cases]))
    greeks = ["--greeks"] * any(len(case["expected"]) > 1 for case in cases)
    done = command("price", "book.json", "--format", "json", *greeks)
    assert done.returncode == 0, done.stderr
    misses = [
        (row["id"], name, row[name], expected)
        for case, row in zip(cases, json.loads(done.stdout), strict=True)
        for name, expected in case["expected"].items()
        if not abs(row[name] - expected) <= case["tolerance"][name]
    ]
    assert not misses
