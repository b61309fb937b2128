"""A small tree as a person reads it."""

from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtree.measures.tree_nodes import TreeNodes

# Of one node's states, only so many are written out.
MOST_STATES = 4

MARKS = {"held": "", "exercised": "*", "knocked out": "x"}


class Node(NamedTuple):
    time: float
    spot: float
    values: list[str]  # one for each state
    fate: str  # that of its likeliest state

    def lines(self) -> list[str]:
        return [f"{self.spot:.6g}", *self.values]


def nodes_of(tree: "TreeNodes") -> dict[tuple[int, int], Node]:
    """By step, and then by place from the lowest."""
    fates = np.select([tree.exercised, tree.knocked_out], ["exercised", "knocked out"], "held")

    def written(row: int) -> str:
        state = None if tree.state is None else tree.state[row].item()
        if isinstance(state, float):
            state = None if np.isnan(state) else f"{state:.6g}"
        return f"{state}: " * (state is not None) + f"{tree.value[row]:z.4f}{MARKS[fates[row]]}"

    found = {}
    places = list(zip(tree.step.tolist(), tree.node.tolist(), strict=True))
    for place, members in groupby(range(len(places)), places.__getitem__):
        rows = sorted(members, key=lambda row: -tree.state_price[row])
        # Neighbours on a fine grid of states may read alike.
        distinct = list({written(row): row for row in rows}.values())
        more = [f"and {len(distinct) - MOST_STATES} more"] * (len(distinct) > MOST_STATES)
        values = [*map(written, sorted(distinct[:MOST_STATES])), *more]
        found[place] = Node(tree.time[rows[0]], tree.spot[rows[0]], values, fates[rows[0]])
    return found


def as_triangle(tree: "TreeNodes") -> str:
    """Time runs to the right, and the spot upwards."""
    nodes, steps = nodes_of(tree), tree.step[-1]
    tallest = max(len(node.lines()) for node in nodes.values())
    width = 3 + max(len(line) for node in nodes.values() for line in [*node.lines(), "t = 0.0000"])
    # A binomial tree's nodes lie half way between those of the step before.
    is_binomial = tree.p_middle is None
    half = (tallest + 2) // 2
    rise = half if is_binomial else tallest + 1
    page = np.full((2 * steps * rise + tallest, steps + 1), "", object)
    for (step, place), node in nodes.items():
        top = rise * (steps + step - place * (1 + is_binomial))
        page[top : top + len(node.lines()), step] = node.lines()
    times = [f"t = {time:.4g}" for time in np.linspace(0, tree.time[-1], steps + 1)]
    used = page[(page != "").any(1).argmax() :]
    rows = [[f"step {step}" for step in range(steps + 1)], times, [], *used]
    lines = ["".join(cell.ljust(width) for cell in row).rstrip() for row in rows]
    key = ["Each node has its spot above its value."]
    key += ["* is exercised."] * bool(tree.exercised.any())
    key += ["x is knocked out."] * bool(tree.knocked_out.any())
    return "\n".join(lines).rstrip() + "\n\n" + " ".join(key)
