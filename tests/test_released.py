"""Programs written against release 0.1 keep working: its manual's examples run unchanged."""

import re
import shlex
from importlib import import_module

import jax
import jax.numpy as jnp
import oracles
import pytest
from conftest import DATA
from test_docs import PAGES, examples

import jaxtree as jt

RELEASED = sorted((DATA / "manual-0.1").glob("*.md"))


@pytest.mark.slow
@pytest.mark.parametrize("page", RELEASED, ids=lambda page: page.name)
def test_python_examples(page):
    if any(examples(page) == examples(current) for current in PAGES):
        pytest.skip("today's manual has the same examples, and test_docs runs them")
    variables = {"jax": jax, "jnp": jnp, "jt": jt}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), variables)
    assert len(variables) > 4


def commands(page):
    text = page.read_text().replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(r"(?:^|bin/)jaxtree (.*)", text, re.M)]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, RELEASED)), ids=lambda page: page.name)
def test_shell_examples(page, command, optimised, tmp_path):
    def quotes(sign):
        for strike in (240, 255, 270):
            mid = oracles.black_scholes(sign, 255.46, strike, 84 / 365, 0.03, 0.25)
            right = "call" if sign > 0 else "put"
            yield f"{right},{strike},2025-12-19,{mid - 0.1},{mid + 0.1},255.46,2025-09-26\n"

    header, calls, puts = "right,strike,expiry,bid,ask,spot,date\n", [*quotes(1)], [*quotes(-1)]
    files = {
        "calls.csv": [header, *calls],
        "puts.csv": [header, *puts],
        "chain.csv": [header, *calls, *puts],
        "book.csv": ["right,spot,strike,expiry,rate,vol\nput,100,100,1,0.05,0.2\n"],
        "exotics.csv": ["product,right,strike,expiry\ndigital,call,255,0.2\n"],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("".join(lines))
    # That one needs a second process, which the tests of devices give it.
    for arguments in (each for each in commands(page) if "--coordinator" not in each):
        done = command(*arguments, env=optimised)
        assert done.returncode == 0, done.stderr


def test_paths_that_users_were_shown():
    assert import_module("jaxtree.checks").AccuracyWarning is jt.AccuracyWarning
    assert import_module("jaxtree.analytic").black_scholes("call", 2, 1, 0, 0, 0) == 1
    branches = import_module("jaxtree.lattices.textbook").Branches
    assert branches._fields == ("glide", "spacing", "probabilities")
