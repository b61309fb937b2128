"""Every Python example runs. A page's examples share their variables."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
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
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, monkeypatch):
    monkeypatch.setitem(sys.modules, "yfinance", SimpleNamespace(Ticker=MadeUpTicker))
    variables = {"jax": jax, "jnp": jnp, "jt": jt}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), variables)
    assert len(variables) > 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
