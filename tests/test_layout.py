"""The package is as its manual says."""

import ast
import re
from pathlib import Path

import jaxtree as jt

ROOT = Path(__file__).parent.parent


def layers():
    """The row of each module in the table of docs/architecture.md."""
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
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
    assert not {("contracts", "lattices"), ("lattices", "contracts")} & pairs


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    assert [name for name in jt.__all__ if not re.search(rf"(jt|jaxtree)\.{name}\b", manual)] == []
