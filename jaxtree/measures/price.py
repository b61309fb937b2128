"""Prices, and estimates of their error."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.contracts.base import Contract
from jaxtree.contracts.structure import Holding
from jaxtree.core.display import as_columns, shown
from jaxtree.core.precision import as_result, is_tracing
from jaxtree.engine.results import Priced
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import valuation
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.base import AnyMarket
from jaxtree.measures.calls import check_estimable, measured, prepare, raise_on_failure
from jaxtree.measures.known_gradient import has_known_gradient, price_with_known_gradient
from jaxtree.measures.legs import is_several, leg_by_leg
from jaxtree.runtime.run import run, run_priced


class Estimate(NamedTuple):
    price: Array
    error: Array

    def __repr__(self) -> str:
        return shown("Estimate", self._asdict())

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns, as a DataFrame takes them."""
        return as_columns(self._asdict(), np.ndim(self.price))

    def times(self, quantity: Array) -> "Estimate":
        """For so many units, long or short."""
        return Estimate(quantity * self.price, abs(quantity) * self.error)


def price(
    contract: Holding,
    market: AnyMarket,
    lattice: Lattice | None = None,
    *,
    arithmetic: Arithmetic | None = None,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Array:
    """The price of every trade.

    Bad input raises `InputError`, and a price that the lattice could not resolve warns. Under
    `jit`, `vmap` or `grad` values are not known in time for that, nor for adding steps: a bad
    trade is NaN there, and so are its derivatives.

    Args:
        contract: One trade, or a book of them whose fields are arrays. It may also be a sum of
            contracts of any kinds, such as `2 * call - put`, or a list, which adds a first axis.
        market: A `Market` or a `CorrelatedMarket`. Its fields broadcast with the contract's.
        lattice: `Accurate()` if not given.
        arithmetic: `Float32()` or a `FixedPoint`; float64 if not given.
        mesh: Devices to share the trades among. Without it they are shared among the cores.
        batch: How many trades to roll back side by side: by default one on a CPU, and on a GPU as
            many as memory allows.

    Returns:
        Money, in the broadcast shape of all the fields. It is a NumPy array, or a JAX one if
        `jax_enable_x64` is on.

    Example:
        >>> puts = jt.Vanilla("put", [90, 100, 110], expiry=[[0.5], [1]], exercise="american")
        >>> print(jt.price(puts, jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        [[ 2.281  6.022 12.119]
         [ 3.959  7.974 13.743]]
    """
    if is_several(contract):
        options: dict[str, Any] = {"arithmetic": arithmetic, "mesh": mesh, "batch": batch}
        return leg_by_leg(lambda leg: price(leg, market, lattice, **options), contract)
    book = Trade(cast(Contract, contract), market, arithmetic or FLOAT64)
    if is_tracing() and mesh is batch is arithmetic is None:
        return _traced_price(*prepare(book, lattice, many=True))
    return as_result(measured(measure_price, book, lattice, mesh, batch).price)


def _traced_price(book: Trade, lattice: Lattice) -> Array:
    def as_graph(book: Trade) -> Array:
        return run(_measure_price_alone, book, lattice)

    if has_known_gradient(book, lattice):
        return price_with_known_gradient(book, lattice, as_graph)
    return as_graph(book)


def estimate(
    contract: Holding,
    market: AnyMarket,
    lattice: Accurate | None = None,
    *,
    mesh: Mesh | None = None,
) -> Estimate:
    """The price, with an estimate of its error that is usually ten or more times too large.

    It is the estimate that decides on finer trees, but it never warns, and it is there under `jit`
    too. It is not a bound.

    Args:
        contract: As for `price`.
        market: As for `price`.
        lattice: An `Accurate`. Other lattices have no estimate.
        mesh: As for `price`.

    Returns:
        `price` and `error`, both in money and in the book's shape.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> price, error = jt.estimate(put, jt.Market(spot=100, rate=0.05, vol=0.25))
        >>> print(f"{price:.4f} ± {error:.4f}")
        7.9745 ± 0.0003
    """
    check_estimable(lattice)
    if is_several(contract):
        return leg_by_leg(lambda leg: estimate(leg, market, lattice, mesh=mesh), contract)
    book, chosen = prepare(Trade(cast(Contract, contract), market), lattice, many=True)
    found = run_priced(measure_price, book, chosen, mesh)
    if not is_tracing():
        raise_on_failure(book, chosen, found.price)
    # A bad traced trade has no estimate either.
    return Estimate(as_result(found.price), as_result(found.accuracy.error + 0 * found.price))


def _measure_price_alone(trade: Trade, lattice: Lattice, root: Array) -> tuple[Array, Array]:
    """Under a caller's `grad`, the slopes of its error would be stored too, and all be zero."""
    value = valuation(trade, lattice, root, today=jnp.zeros(()))
    return value.price, value.covered


def measure_price(trade: Trade, lattice: Lattice, root: Array) -> tuple[Priced, Array]:
    value = valuation(trade, lattice, root, today=jnp.zeros(()))
    return value.priced(trade), value.covered
