"""The chance that a contract ends early, and when."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.contracts.base import Contract
from jaxtree.contracts.declared import may_exercise
from jaxtree.contracts.marked import Mark, Marked
from jaxtree.core.alerts import alert
from jaxtree.core.checks import AccuracyWarning
from jaxtree.core.display import as_columns, shown
from jaxtree.core.precision import as_result
from jaxtree.core.terms import broadcast, is_traced, with_fields
from jaxtree.engine.conventions import restated, with_conventions
from jaxtree.engine.forward_mode import jacobian
from jaxtree.engine.results import Accuracy
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import Valuation, valuation
from jaxtree.lattices.base import Lattice
from jaxtree.markets.base import AnyMarket
from jaxtree.measures.calls import prepare, raise_on_failure
from jaxtree.runtime.refinement import greeks_in_doubt
from jaxtree.runtime.run import run_refined

# A smaller chance is within the lattice's error, and has no time.
LEAST_CHANCE = 1e-6

# Extrapolating the chance of exercise at any moment leaves less than this share of the trees' gap.
LEFT_OF_GAP = 1 / 4

# Where the boundary stands still between two nodes, both trees may misplace it alike. They then
# miss up to this much at 400 steps, and less as the nodes draw closer.
STANDING_BOUNDARY = 0.0075


class Stopping(NamedTuple):
    """The result of `stopping`. Each field has the book's shape.

    Attributes:
        exercise_chance: That the holder exercises before expiry.
        exercise_time: The expected time of that in years, if it happens. It is NaN if the chance is
            under 1e-6.
        knock_out_chance: That it ends in any other way: by a barrier, a call or a hazard.
        knock_out_time: The expected time of that, likewise.
        life: The expected time until it ends in any way, expiry included.
        error: An estimate of the largest error of a chance, or of a time × its chance over the
            expiry. It is 0 on a textbook lattice, which has no estimate.
    """

    exercise_chance: Array
    exercise_time: Array
    knock_out_chance: Array
    knock_out_time: Array
    life: Array
    error: Array

    def __repr__(self) -> str:
        return shown("Stopping", self._asdict())

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns, as a DataFrame takes them."""
        return as_columns(self._asdict(), np.ndim(self.life))


class _Measured(NamedTuple):
    stopping: Stopping
    accuracy: Accuracy


def stopping(contract: Contract, market: AnyMarket, lattice: Lattice | None = None) -> Stopping:
    """The chance and the expected time of early exercise, and of a knock-out.

    They are under the pricing measure, in which the asset grows at the rate less the yield. Each is
    a derivative of the price, in a payment made when the contract ends. A trade whose estimate is
    over 0.01 gets finer trees, and then a warning.

    The holder of an American `Barrier` who exercises in the last instant before a knock-out counts
    as knocked out. A decision of your own that is not the greater or the lesser of two values would
    move with that payment, and must not depend on the values.

    Args:
        contract: Any, built in or your own.
        market: As for `price`.
        lattice: As for `price`.

    Returns:
        A `Stopping`.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> found = jt.stopping(put, jt.Market(spot=100, rate=0.05, vol=0.25))
        >>> print(found.exercise_chance.round(2), found.exercise_time.round(2))
        0.5 0.67
    """
    book, chosen = prepare(Trade(contract, market), lattice)
    # With every field broadcast, each trade is a row of its own rather than a point of a sweep.
    found = run_refined(_measure_stopping, broadcast(book), chosen)
    if not is_traced(found):
        raise_on_failure(book, chosen, found.stopping.life)
        if (doubtful := greeks_in_doubt(found.accuracy, chosen)).any():
            worst = np.max(found.stopping.error)
            message = f"{doubtful.sum()} of {doubtful.size} trades' chances may be off, by up to "
            alert(AccuracyWarning(f"{message}{worst:.2g}: use more steps"))
    return Stopping(*map(as_result, found.stopping))


def _measure_stopping(trade: Trade, lattice: Lattice, root: Array) -> tuple[_Measured, Array]:
    contract, market, _ = restated(trade.contract, trade.market, 0.0)
    if with_conventions(market) is not None:  # what is left of them moves no decision
        market = with_fields(market, delivery_lag=None)

    def priced(marks: Array) -> tuple[Array, tuple[Accuracy, Valuation]]:
        marked = Marked(contract, market, Mark(marks[0], marks[1]), Mark(marks[2], marks[3]))
        own = trade._replace(contract=marked, market=market)
        value = valuation(own, lattice, market.points()[..., 0], today=jnp.zeros(()))
        return jnp.stack([value.price, value.gap]), (value.priced(own).accuracy, value)

    (slopes, gaps), (accuracy, value) = jacobian(priced, 4, trade.strategy.draft)
    expiry, sound = contract.expiry, 1 + 0 * accuracy.relative_error
    exercised, exercised_years, knocked, knocked_years = jnp.unstack(slopes, axis=-1)
    # Exercise crowds into the last moments, which a tree misses by the root of its step. So that
    # chance lacks the whole gap to a tree of a quarter of the steps, and lacks it at expiry.
    at_any_moment = may_exercise(contract) * lattice.extrapolates
    missed = at_any_moment * (1 - value.share) * gaps[..., 0]
    exercised, exercised_years = exercised + missed, exercised_years + missed * expiry
    largest_gap = (abs(gaps) / jnp.tile(jnp.stack([1, expiry + 1e-300]), 2)).max(-1)
    error = largest_gap * jnp.maximum(value.share, at_any_moment * LEFT_OF_GAP)
    error = jnp.maximum(error, at_any_moment * STANDING_BOUNDARY * jnp.sqrt(value.coarseness))
    found = Stopping(
        exercise_chance=jnp.clip(exercised, 0, 1) * sound,
        exercise_time=_given(exercised_years, exercised, expiry),
        knock_out_chance=jnp.clip(knocked, 0, 1) * sound,
        knock_out_time=_given(knocked_years, knocked, expiry),
        life=(exercised_years + knocked_years + (1 - exercised - knocked) * expiry) * sound,
        error=error,
    )
    # It is the chances that are asked for, and so they alone call for finer trees.
    accuracy = accuracy._replace(relative_error=0 * sound, greeks_error=error)
    return _Measured(found, accuracy), value.covered


def _given(years: Array, chance: Array, expiry: Array) -> Array:
    happens = chance >= LEAST_CHANCE
    return jnp.where(happens, jnp.clip(years / jnp.where(happens, chance, 1), 0, expiry), jnp.nan)
