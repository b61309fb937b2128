"""Price the points of a sweep with as few rollbacks as cover them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.engine.kernel import as_one_kernel
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import per_unit
from jaxtree.lattices.base import Lattice

# From a trade and the root of its trees: results, one per point, and which points they cover. It
# may have `traits`.
Measure = Callable[[Trade, Lattice, Array], tuple[Any, Array]]


class Traits(NamedTuple):
    """What the runtime may know of a measure."""

    passes: int = 1  # how many prices' time it takes in a draft
    takes_padding: bool = True  # whether its results stay the same if a list is lengthened


def traits_of(measure: Measure) -> Traits:
    return getattr(measure, "traits", Traits())


def as_one_point(results: Any) -> tuple[Any, Array]:
    """What a measure returns if it knows nothing of sweeps."""
    return jax.tree.map(lambda result: result[None], results), jnp.ones(1, bool)


def measure_sweep(measure: Measure, trade: Trade, lattice: Lattice, merge: bool = True) -> Any:
    """The results of each point. A sweep has no reverse mode, though a single point may.

    With `merge`, laying out and reading a tree join its rollback in one kernel.
    """
    lattice = trade.lattice or lattice
    trade = trade._replace(lattice=None)

    def measured(root: Array) -> tuple[Any, Array]:
        def run() -> tuple[Any, Array]:
            return measure(trade, lattice, root)

        return as_one_kernel(run) if merge else run()

    spots = lax.stop_gradient(per_unit(trade, lattice)[1])
    if spots.shape[-1] == 1:
        return measured(spots[..., 0])[0]
    once = jax.jit(measured)  # traced once here, for both its shapes and the loop

    def another(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        results, left = carry
        root = jnp.where(left, spots, jnp.inf).min()
        fresh, covered = once(root)
        now = left & (covered | (spots == root))
        return jax.tree.map(lambda a, b: jnp.where(now, a, b), fresh, results), left & ~now

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(spots[0])[0])
    usable = (spots > 0) & (spots < jnp.inf)
    return lax.while_loop(lambda carry: carry[1].any(), another, (blank, usable))[0]
