"""Lattices by the names of their schemes."""

from jaxtree.lattices.base import DEFAULT_MEMORY_LIMIT, Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.lattices.several_assets.simplex import FourBranch, Simplex
from jaxtree.lattices.textbook import binomial, trinomial

SEVERAL_ASSETS = ("four_branch", "simplex", "mirrored_simplex")
NAMES = ("accurate", *binomial.SCHEMES, *trinomial.SCHEMES, *SEVERAL_ASSETS)


def lattice_named(
    name: str, steps: int, stretch: float | None = None, memory_limit: float = DEFAULT_MEMORY_LIMIT
) -> Lattice:
    if name == "accurate":
        return Accurate(steps, memory_limit)
    if name == "four_branch":
        return FourBranch(steps, memory_limit)
    if name in SEVERAL_ASSETS:
        return Simplex(steps, mirror=name != "simplex", memory_limit=memory_limit)
    if name in binomial.SCHEMES:
        return binomial.Binomial(steps, name, memory_limit)
    return trinomial.Trinomial(steps, name, stretch, memory_limit)


def steps_near(name: str, steps: int) -> int:
    """The first count from `steps` on that the scheme takes."""
    return steps | 1 if name == "leisen_reimer" else steps
