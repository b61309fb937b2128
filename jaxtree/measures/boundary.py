"""Where a contract should be exercised early."""

from numbers import Integral

import jax
import numpy as np

from jaxtree.contracts.base import Contract
from jaxtree.contracts.declared import declared_hints
from jaxtree.core.alerts import alert
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.core.precision import as_result, in_float64
from jaxtree.core.terms import broadcast, is_traced
from jaxtree.engine.strategy import Runs
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.market import Market
from jaxtree.measures.boundaries.any_contract import MeasureRegion
from jaxtree.measures.boundaries.call_or_put import measure_call_or_put
from jaxtree.measures.boundaries.edges import Boundary
from jaxtree.measures.calls import prepare, raise_on_failure, refuse_conventions
from jaxtree.runtime.rows import is_heavy
from jaxtree.runtime.run import run

# In log price. The boundary's error grows as the cube of the spacing, and is 0.2% at this one.
WIDEST_SPACING = 0.09

# What the default lattice takes in turn, until its nodes are that close.
STEPS = 400, 1600, 6400


def exercise_boundary(
    contract: Contract,
    market: Market,
    lattice: Lattice | None = None,
    *,
    region: int | None = None,
) -> Boundary:
    """Where a contract should be exercised early.

    On the default lattice it is found between nodes: for an American from the square root of the
    premium, which is linear there. A call's or a put's is within about 0.1% at the default steps,
    but for the last few before expiry. If σ√T is over 1 it takes more steps, or warns. On a
    textbook lattice it is the outermost node at which the holder exercises.

    Args:
        contract: Any on one asset that has an `offer`, or else an event that `exercises`. The
            trades of a book must be all Americans or all Bermudans.
        market: Lognormal, with no escrow and no `delivery_lag`.
        lattice: As for `price`.
        region: If exercise pays in several ranges of the spot, as a straddle's does: which to give,
            from 0 for the lowest or from -1 for the highest. Without it the lowest is given, with a
            warning.

    Returns:
        `times` in years, and the spots `lower` and `upper` between which to exercise then. Each has
        the book's shape, then any axes of the contract's states, and a last axis: of steps, or of a
        Bermudan's dates. A region that runs off the nodes ends at 0 or at infinity, as a put's or a
        call's does. Both are NaN when no node calls for exercise. On the date of a dividend, they
        are those of the moment before it if any holder exercises then, as a call's may.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> times, lower, upper = jt.exercise_boundary(put, jt.Market(100, 0.05, 0.25))
        >>> print(times[::100], upper[::100].round(1))
        [0.   0.25 0.5  0.75] [74.9 76.6 79.  82.8]
    """
    book, chosen = prepare(Trade(contract, market), lattice)
    if not isinstance(market, Market):
        raise InputError("market has several assets, whose boundary is no range of spots: give one")
    if region is not None and not isinstance(region, Integral):
        raise InputError(f"region is {region!r}: give 0 for the lowest, 1 for the next, and so on")
    refuse_conventions(market, "exercise_boundary")
    option = contract.call_or_put()
    if option is not None and (option.american is None) == (option.exercise_times is None):
        raise InputError("exercise must be 'american' or 'bermudan', and the same for every trade")
    # With every field broadcast, each trade is a row of its own rather than a point of a sweep.
    book = broadcast(book).running(Runs.LISTED)
    if isinstance(chosen, Accurate) and not is_traced(book):
        chosen = _with_close_nodes(book, chosen)
    is_plain = declared_hints(contract).plain_option and isinstance(chosen, Accurate)
    if option is not None and option.first_exercise is None and is_plain and region is None:
        boundary, lost = run(measure_call_or_put, book, chosen)
        doubt = "the boundary left the lattice at some times, and is NaN there: the vol is too "
        doubt += "small beside the drift"
        is_doubtful = lost > 0
    else:
        boundary, regions = run(MeasureRegion(int(region or 0)), book, chosen)
        if not is_traced(regions):
            raise_on_failure(book, chosen, regions)
        doubt = "exercise pays in several ranges of the spot, and only the lowest is given: "
        doubt += "choose one with `region`"
        is_doubtful = (regions > 1) & (region is None)
    if not is_traced(is_doubtful) and is_doubtful.any():
        alert(AccuracyWarning(doubt))
    if option is not None and (dates := option.exercise_times) is not None:  # without any padding
        boundary = Boundary(*(field[..., : dates.shape[-1]] for field in boundary))
    return Boundary(*map(as_result, boundary))


@in_float64
def _with_close_nodes(book: Trade, lattice: Accurate) -> Accurate:
    def deviation(trade: Trade) -> jax.Array:
        return trade.market.deviation(trade.market.spot, trade.contract.expiry)

    widest = np.max(jax.vmap(deviation)(broadcast(book, flat=True)), initial=0)
    needed = 3 * (widest / WIDEST_SPACING) ** 2
    if lattice.steps is None and needed > lattice.count and not is_heavy(book):
        steps = next((steps for steps in STEPS if steps >= needed), STEPS[-1])
        lattice = Accurate(steps, lattice.memory_limit)
    if needed > lattice.count:
        remedy = f"use at least {np.ceil(needed):,.0f} steps"
        alert(AccuracyWarning(f"the nodes are too far apart to place the boundary well: {remedy}"))
    return lattice
