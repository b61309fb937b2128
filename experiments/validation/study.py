"""Price each trade as a user would, and count what went wrong."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxtree as jt
from experiments.validation.model import Trade
from experiments.validation.reference import GREEKS, Reference, sizes
from experiments.validation.terms import terms

# As shares of the spot and of a Greek's typical size. Twice these, with no warning, is a miss.
PRICE_TOLERANCE, GREEKS_TOLERANCE = 1e-5, 0.01

# For several assets the tolerance is the limit too.
SEVERAL_ASSETS_TOLERANCE = 3e-5

# The solver's own error is taken to be this share of what its extrapolation added.
SOLVERS_SHARE = 0.25

HEADER = (
    *("Family", "Trades", "Median price error", "Worst price error", "Worst Greek"),
    *("Silent misses", "Warnings", "False alarms", "Price covered", "Greeks covered"),
)


class Outcome(NamedTuple):
    price_error: float  # the worse of those of `jt.price` and `jt.greeks`
    greeks_error: float
    missed: bool
    warned: bool
    price_covered: bool
    greeks_covered: bool

    @property
    def false_alarm(self) -> bool:
        right = self.price_error <= PRICE_TOLERANCE and self.greeks_error <= GREEKS_TOLERANCE
        return self.warned and right


def tolerance_for(trade: Trade) -> float:
    return SEVERAL_ASSETS_TOLERANCE if "spots" in trade else PRICE_TOLERANCE


def limit_for(trade: Trade) -> float:
    """The price error that is a miss, if it comes with no warning."""
    return SEVERAL_ASSETS_TOLERANCE if "spots" in trade else 2 * PRICE_TOLERANCE


def _with_warning(call: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, any(each.category is jt.AccuracyWarning for each in caught)


def examine(trade: Trade, reference: Reference, steps: int | None = None) -> Outcome:
    """Two assets are asked for the tolerance that one has by default. Three would take minutes."""
    is_default = steps is None and len(trade.get("spots", ())) > 2
    with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
        arguments = (
            *terms(trade),
            jt.Accurate(steps, tolerance=None if is_default else PRICE_TOLERANCE),
        )
    price, price_warned = _with_warning(lambda: jt.price(*arguments))
    greeks, greeks_warned = _with_warning(lambda: jt.greeks(*arguments, errors=True))
    estimate, typical = jt.estimate(*arguments), sizes(trade, reference.values)

    def error(name: str, value: Any) -> float:
        return float(np.max(abs(np.asarray(value) - reference.values[name]) / typical[name]))

    def covered(name: str, value: Any, estimate: Any) -> bool:
        allowed = np.asarray(estimate) + SOLVERS_SHARE * np.asarray(reference.doubts[name])
        return bool(np.all(abs(np.asarray(value) - reference.values[name]) <= allowed))

    alone, beside = error("price", price), error("price", greeks.price)
    worst = max(error(name, getattr(greeks, name)) for name in GREEKS)
    right = beside <= 2 * PRICE_TOLERANCE and worst <= 2 * GREEKS_TOLERANCE
    return Outcome(
        price_error=max(alone, beside),
        greeks_error=worst,
        missed=not (alone <= 2 * PRICE_TOLERANCE or price_warned) or not (right or greeks_warned),
        warned=price_warned or greeks_warned,
        price_covered=covered("price", *estimate),
        greeks_covered=all(
            covered(name, getattr(greeks, name), getattr(greeks.errors, name)) for name in GREEKS
        ),
    )


def summary(title: str, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
    """A row under `HEADER`. Errors include those that were warned of."""
    price, greeks, missed, warned, *covered = np.array(outcomes, float).T
    return (
        title,
        f"{len(outcomes):,}",
        f"{np.median(price):.0e}",
        f"{price.max():.1e}",
        f"{greeks.max():.1%}",
        *(f"{sum(x):.0f}" for x in (missed, warned, [each.false_alarm for each in outcomes])),
        *(f"{each.mean():.1%}" for each in covered),
    )
