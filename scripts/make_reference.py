"""Write docs/reference from the docstrings: python -m scripts.make_reference

The pages are committed, so that they can be read without building the site.
"""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import jaxtree as jt
from jaxtree.measures.convergence import Convergence
from jaxtree.measures.golden_vectors import GoldenVectors
from jaxtree.measures.greeks import Greeks
from jaxtree.measures.implied_vol import ImpliedVol
from jaxtree.measures.stopping import Stopping
from jaxtree.measures.tree_nodes import TreeNodes
from jaxtree.tables.word_lengths import WordLengths

FOLDER = Path(__file__).parents[1] / "docs/reference"

# Each page's title, and its names in order.
PAGES = {
    "measures": (
        "Prices, Greeks and fits",
        "price estimate greeks Greeks implied_vol ImpliedVol calibrate exercise_boundary replicate",
    ),
    "research": (
        "Trees, studies and paths",
        "tree TreeNodes converge Convergence stopping Stopping simulate",
    ),
    "contracts": (
        "Contracts",
        "Vanilla Barrier Asian Digital Touch Lookback MultiAsset Payoff Structure",
    ),
    "markets": (
        "Markets and clocks",
        "Market Curve LocalVol ImpliedSurface CorrelatedMarket Clock save_market load_market "
        "load_clock",
    ),
    "lattices": (
        "Lattices and number formats",
        "Accurate Binomial Trinomial UpDown MarkovTrinomial Simplex FourBranch Float32 FixedPoint "
        "quantize WordLengths golden_vectors GoldenVectors",
    ),
    "tables": ("Files and DataFrames", "price_book chain_vols calibrate_chain read_surface risk"),
    "hooks": ("Hooks for your own contracts", "Contract Hints Nodes Event Offer Walls Exposure"),
    "analytic": ("Closed forms", " ".join(f"analytic.{name}" for name in jt.analytic.__all__)),
    "settings": (
        "Settings, errors and warnings",
        "configure precompile connect InputError InputWarning AccuracyWarning",
    ),
}

# Users are given these, and never make one.
RESULTS = {
    each.__name__: each
    for each in (Greeks, ImpliedVol, GoldenVectors, TreeNodes, Convergence, Stopping, WordLengths)
}

METHODS = {
    "Greeks": "in_desk_units to_dict",
    "Market": "fx futures replace",
    "ImpliedSurface": "from_strikes from_deltas from_function vol local_vol arbitrage",
    "Clock": "years",
    "MarkovTrinomial": "estimate",
    "GoldenVectors": "write_hex",
    "Contract": "payoff events initial_state state_labels offer flow walls hit anchor floor "
    "fixed_amount hints replace",
    "Nodes": "shape state choose above below hinge maximum offer sample",
}

NOT_CALLED = {*RESULTS, "Contract", "Nodes", "InputError", "InputWarning", "AccuracyWarning"}

PLAIN_RETURNS = {"returns_multiple_items": False, "returns_named_value": False}

INDEX = """# Reference

Every public name, from its docstring. The examples take these imports:

```python
import jax.numpy as jnp
import numpy as np

import jaxtree as jt
```

Times are years from today, and rates, yields and vols are annual fractions. Numbers may be arrays,
which broadcast as NumPy's do.
"""


def find(name: str) -> Any:
    module, _, last = name.rpartition(".")
    return RESULTS.get(name) or getattr(getattr(jt, module) if module else jt, last)


def shown(name: str) -> str:
    return name if name in RESULTS else f"jt.{name}"


def signature(name: str, function: Any) -> str:
    """Without the types: the list of arguments says in words what each may be."""
    arguments = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    call = f"{name}{inspect.Signature(arguments)}".replace("4000000000.0", "4e9").replace("'", '"')
    return "```python\n" + textwrap.fill(call, 88, subsequent_indent="    ") + "\n```"


def described(thing: Any) -> Iterator[str]:
    for section in griffe.Docstring(thing.__doc__).parse("google", warnings=False, **PLAIN_RETURNS):
        match section:
            case griffe.DocstringSectionText():
                yield section.value
            case griffe.DocstringSectionParameters() | griffe.DocstringSectionAttributes():
                heading = "Argument" if section.kind.value == "parameters" else "Attribute"
                rows = (
                    f"| `{x.name}` | {' '.join(x.description.split())} |" for x in section.value
                )
                yield "\n".join([f"| {heading} | Meaning |", "| --- | --- |", *rows])
            case griffe.DocstringSectionReturns():
                yield f"**Returns:** {section.value[0].description}"
            case griffe.DocstringSectionAdmonition(title="Example"):
                yield f"```pycon\n{section.value.description}\n```"
            case _:
                raise ValueError(f"no layout for the {section.kind.value} of {thing}")


def entry(name: str) -> Iterator[str]:
    thing = find(name)
    yield f"## {shown(name)}"
    if name not in NOT_CALLED:
        yield signature(shown(name), thing)
    yield from described(thing)
    for method in METHODS.get(name, "").split():
        yield f"### {name}.{method}"
        if callable(member := getattr(thing, method)):
            yield signature(method, member)
        yield from described(member)


def pages() -> dict[str, str]:
    """The text of each file."""
    found, rows = {}, ["| Page | Names |", "| --- | --- |"]
    for page, (title, names) in PAGES.items():
        parts = [f"# {title}", *(part for name in names.split() for part in entry(name))]
        found[f"{page}.md"] = "\n\n".join(parts) + "\n"
        links = (
            f"[{shown(name)}]({page}.md#{shown(name).replace('.', '').lower()})"
            for name in names.split()
        )
        rows.append(f"| [{title}]({page}.md) | {', '.join(links)} |")
    return found | {"index.md": "\n".join([INDEX, *rows, ""])}


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
