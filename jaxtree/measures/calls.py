"""What every public call does around its run: check the arguments, and report bad results."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.arithmetic.float32 import Float32
from jaxtree.contracts.base import Contract
from jaxtree.core.arguments import check_dates
from jaxtree.core.checks import AccuracyWarning, InputError, enforce, first_true, users_stack_level
from jaxtree.core.precision import in_float64, is_tracing, x64_is_on
from jaxtree.core.terms import broadcast, on_host
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.valuation import Trade, tree_spec
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.market import AnyMarket, Market
from jaxtree.runtime.refinement import Results, all_within, is_traced_result
from jaxtree.runtime.run import run_refined

# An estimated error of this share of the spot earns a warning.
WARN_ABOVE = 2e-4

DEFAULT_LATTICE = Accurate()

_KINDS = {"contract": Contract, "market": AnyMarket, "arithmetic": Arithmetic, "lattice": Lattice}


def prepare(book: Trade, lattice: Lattice | None) -> tuple[Trade, Lattice]:
    """The book and the lattice as they are run, once they are known to suit each other."""
    lattice = lattice or DEFAULT_LATTICE
    for (name, kind), given in zip(_KINDS.items(), (*book[:3], lattice), strict=True):
        if kind not in type(given).__mro__:  # `isinstance` is slow for abstract classes
            raise InputError(f"{name} is {given!r}: give a jaxtree {name}")
    contract, market, arithmetic, _ = book
    if contract.several_assets == isinstance(market, Market):
        needed = "a CorrelatedMarket" if contract.several_assets else "a Market of one asset"
        found, terms = type(market).__name__, type(contract).__name__
        raise InputError(f"market is a {found}, but {terms} needs {needed}")
    if not x64_is_on() and is_tracing():
        raise InputError(
            "JAX is in 32-bit mode, which jaxtree cannot change under your jit, vmap or grad: add "
            'jax.config.update("jax_enable_x64", True) at the start of your program'
        )
    contract = contract.in_market(market)
    if type(contract).fits is not Contract.fits:
        enforce(on_host(contract).fits(on_host(market)))
    return Trade(contract, market, arithmetic), lattice.for_market(market)


def measured(
    measure: Measure, book: Trade, lattice: Lattice | None, mesh: Mesh | None, batch: int | None
) -> Results:
    """Measure a book, and speak up about any price that is known to be bad."""
    if type(book.arithmetic) is Float32 and not x64_is_on():
        # Only the slices are single precision, so the rest needs 64 bits for this one call.
        with jax.enable_x64():
            return book.arithmetic.narrow(measured(measure, book, lattice, mesh, batch))
    book, lattice = prepare(book, lattice)
    results = run_refined(measure, book, lattice, mesh, batch)
    if is_traced_result(results):
        overflowed = results["error"] == jnp.inf
        return results | {"price": results["price"] * jnp.where(overflowed, jnp.nan, 1)}
    if all_within(results, WARN_ABOVE):
        return results
    raise_on_failure(book, lattice, results["price"])
    if (inaccurate := is_inaccurate(results)).any():
        errors = np.where(inaccurate, results["error"], 0)
        fault = (
            "overflowed in fixed point: use more bits before the point"
            if errors.max() == np.inf
            else f"may be off by up to {errors.max():.2g}: use more steps, and see jt.estimate"
        )
        message = f"{inaccurate.sum()} of {inaccurate.size} prices {fault}"
        warnings.warn(AccuracyWarning(message, errors), stacklevel=users_stack_level())
    return results


def is_inaccurate(results: Results) -> np.ndarray:
    return results["relative_error"] > WARN_ABOVE


def raise_on_failure(book: Trade, lattice: Lattice, prices: np.ndarray) -> None:
    if not (finite := np.isfinite(prices)).all():
        first, where = first_true(~finite)
        raise InputError(explain_failure(book, lattice, first) + where)


@in_float64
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
