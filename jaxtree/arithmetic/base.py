"""Float64, which is also the interface that other formats override."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxtree.core.features import Features, Needs
from jaxtree.core.nodes import Move, Nodes, weighted_sum
from jaxtree.core.terms import Terms

T = TypeVar("T")


class Arithmetic(Terms):
    """Whatever the format, trees are laid out and today's slice is read in float64."""

    # Whether nodes beyond a slice's edge may be extrapolated, rather than keep their values.
    extrapolates_edges: ClassVar[bool] = True
    # Whether its rollback can be differentiated.
    has_derivatives: ClassVar[bool] = True

    def features(self) -> Features:
        """What it needs of a lattice."""
        return frozenset()

    def accept(self, needs: Needs) -> None:
        """Raise unless this format can do all that a trade needs."""

    def guard(self, inputs: T) -> T:
        """The inputs of a trade, made to refuse differentiation if it would be wrong."""
        return inputs

    def narrow(self, terms: T) -> T:
        """A contract or nodes as they are used at every step."""
        return terms

    def nodes(self, nodes: Nodes) -> Nodes:
        """Nodes whose decisions take and give values in this format."""
        return nodes

    def encode(self, amounts: ArrayLike) -> Array:
        """Money in this format. Values that already are pass through."""
        return amounts  # type: ignore[return-value]

    def decode(self, values: Array) -> tuple[Array, Array | None]:
        """Money, and where an overflow went into it if there can be any."""
        return values, None

    def expectation(self, move: Move, branches: Sequence[Array]) -> Array:
        """The discounted mean of the values that a step's branches lead to."""
        return weighted_sum(move.weights, branches)


FLOAT64 = Arithmetic()
