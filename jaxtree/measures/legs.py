"""Measure lists and sums of contracts, whose kinds may differ, one contract at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts.structure import Holding, Structure
from jaxtree.core.checks import InputError
from jaxtree.core.terms import Numbers

# An array of prices, or else a pytree that has a `price` and the method `times`.
Result = TypeVar("Result")


def is_several(holding: Holding) -> bool:
    return type(holding) is Structure or isinstance(holding, list | tuple)


def leg_by_leg(measure: Callable[[Any], Result], holding: Any) -> Result:
    """A structure's results are summed, and a list's are stacked along a new first axis."""
    if type(holding) is Structure:
        found = list(map(_times, map(measure, holding.legs), holding.quantities))
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *_in_one_shape(found))
    if not holding:
        raise InputError("contract is an empty list: give at least one")
    return jax.tree.map(_stacked, *_in_one_shape(list(map(measure, holding))))


def _times(result: Any, quantity: Numbers) -> Any:
    return result.times(quantity) if hasattr(result, "times") else result * quantity


def _in_one_shape(results: list[Any]) -> list[Any]:
    shapes = [np.shape(getattr(result, "price", result)) for result in results]
    try:
        ones = np.ones(np.broadcast_shapes(*shapes))
    except ValueError:
        raise InputError(
            f"the contracts' books have shapes {', '.join(map(str, shapes))}, which do not "
            "broadcast: price each in its own call"
        ) from None
    return [_times(result, ones) for result in results]


def _stacked(*results: Numbers) -> Numbers:
    return (jnp if isinstance(results[0], jax.Array) else np).stack(results)
