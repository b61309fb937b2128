"""Outside prices, through the command at its default settings."""

import json

import pytest
from conftest import DATA

# Five assets take minutes, so the usual run has a sample of that file.
FILES = [pytest.param(path, False, id=path.stem) for path in sorted(DATA.glob("*.json"))]
FILES.append(pytest.param(DATA / "multi_asset.json", True, id="all_assets", marks=pytest.mark.slow))


@pytest.mark.parametrize(("path", "whole"), FILES)
def test_reference_cases(path, whole, command, optimised, tmp_path):
    cases = json.loads(path.read_text())
    if not whole and path.stem == "multi_asset":
        cases = [case for case in cases if len(case["trade"]["spots"]) <= 3][::5]
    (tmp_path / "book.json").write_text(json.dumps([case["trade"] for case in cases]))
    greeks = ["--greeks"] * any(len(case["expected"]) > 1 for case in cases)
    done = command("price", "book.json", "--format", "json", *greeks, env=optimised)
    assert done.returncode == 0, done.stderr
    misses = [
        (row["id"], name, row[name], expected)
        for case, row in zip(cases, json.loads(done.stdout), strict=True)
        for name, expected in case["expected"].items()
        if not abs(row[name] - expected) <= case["tolerance"][name]
    ]
    assert not misses
