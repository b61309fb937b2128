"""What every public call does around its run: check the arguments, and report bad results."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.arithmetic.float32 import Float32
from jaxtree.contracts.base import Contract
from jaxtree.core.alerts import alert
from jaxtree.core.arguments import check_dates
from jaxtree.core.checks import AccuracyWarning, InputError, enforce, first_true
from jaxtree.core.precision import in_float64, is_tracing, usual_promotion, x64_is_on
from jaxtree.core.primitives import identity_primitive
from jaxtree.core.terms import batch_shape, broadcast, is_traced, on_host
from jaxtree.engine.conventions import refuse_mismatch, room_for_closures, with_conventions
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.strategy import Strategy
from jaxtree.engine.sweeps import Measure
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import tree_spec
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.market import Market
from jaxtree.runtime import settings
from jaxtree.runtime.refinement import all_within, greeks_in_doubt, is_known, price_in_doubt
from jaxtree.runtime.run import run_priced

DEFAULT_LATTICE = Accurate()

# How many trades a warning names.
NAMED = 5

SWITCH_ON = 'add jax.config.update("jax_enable_x64", True) at the start of your program'
MORE_STEPS = "use more steps, or a looser tolerance"
MORE_BITS = "use more bits before the point"

_KINDS = {"contract": Contract, "market": AnyMarket, "arithmetic": Arithmetic, "lattice": Lattice}


def prepare(book: Trade, lattice: Lattice | None, many: bool = False) -> tuple[Trade, Lattice]:
    """The book and the lattice as they are run, once they are known to suit each other.

    If there may be `many` lattices, a batch of them moves into the book. Its first entry then
    answers for the settings that they share.
    """
    lattice = lattice or DEFAULT_LATTICE
    for (name, kind), given in zip(_KINDS.items(), (*book[:3], lattice), strict=True):
        if kind not in type(given).__mro__:  # `isinstance` is slow for abstract classes
            raise InputError(f"{name} is {given!r}: give a jaxtree {name}")
    contract, market, arithmetic, *_ = book
    if contract.several_assets == (Market in type(market).__mro__):
        needed = "a CorrelatedMarket" if contract.several_assets else "a Market of one asset"
        found, terms = type(market).__name__, type(contract).__name__
        raise InputError(f"market is a {found}, but {terms} needs {needed}")
    if not x64_is_on() and is_tracing():
        raise InputError(
            "JAX is in 32-bit mode, which jaxtree cannot change under your jit, vmap or grad: "
            + SWITCH_ON
        )
    refuse_mismatch(contract, market)
    contract = contract.in_market(market)
    if type(contract).fits is not Contract.fits:
        enforce(on_host(contract).fits(on_host(market)))
    strategy = book.strategy if settings.takes_shortcuts() else Strategy(shortcuts=False)
    if lattice.extrapolates and (room := room_for_closures(contract, market)):
        strategy = replace(strategy, closures=room)
    book = Trade(contract, market, arithmetic, book.quote, strategy)
    if not lattice.is_batch():
        return book, lattice.for_market(market)
    if not many:
        raise InputError(
            f"lattice has arrays of shape {batch_shape(lattice)}, which only price, greeks and "
            "estimate take: give one lattice"
        )
    book = book._replace(lattice=lattice)
    batch_shape(book)  # it raises if they do not broadcast
    first = jax.tree.map(lambda x: np.ones(()) if is_traced(x) else np.ravel(x)[0], lattice)
    return book, first.singled_out().for_market(market)


def refuse_conventions(market: AnyMarket, what: str) -> None:
    """For what shows a tree's own nodes, which are not the prices of a restated trade."""
    if with_conventions(market) is not None:
        raise InputError(f"{what} takes no normal model, escrow or delivery_lag: leave them out")


def check_estimable(lattice: Lattice | None) -> None:
    if lattice is not None and not getattr(lattice, "extrapolates", False):
        raise InputError(
            f"lattice is {type(lattice).__name__}, whose error oscillates with the steps: "
            "to estimate it, subtract the price on the default lattice"
        )


def measured(
    measure: Measure, book: Trade, lattice: Lattice | None, mesh: Mesh | None, batch: int | None
) -> Priced:
    """Measure a book, and speak up about any price that is known to be bad."""
    if type(book.arithmetic) is Float32 and not x64_is_on():
        return _in_32_bit_mode(measure, book, lattice, mesh, batch)
    book, lattice = prepare(book, lattice, many=True)
    results = run_priced(measure, book, lattice, mesh, batch)
    if not is_known(results.accuracy):
        with usual_promotion():
            overflowed = results.accuracy.error == jnp.inf
            return results._replace(price=results.price * jnp.where(overflowed, jnp.nan, 1))
    if not all_within(results.accuracy, lattice):
        raise_on_failure(book, lattice, results.price)
        warn_of_doubts(results.accuracy, lattice)
    return results


def _in_32_bit_mode(measure: Measure, book: Trade, *how: Any) -> Priced:
    """Only a `Float32`'s slices are single precision, so the rest needs 64 bits for this call."""
    # A tracer may stand for a Python float, which would change its type with the mode.
    book = jax.tree.map(lambda x: x.astype(jnp.float32) if is_traced(x) else x, book)
    with jax.enable_x64():
        results = book.arithmetic.narrow(measured(measure, book, *how))
    return jax.tree.map(_forward_only.bind, results) if is_tracing() else results


def _refuse_reverse_mode(cotangent: Any) -> Any:
    raise InputError(f"reverse mode with Float32 needs 64-bit mode: use jax.jacfwd, or {SWITCH_ON}")


_forward_only = identity_primitive("jaxtree_forward_only", _refuse_reverse_mode)


def doubts(accuracy: Accuracy, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The `errors` and the `greek_errors` of an `AccuracyWarning`."""
    errors = np.where(price_in_doubt(accuracy, lattice), accuracy.error, 0)
    worst = 0 if accuracy.greeks_error is None else accuracy.greeks_error
    shares = np.where(greeks_in_doubt(accuracy, lattice), worst, 0)
    return errors, np.broadcast_to(shares, errors.shape)


def how_far_off(error: float, share: float) -> str:
    """Words for one entry of each of the `doubts`."""
    price = [f"the price may be off by up to {error:.2g}"] if error else []
    greek = [f"a Greek may be off by {share:.1%} of its typical size"] if share else []
    return ", and ".join(price + greek)


def warn_of_doubts(accuracy: Accuracy, lattice: Lattice) -> None:
    errors, shares = doubts(accuracy, lattice)
    if not (count := np.count_nonzero(doubtful := errors + shares)):
        return
    places = [", ".join(map(str, index)) for index in np.argwhere(doubtful)[:NAMED].tolist()]
    more = " and more" if count > NAMED else ""
    where = f" (at index {'; '.join(places)}{more})" if errors.ndim else ""
    fault = f"are beyond the tolerance{where}: {how_far_off(errors.max(), shares.max())}"
    remedy = MORE_STEPS
    if errors.max() == np.inf:
        fault, remedy = f"overflowed in fixed point{where}", MORE_BITS
    message = f"{count} of {errors.size} prices {fault}: {remedy}"
    alert(AccuracyWarning(message, errors, shares))


def raise_on_failure(book: Trade, lattice: Lattice, prices: np.ndarray) -> None:
    if not (finite := np.isfinite(prices)).all():
        first, where = first_true(~finite)
        raise InputError(explain_failure(book, lattice, first) + where)


@in_float64
def explain_failure(book: Trade, lattice: Lattice, index: tuple[int, ...]) -> str:
    """Why the trade at `index` of a known book has no finite price."""
    trade = jax.tree.map(lambda leaf: np.asarray(leaf[index]), broadcast(book))
    if trade.lattice is not None:
        lattice = trade.lattice.singled_out()
    on_device = jax.tree.map(jnp.asarray, trade)
    schedule, market = Schedule.of(on_device), on_device.market
    try:
        enforce(trade.checks())
        enforce(
            check_dates(e.name, np.asarray(e.times), trade.contract.expiry) for e in schedule.events
        )
    except InputError as error:
        return str(error)
    spec = tree_spec(schedule, market.points()[..., 0], sweep=False, today=jnp.zeros(()))
    return lattice.for_market(market).explain(spec, market) or (
        "the price is not finite: check that the payoff is finite at every positive spot, that "
        "rates and vols are fractions (0.25 for 25%) and that times are in years"
    )
