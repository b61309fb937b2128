"""What a contract gains or loses continuously: the term that its `flow` adds to the equation."""

import dataclasses
from typing import Any

from jax import Array

from jaxtree.contracts.base import Contract
from jaxtree.core.checks import InputError
from jaxtree.core.nodes import Nodes, Offer, weighted_sum
from jaxtree.lattices.base import Tree


def with_flow(
    contract: Contract, tree: Tree, nodes: Nodes, held: Array, later: Array, step: Any
) -> Array:
    """`held` with the flow over a step, by Heun's rule, which keeps the lattice's second order.

    The flow is asked for at the middle of the step, so that one that changes on a date is exact.
    """
    years, branches = _years(tree, step), tree.successors(later, step)
    assert branches is not None
    middle = dataclasses.replace(nodes, time=nodes.time + years / 2)
    ends = (dataclasses.replace(middle, spots=nodes.spots * x) for x in nodes.move.factors)
    at_end = weighted_sum(nodes.move.weights, list(map(contract.flow, ends, branches)))
    return held + years / 2 * (at_end + contract.flow(middle, held + years * at_end))


def less_flow(contract: Contract, tree: Tree, nodes: Nodes, offer: Offer, step: Any) -> Offer:
    """Exercising now rather than a step later also gives up that step's flow."""
    years = _years(tree, step)
    middle = dataclasses.replace(nodes, time=nodes.time + years / 2)
    return Offer(offer.value, offer.gain - years * contract.flow(middle, offer.value))


def _years(tree: Tree, step: Any) -> Array:
    if (years := tree.years(step)) is None:
        raise InputError(
            "the contract has a flow, which this lattice cannot take: use one asset, on the "
            "default lattice, Binomial or Trinomial"
        )
    return years
