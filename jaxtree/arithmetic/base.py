"""Float64, which is also the interface that other formats override."""

from typing import Any, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxtree.core.nodes import Nodes
from jaxtree.core.terms import Terms
from jaxtree.lattices.base import Tree

T = TypeVar("T")


class Arithmetic(Terms):
    """Whatever the format, trees are laid out and today's slice is read in float64."""

    def accept(self, contract: Any, market: Any, lattice: Any) -> None:
        """Raise if this format cannot do the combination."""

    def guard(self, inputs: T) -> T:
        """The inputs of a trade, made to refuse differentiation if it would be wrong."""
        return inputs

    def narrow(self, terms: T) -> T:
        """A contract or nodes as they are used at every step."""
        return terms

    def nodes(self, nodes: Nodes) -> Nodes:
        """Nodes whose decisions take and give values in this format."""
        return nodes

    def encode(self, amounts: ArrayLike) -> Any:
        """Money in this format. Values that already are pass through."""
        return amounts

    def decode(self, values: Array) -> tuple[Array, ArrayLike]:
        """Money, and where an overflow went into it."""
        return values, False

    def expectation(self, tree: Tree, later: Array, step: Any) -> Array:
        return tree.expectation(later, step)

    def store(self, tree: Tree, values: Array, step: Any) -> Array:
        return tree.store(values, step)

    def overwrite(self, tree: Tree, spare: Array, values: Array, later: Array, step: Any) -> Array:
        return tree.overwrite(spare, values, later, step)


FLOAT64 = Arithmetic()
