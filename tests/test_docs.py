"""Every Python example runs. A page's examples share their variables."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxtree as jt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page):
    variables = {"jax": jax, "jnp": jnp, "jt": jt}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), variables)
    assert len(variables) > 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
