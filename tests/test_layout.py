"""The package is as its manual says."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtree as jt
from jaxtree._api import HOMES
from jaxtree.arithmetic.base import Arithmetic
from jaxtree.lattices import tree
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.combination import Combination
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.dynamics import Dynamics
from scripts import make_reference

ROOT = Path(__file__).parent.parent


def layers():
    """The row of each module in the table of docs/contributing.md."""
    folders = (ROOT / "docs/contributing.md").read_text().partition("## Adding")[0]
    rows = re.findall(r"^\| (`.*?) \|", folders, re.M)
    return {name: place for place, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imports():
    """Pairs of top-level modules or folders, the first of which imports the second."""
    for path in (ROOT / "jaxtree").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxtree").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxtree."):
                yield own, node.module.split(".")[1]


def test_imports_point_down():
    layer, pairs = (
        layers(),
        {pair for pair in imports() if pair[0] not in ("_api", "__init__", "__main__", "checks")},
    )
    assert len(pairs) > 30
    assert [(user, used) for user, used in pairs if layer[used] < layer[user]] == []
    assert not {("contracts", "lattices"), ("lattices", "contracts"), ("markets", "io")} & pairs


def test_no_layer_tests_the_class_of_a_product():
    products = {name for name, home in HOMES.items() if ".contracts." in home}
    products = products - {"Contract", "Event", "Hints", "Structure"} | {"Option"}
    named = "|".join(products)
    test = re.compile(rf"(isinstance\(.*,|type\(.*\) (is|is not|==|in)) .*\b({named})\b")
    assert test.search("isinstance(trade.contract, Barrier | Touch)")
    outside = [path for path in ROOT.glob("jaxtree/*/**/*.py") if path.parent.name != "contracts"]
    assert [path for path in outside if test.search(path.read_text("utf-8"))] == []


def test_every_member_of_every_seam_is_documented():
    seams = jt.Contract, jt.Nodes, AnyMarket, Dynamics, Arithmetic, Lattice, Combination
    for seam in (*seams, tree.Tree, tree.BranchingTree, tree.PeriodicTree, tree.StepRules):
        public = {name: x for name, x in vars(seam).items() if not name.startswith("_")}
        members = [name for name, x in public.items() if callable(x) or isinstance(x, property)]
        assert members and [x for x in members if not inspect.getdoc(getattr(seam, x))] == []


def test_every_public_name_has_a_reference_with_its_arguments_and_an_example():
    listed = " ".join(names for _, names in make_reference.PAGES.values()).split()
    assert {name.partition(".")[0] for name in listed} == {*jt.__all__, *make_reference.RESULTS}
    for name in set(listed) - set(make_reference.RESULTS):
        thing = make_reference.find(name)
        assert ">>> " in thing.__doc__, name
        if name not in (*make_reference.NOT_CALLED, "ImpliedSurface"):
            described = re.findall(r"^ +\**(\w+):", thing.__doc__, re.M)
            for shared in re.findall(r"`(black_scholes|margrabe)`", thing.__doc__):
                described += inspect.signature(getattr(jt.analytic, shared)).parameters
            assert set(inspect.signature(thing).parameters) <= set(described), name


def test_the_reference_is_up_to_date():
    """If not, run `python -m scripts.make_reference`."""
    written = {path.name: path.read_text("utf-8") for path in make_reference.FOLDER.iterdir()}
    assert written == make_reference.pages()


def test_the_site_lists_every_page():
    listed = re.findall(r'"([\w/]+\.md)"', (ROOT / "zensical.toml").read_text())
    assert {ROOT / "docs" / name for name in listed} == set(ROOT.glob("docs/**/*.md"))


def test_every_constant_of_the_default_lattice_is_explained():
    manual = (ROOT / "docs/constants.md").read_text("utf-8")
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("jaxtree/lattices/default/*.py"))
    names = re.findall(r"\w+", " ".join(re.findall(r"^([A-Z_, ]+) = ", source, re.M)))
    assert len(names) > 30
    assert [name for name in names if f"{name}`" not in manual] == []


COLLECT = """
import sys, time, pytest
now = time.time
time.time = lambda: now() + {shift}
sys.exit(pytest.main(["--collect-only", "-q", "-n0", "-m", "", "-p", "no:cacheprovider"]))
"""


@pytest.mark.slow
def test_no_tests_id_depends_on_the_clock_or_on_chance(environment):
    """Parallel workers each collect the tests, and stop unless they find the same ones."""

    def ids(seed, days):
        line = [sys.executable, "-c", COLLECT.format(shift=86_401 * days)]
        env = environment | {"PYTHONHASHSEED": str(seed)}
        listed = subprocess.check_output(line, cwd=ROOT, env=env, text=True)
        return [name for name in listed.splitlines() if "::" in name]

    first = ids(1, days=0)
    assert len(first) > 500 and first == ids(2, days=400)
