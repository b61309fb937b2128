"""Prices, and estimates of their error."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtree.checks import AccuracyWarning, InputError, enforce, first_true
from jaxtree.compilation import run_compiled
from jaxtree.contracts.base import Contract
from jaxtree.induction import Trade, make_request, valuation
from jaxtree.lattices.accurate import DEFAULT_STEPS, Accurate
from jaxtree.lattices.base import Lattice
from jaxtree.market import AnyMarket, Market
from jaxtree.schedule import Schedule
from jaxtree.sweeps import Measure
from jaxtree.terms import broadcast, check_dates, is_traced, on_host

# A doubt of this share of the spot earns a warning.
DOUBTFUL = 2e-4


class Estimate(NamedTuple):
    price: Array
    error: Array


def price(
    contract: Contract,
    market: AnyMarket,
    lattice: Lattice | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """The price of every trade, in the broadcast shape of the contract's and market's fields.

    The default lattice is `Accurate()`. Given a `mesh`, its devices share the trades.

    Bad input raises `InputError`, and a price that the lattice could not resolve warns. Under
    `jit`, `vmap` or `grad` values are not known in time for that: a bad trade is NaN there, and
    so are its derivatives.
    """
    return run(measure_price, contract, market, lattice, mesh)["price"]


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
        run(measure_price, contract, market, each, mesh, warn=False)
        for each in (chosen, chosen.halved())
    )
    # Both prices leave out much the same nodes.
    truncation = 4e-5 / (lattice.steps or DEFAULT_STEPS) * market.yardstick()
    error = abs(full["price"] - half["price"]) + full["doubt"] / 2 + truncation
    return Estimate(full["price"], error)


def measure_price(trade: Trade, lattice: Lattice, root: Array) -> tuple[dict[str, Array], Array]:
    value = valuation(trade, lattice, root, today=jnp.zeros(()))
    return {"price": value.price, "doubt": value.doubt}, value.covered


def run(
    measure: Measure,
    contract: Contract,
    market: AnyMarket,
    lattice: Lattice | None,
    mesh: Mesh | None,
    warn: bool = True,
) -> dict[str, Array]:
    """Measure a book, and speak up about any result that is known to be bad."""
    lattice = lattice or Accurate()
    check_call(Trade(contract, market), lattice)
    book = Trade(contract.in_market(market), market)
    enforce(on_host(book.contract).fits(on_host(market)))
    lattice = lattice.for_market(market)
    results = run_compiled(measure, book, lattice, mesh)
    if is_traced(results):
        return results
    raise_on_failure(book, lattice, results["price"])
    if warn and (doubtful := relative_doubt(book, results) > DOUBTFUL).any():
        warnings.warn(
            f"{doubtful.sum()} of {doubtful.size} prices may be off by up to "
            f"{np.asarray(results['doubt'])[doubtful].max():.2g}: "
            "give jt.Accurate more steps, and see jt.estimate",
            AccuracyWarning,
            stacklevel=3,
        )
    return results


def check_call(book: Trade, lattice: Lattice) -> None:
    arguments = ("contract", book.contract, Contract), ("market", book.market, AnyMarket)
    for name, given, kind in (*arguments, ("lattice", lattice, Lattice)):
        if not isinstance(given, kind):
            raise InputError(f"{name} is {given!r}: give a jaxtree {name}")
    if book.contract.several_assets == isinstance(book.market, Market):
        needed = "a CorrelatedMarket" if book.contract.several_assets else "a Market of one asset"
        given, terms = type(book.market).__name__, type(book.contract).__name__
        raise InputError(f"market is a {given}, but {terms} needs {needed}")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX is in 32-bit mode, and jaxtree cannot change that for you: add "
            'jax.config.update("jax_enable_x64", True) at the start of your program'
        )


def relative_doubt(book: Trade, results: dict[str, Any]) -> np.ndarray:
    size = np.maximum(np.asarray(book.market.yardstick()), abs(np.asarray(results["price"])))
    return np.asarray(results["doubt"]) / size


def raise_on_failure(book: Trade, lattice: Lattice, prices: Any) -> None:
    failed = ~np.isfinite(prices)
    if failed.any():
        first, where = first_true(failed)
        raise InputError(explain_failure(book, lattice, first) + where)


def explain_failure(book: Trade, lattice: Lattice, index: tuple[int, ...]) -> str:
    """Why the trade at `index` of a known book has no finite price."""
    trade = jax.tree.map(lambda leaf: np.asarray(leaf[index]), broadcast(book))
    contract, market = jax.tree.map(jnp.asarray, trade)
    schedule = Schedule(contract, market.drops())
    try:
        enforce(trade.checks())
        enforce(
            check_dates(e.name, np.asarray(e.times), trade.contract.expiry)
            for e in schedule.events()
        )
    except InputError as error:
        return str(error)
    request = make_request(schedule, market.points()[..., 0], sweep=False, today=jnp.zeros(()))
    return lattice.for_market(market).explain(request, market) or (
        "the price is not finite: check that the payoff is finite at every positive spot, that "
        "rates and vols are fractions (0.25 for 25%) and that times are in years"
    )
