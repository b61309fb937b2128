"""How the error of a price falls with the steps, and with the time that they take."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtree.contracts.base import Contract
from jaxtree.core.alerts import alert, held
from jaxtree.core.arguments import choice
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.core.terms import batch_shape, broadcast
from jaxtree.lattices.base import Lattice, step_counts
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.lattices.named import NAMES, lattice_named, steps_near
from jaxtree.markets.base import AnyMarket
from jaxtree.measures.price import estimate, price
from jaxtree.runtime.settings import configure

# From a number of steps to a lattice.
Family = Callable[[int], Lattice]

USUAL_STEPS = np.geomspace(16, 500, 24).round().astype(int)

# As a share of the spot. A reference that misses it says so in its own estimate.
REFERENCE_TOLERANCE = 1e-7

# A price is timed as the best of so many calls, or of fewer once they have taken so many seconds.
MOST_CALLS, MOST_SECONDS = 5, 0.2

# A call of fewer seconds is largely Python's, so a book of so many copies is timed instead.
BRIEF, COPIES = 1e-3, 64


class Run(NamedTuple):
    """Of one scheme. Where a count was refused the numbers are NaN, and the message says why."""

    steps: np.ndarray
    prices: np.ndarray
    errors: np.ndarray
    seconds: np.ndarray
    messages: list[str]
    order: float


class Convergence(NamedTuple):
    """The result of `converge`.

    Attributes:
        runs: For each scheme's name: its `steps`, `prices`, `errors` and `seconds`, its fitted
            `order`, and in `messages` the reason for any count that it refused.
        reference: The price that errors are measured from.
        reference_error: An estimate of its own error; 0 if it was given.
    """

    runs: dict[str, Run]
    reference: float
    reference_error: float

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns with a row for each scheme and count, as a DataFrame takes them."""
        header = "scheme", "steps", "price", "error", "seconds", "order", "message"
        each = [
            np.broadcast_arrays(
                name, run.steps, run.prices, run.errors, run.seconds, run.order, run.messages
            )
            for name, run in self.runs.items()
        ]
        return dict(zip(header, map(np.concatenate, zip(*each, strict=True)), strict=True))


class _Point(NamedTuple):
    price: float = np.nan
    seconds: float = np.nan
    message: str = ""


def converge(
    contract: Contract,
    market: AnyMarket,
    schemes: str | Sequence[str] | Mapping[str, Family] = ("accurate", "crr", "boyle"),
    steps: Sequence[int] | None = None,
    reference: float | None = None,
) -> Convergence:
    """The error and the time of one trade's price, by scheme and by number of steps.

    The order is p in error ≈ c steps^-p, fitted by least squares to the logarithms. Errors below
    the reference's own are left out of the fit, and it is NaN with fewer than three that are not.
    An error that oscillates needs many counts for a steady fit. Times are on one core, once the
    program is compiled, for a trade in a book.

    Args:
        contract: One trade.
        market: One market.
        schemes: Names, such as "crr" or "accurate". Or a dict, from any names to functions that
            make a lattice from a number of steps.
        steps: The counts. By default they are 24 from 16 to 500, made odd for "leisen_reimer".
        reference: The true price. By default it is the default lattice's, at a tolerance of 1e-7.

    Returns:
        A `Convergence`.

    Example:
        >>> call, market = jt.Vanilla("call", 105, 1), jt.Market(100, 0.05, 0.25)
        >>> exact = jt.analytic.black_scholes("call", 100, 105, 1, 0.05, 0.25)
        >>> study = jt.converge(call, market, "leisen_reimer", reference=exact)
        >>> print(round(study.runs["leisen_reimer"].order, 1))
        2.0
    """
    if shape := batch_shape((contract, market)):
        raise InputError(f"the trades have shape {shape}, but a study is of one: pick it")
    families = schemes if isinstance(schemes, Mapping) else _families(schemes)
    if not families:
        raise InputError("schemes is empty: give at least one, such as 'crr'")
    if steps is not None:
        step_counts(steps)
    own_error = 0.0
    if reference is None:
        finest = estimate(contract, market, Accurate(tolerance=REFERENCE_TOLERANCE))
        reference, own_error = float(finest.price), float(finest.error)

    def run(name: str, family: Family) -> Run:
        counts = [steps_near(name, n) for n in USUAL_STEPS] if steps is None else np.ravel(steps)
        points = [_timed(contract, market, family, int(count)) for count in counts]
        prices = np.array([point.price for point in points])
        errors = prices - float(reference)
        return Run(
            steps=np.array(counts),
            prices=prices,
            errors=errors,
            seconds=np.array([point.seconds for point in points]),
            messages=[point.message for point in points],
            order=_fitted_order(np.array(counts), abs(errors), own_error),
        )

    # A draft would be timed in place of the real program, and coarse trees are meant to be off.
    with configure(optimise=True, cores=1, progress=False), held(AccuracyWarning):
        runs = {name: run(name, family) for name, family in families.items()}
    for name, each in runs.items():
        if refusals := [message for message in each.messages if message]:
            alert(AccuracyWarning(f"{name} lacks {len(refusals)} of its prices: {refusals[0]}"))
    return Convergence(runs, float(reference), own_error)


def _families(schemes: str | Sequence[str]) -> dict[str, Family]:
    names = choice("schemes", [schemes] if isinstance(schemes, str) else list(schemes), NAMES)
    return {name: partial(lattice_named, name) for name in names.tolist()}


def _timed(contract: Contract, market: AnyMarket, family: Family, steps: int) -> _Point:
    try:
        lattice = family(steps)
        found = float(price(contract, market, lattice))
    except InputError as error:
        return _Point(message=str(error))
    seconds = _best_time(partial(price, contract, market, lattice))
    if seconds < BRIEF:
        contracts, markets, _ = broadcast((contract, market, np.zeros(COPIES)))
        seconds = _best_time(partial(price, contracts, markets, lattice)) / COPIES
    return _Point(found, seconds)


def _best_time(call: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < MOST_CALLS and sum(times) < MOST_SECONDS:
        begun = time.perf_counter()
        call()
        times.append(time.perf_counter() - begun)
    return min(times)


def _fitted_order(steps: np.ndarray, errors: np.ndarray, least: float) -> float:
    known = errors > least
    if len(np.unique(steps[known])) < 3:
        return np.nan
    return -float(np.polyfit(np.log(steps[known]), np.log(errors[known]), 1)[0])
