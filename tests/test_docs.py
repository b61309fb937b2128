"""Every example runs, and prints what is shown. A page's examples share their variables."""

import doctest
import re
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtree as jt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


class MadeUpTicker(str):
    """Stands in for yfinance, which needs the network."""

    def option_chain(self):
        calls, puts = (
            pd.DataFrame(
                {"contractSymbol": [f"{self}270219{x}00100000"], "bid": bid, "ask": bid + 0.1}
            )
            for x, bid in (("C", 3.2), ("P", 2.9))
        )
        underlying = {"regularMarketPrice": 100.0, "regularMarketTime": 1_800_046_800}
        return SimpleNamespace(calls=calls, puts=puts, underlying=underlying)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def assert_as_shown(printed, shown):
    """The words must be the same, and each number within one in its last digit."""
    ours, theirs = (re.split(r"(-?\d+\.?\d*)", text) for text in (printed, shown))
    assert [part.split() for part in ours[::2]] == [part.split() for part in theirs[::2]]
    for got, expected in zip(ours[1::2], theirs[1::2], strict=True):
        digits = max(len(number.partition(".")[2]) for number in (got, expected))
        assert float(got) == pytest.approx(float(expected), abs=1.01 * 10**-digits)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.stem in ("index", "dates") else pytest.mark.slow)
        for page in filter(examples, PAGES)
    ],
    ids=lambda page: page.name,
)
def test_examples_run(page, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "yfinance", SimpleNamespace(Ticker=MadeUpTicker))
    variables = {"jax": jax, "jnp": jnp, "jt": jt, "np": np}
    blocks = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    for example, shown in re.findall(blocks, page.read_text("utf-8"), re.S | re.M):
        exec(compile(example, page.name, "exec"), variables)
        assert_as_shown(capsys.readouterr().out, shown)
    assert len(variables) > 5


@pytest.mark.slow
def test_the_readmes_sweep_prints_what_is_shown(command, optimised):
    readme = (ROOT / "README.md").read_text("utf-8")
    flags, shown = re.search(r"bin/jaxtree (.*?)\n```\s+```text\n(.*?)```", readme, re.S).groups()
    lines = command(*flags.split(), env=optimised).stdout.splitlines()
    printed = {line.split()[0]: line for line in lines if line.strip()}
    for line in (line for line in shown.splitlines() if line.strip() != "..."):
        assert_as_shown(printed[line.split()[0]], line)


DOCUMENTED = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("jaxtree/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("module", DOCUMENTED)
def test_docstrings(module, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        found = doctest.testmod(import_module(module), globs={"jnp": jnp, "jt": jt, "np": np})
    assert found.attempted and not found.failed


def test_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", title).replace(" ", "-").lower() for title in titles}

    links = [
        (page.parent / target if target else page, anchor)
        for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    ]
    assert len(links) > 100
    assert [page for page, _ in links if not page.exists()] == []
    assert [
        (page, anchor) for page, anchor in links if anchor and anchor not in anchors(page)
    ] == []
