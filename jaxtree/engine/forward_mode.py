"""Give a function with a `while_loop` in it a reverse mode, built from forward passes."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from jaxtree.core.precision import usual_promotion
from jaxtree.engine.strategy import Runs
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.timeline import running_sum

# Reverse mode through listed steps costs about as much as this many tangents.
MOST_PASSES = 100

# So many tangents go beside one rollback. More would not fit in the first-level cache.
GROUP = 8


class Leaves(NamedTuple):
    """What is known of the arguments of a function of one row, each a leaf of a trade."""

    own: Sequence[bool]  # whether each point of a sweep has its own entry
    spot: int | None  # the place of one that enters only when today's slice is read
    # From the leaves, which of their numbers may bear on the results. None for trades side by side,
    # which can have no loop of their own length.
    bearing: Callable[..., Sequence[Array]] | None

    @classmethod
    def of(cls, structure: PyTreeDef, lattice: Lattice, own: Sequence[bool]) -> "Leaves":
        places: Trade = structure.unflatten(map(np.int64, range(structure.num_leaves)))
        is_read = lattice.shares and places.market_hints().shares_spots

        def bearing(*leaves: Array) -> Sequence[Array]:
            return jax.tree.leaves(structure.unflatten(leaves).bearing())

        is_alone = places.strategy.runs is not Runs.SIDE_BY_SIDE
        return cls(own, int(places.market.spot) if is_read else None, bearing if is_alone else None)


def jacobian(function: Callable[[Array], tuple[Any, Any]], size: int, in_turn: bool) -> Any:
    """`jax.jacfwd` with `has_aux`, at a vector of zeros.

    Taking the directions `in_turn` repeats the function for each, but is far less to compile.
    """
    origin = jnp.zeros(size)
    if not in_turn:
        return jax.jacfwd(function, has_aux=True)(origin)

    def along(direction: Array) -> Any:
        return jax.jvp(function, (origin,), (direction,), has_aux=True)[1:]

    slopes, others = lax.map(along, jnp.eye(size))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), slopes), jax.tree.map(
        itemgetter(0), others
    )


def sparse_jacobian(function: Callable[[Array], tuple[Any, Any]], live: Array, group: int) -> Any:
    """`jacobian`, a `group` of directions at a time. Those that are not `live` are zero."""
    ranks = jnp.where(live, running_sum(1 * live) - 1, -1)

    @jax.jit  # traced once here, for both its shapes and the loop
    def some(first: Array) -> Any:
        directions = 1.0 * (ranks == first + np.arange(group)[:, None])
        slopes, others = jacobian(
            lambda x: function((x[:, None] * directions).sum(0)), group, False
        )
        return jax.tree.map(lambda x: (x[..., None] * directions).sum(-2), slopes), others

    def more(place: Array, so_far: Any) -> Any:
        slopes, others = some(place * group)
        return jax.tree.map(jnp.add, so_far[0], slopes), others

    blank = jax.tree.map(jnp.zeros_like, some.eval_shape(ranks[0]))
    return lax.fori_loop(0, jnp.maximum(ranks.max(), 0) // group + 1, more, blank)


def partials_of(
    function: Callable[..., Any],
    arguments: Sequence[Array],
    moving: Sequence[int],
    leaves: Leaves,
    draft: bool = False,
) -> tuple[Any, Any]:
    """The slopes of the results in the `moving` arguments, and the results.

    Slopes have a last axis, with an entry for each number, or one for an argument that is `own`.
    It is one array, since XLA would hand the storing of several to its threads, row by row.
    """
    rolled = [i for i in moving if i != leaves.spot]
    shapes = {i: () if leaves.own[i] else arguments[i].shape for i in rolled}
    ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()

    def nudged(nudges: Array) -> tuple[Any, Any]:
        changed = list(arguments)
        for i, start, end in zip(rolled, ends, ends[1:], strict=False):
            changed[i] = changed[i] + nudges[start:end].reshape(shapes[i])
        if leaves.spot is None or leaves.spot not in moving:
            return (results := function(*changed)), (results, None)
        along = {leaves.spot: jnp.ones_like(changed[leaves.spot])}
        results, by_spot = jvp_along(lambda each: function(*each), changed, along)
        return results, (results, by_spot)

    if not rolled:
        results, by_spot = nudged(jnp.zeros(0))[1]
        return jax.tree.map(itemgetter((..., None)), by_spot), results
    if ends[-1] <= GROUP or leaves.bearing is None:
        slopes, (results, by_spot) = jacobian(nudged, ends[-1], draft)
    else:
        bearing = leaves.bearing(*lax.stop_gradient(arguments))
        live = jnp.hstack(
            [bearing[i].any() if leaves.own[i] else bearing[i].ravel() for i in rolled]
        )
        slopes, (results, by_spot) = sparse_jacobian(nudged, live, 1 if draft else GROUP)
    if by_spot is None:
        return slopes, results
    place = ends[moving.index(leaves.spot)]

    def with_spot(others: Array, own: Array) -> Array:
        return jnp.concatenate([others[..., :place], own[..., None], others[..., place:]], -1)

    return jax.tree.map(with_spot, slopes, by_spot), results


def jvp_along(function: Callable[[Any], Any], tree: Any, along: dict[int, Array]) -> Any:
    """`jax.jvp` in the leaves at the places of `along` alone. The others get no tangent at all."""
    leaves, structure = jax.tree.flatten(tree)

    def of_moving(moved: dict[int, Array]) -> Any:
        changed = [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, changed))

    return jax.jvp(of_moving, ({place: leaves[place] for place in along},), (along,))


def by_forward_mode(
    function: Callable[..., Any],
    leaves: Leaves,
    in_turn: bool,
    reversible: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """Each output depends on a few shared numbers and on its own entry of each `own` argument.

    So one pass per shared number and one per `own` argument give the whole Jacobian, and no memory
    is needed for the steps. If that is many passes, the derivatives are instead those of any
    `reversible` form of the function. Under `vmap` it runs for each entry `in_turn`, if so asked.
    """
    wrapped = jax.custom_jvp(sequential_vmap(function) if in_turn else function)

    @usual_promotion()
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        passes = sum(1 if leaves.own[i] else primals[i].size for i in moving)
        if reversible is not None and passes > MOST_PASSES:
            along = {i: tangents[i] for i in moving}
            return jvp_along(jax.checkpoint(lambda each: reversible(*each)), primals, along)

        def with_partials(*arguments: Array) -> tuple[Any, Any]:
            return partials_of(function, arguments, moving, leaves)

        partials, results = by_forward_mode(with_partials, leaves, in_turn)(*primals)
        rows = [tangents[i].reshape((-1, 1) if leaves.own[i] else (1, -1)) for i in moving]

        def push(slopes: Array) -> Array:
            # Points are the first axis; any others come from derivatives of a lower order.
            by_point = jnp.hstack([jnp.broadcast_to(x, (len(slopes), x.shape[1])) for x in rows])
            return (slopes * jnp.expand_dims(by_point, range(1, slopes.ndim - 1))).sum(-1)

        return results, jax.tree.map(push, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
