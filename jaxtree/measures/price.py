"""Prices, and estimates of their error."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.arithmetic.float32 import Float32
from jaxtree.contracts.base import Contract
from jaxtree.core.checks import AccuracyWarning, InputError, enforce, first_true
from jaxtree.core.terms import broadcast, check_dates, is_traced, on_host
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade, tree_spec, valuation
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.market import AnyMarket, Market
from jaxtree.runtime.compilation import run_compiled

# A doubt of this share of the spot earns a warning.
WARNING_ERROR = 2e-4

DEFAULT_LATTICE = Accurate()


class Estimate(NamedTuple):
    price: Array
    error: Array


def price(
    contract: Contract,
    market: AnyMarket,
    lattice: Lattice | None = None,
    *,
    arithmetic: Arithmetic | None = None,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Array:
    """The price of every trade, in the broadcast shape of the contract's and market's fields.

    The default lattice is `Accurate()`, and the default arithmetic float64. Given a `mesh`, its
    devices share the trades. Each rolls back `batch` trades side by side: by default one on a
    CPU, and many on a GPU.

    Bad input raises `InputError`, and a price that the lattice could not resolve warns. Under
    `jit`, `vmap` or `grad` values are not known in time for that: a bad trade is NaN there, and
    so are its derivatives.
    """
    book = Trade(contract, market, arithmetic or FLOAT64)
    return run(measure_price, book, lattice, mesh, batch)["price"]


def estimate(
    contract: Contract,
    market: AnyMarket,
    lattice: Accurate | None = None,
    *,
    mesh: Mesh | None = None,
) -> Estimate:
    """`price`, with an estimate of its absolute error that is usually a few times too large.

    The estimate is the change from halving the steps, plus half of what extrapolation added
    in case those two prices agree by chance. It is not a bound.
    """
    lattice = lattice or Accurate()
    if not isinstance(lattice, Accurate):
        raise InputError(
            f"lattice is {type(lattice).__name__}, whose error oscillates with the steps: "
            "to estimate it, subtract the price on the default lattice"
        )
    chosen: Any = lattice.for_market(market)
    full, half = (
        run(measure_price, Trade(contract, market), each, mesh, warn=False)
        for each in (chosen, chosen.halved())
    )
    # Both prices leave out much the same nodes.
    truncation = 4e-5 / lattice.count * market.price_scale()
    error = abs(full["price"] - half["price"]) + full["error"] / 2 + truncation
    return Estimate(full["price"], error)


def measure_price(trade: Trade, lattice: Lattice, root: Array) -> tuple[dict[str, Array], Array]:
    value = valuation(trade, lattice, root, today=jnp.zeros(()))
    return {"price": value.price, "error": value.error}, value.covered


def run(
    measure: Measure,
    book: Trade,
    lattice: Lattice | None,
    mesh: Mesh | None,
    batch: int | None = None,
    warn: bool = True,
) -> dict[str, Array]:
    """Measure a book, and speak up about any result that is known to be bad."""
    if isinstance(book.arithmetic, Float32) and not _x64():
        # Only the slices are single precision, so the rest needs 64 bits for this one call.
        with jax.enable_x64():
            return book.arithmetic.narrow(run(measure, book, lattice, mesh, batch, warn))
    lattice = lattice or DEFAULT_LATTICE
    check_call(book, lattice)
    book = book._replace(contract=book.contract.in_market(book.market))
    if type(book.contract).fits is not Contract.fits:
        enforce(on_host(book.contract).fits(on_host(book.market)))
    results = run_compiled(measure, book, lattice.for_market(book.market), mesh, batch=batch)
    if is_traced(results):
        return results | {
            "price": results["price"] * jnp.where(results["error"] == jnp.inf, jnp.nan, 1)
        }
    raise_on_failure(book, lattice, np.asarray(results["price"]))
    if warn and (doubtful := relative_error(book, results) > WARNING_ERROR).any():
        worst = np.asarray(results["error"])[doubtful].max()
        fault = (
            "overflowed in fixed point: use more bits before the point"
            if worst == np.inf
            else f"may be off by up to {worst:.2g}: use more steps, and see jt.estimate"
        )
        warnings.warn(
            f"{doubtful.sum()} of {doubtful.size} prices {fault}", AccuracyWarning, stacklevel=3
        )
    return results


def _x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def check_call(book: Trade, lattice: Lattice) -> None:
    kinds = {
        "contract": Contract,
        "market": AnyMarket,
        "arithmetic": Arithmetic,
        "lattice": Lattice,
    }
    for (name, kind), given in zip(kinds.items(), (*book, lattice), strict=True):
        if not isinstance(given, kind):
            raise InputError(f"{name} is {given!r}: give a jaxtree {name}")
    if book.contract.several_assets == isinstance(book.market, Market):
        needed = "a CorrelatedMarket" if book.contract.several_assets else "a Market of one asset"
        found, terms = type(book.market).__name__, type(book.contract).__name__
        raise InputError(f"market is a {found}, but {terms} needs {needed}")
    if not _x64():
        raise InputError(
            "JAX is in 32-bit mode, and jaxtree cannot change that for you: add "
            'jax.config.update("jax_enable_x64", True) at the start of your program'
        )


def relative_error(book: Trade, results: dict[str, Any]) -> np.ndarray:
    size = np.maximum(np.asarray(book.market.price_scale()), abs(np.asarray(results["price"])))
    return np.asarray(results["error"]) / size


def raise_on_failure(book: Trade, lattice: Lattice, prices: Any) -> None:
    failed = ~np.isfinite(prices)
    if failed.any():
        first, where = first_true(failed)
        raise InputError(explain_failure(book, lattice, first) + where)


def explain_failure(book: Trade, lattice: Lattice, index: tuple[int, ...]) -> str:
    """Why the trade at `index` of a known book has no finite price."""
    trade = jax.tree.map(lambda leaf: np.asarray(leaf[index]), broadcast(book))
    on_device = jax.tree.map(jnp.asarray, trade)
    schedule, market = on_device.schedule(), on_device.market
    try:
        enforce(trade.checks())
        enforce(
            check_dates(e.name, np.asarray(e.times), trade.contract.expiry)
            for e in schedule.events()
        )
    except InputError as error:
        return str(error)
    spec = tree_spec(schedule, market.points()[..., 0], sweep=False, today=jnp.zeros(()))
    return lattice.for_market(market).explain(spec, market) or (
        "the price is not finite: check that the payoff is finite at every positive spot, that "
        "rates and vols are fractions (0.25 for 25%) and that times are in years"
    )
