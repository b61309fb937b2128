"""Calls and puts on several assets."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import combinations
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.contracts.base import Hints
from jaxtree.contracts.exercise import Exercise, Option
from jaxtree.core.arguments import (
    Names,
    check_right,
    numbers,
    optional,
    right_sign,
    single_choice,
    years,
)
from jaxtree.core.checks import Check, InputError, finite, for_all
from jaxtree.core.nodes import Nodes, Offer, weighted_sum
from jaxtree.core.terms import Numbers

UNDERLYINGS = ("max", "min", "spread", "exchange", "basket", "geometric")


def _greater(first: Array, second: Array) -> Array:
    return jnp.where(first < second, second, first)


class MultiAsset(Option):
    """A call, max(U - strike, 0), or a put on a function U of the spots of a `CorrelatedMarket`.

    For any other function, use `Payoff`.

    Args:
        right: "call" or "put"; or +1 or -1, which may be traced.
        strike: A price, in the spot's currency. It may be negative.
        expiry: Years from today.
        underlying: "max", "min", "basket" (Σ w S), "geometric" (Π S^w), or "spread", a basket whose
            weights are (1, -1) unless given. "exchange" is a spread, for a strike of zero.
        weights: One for each asset, along a last axis. By default they are equal and sum to one.
        exercise: "european", "american" or "bermudan".
        exercise_times: A Bermudan's dates in years, along a last axis. Expiry is always one too.
        first_exercise: The time from which an American may be exercised; today if not given.

    Example:
        >>> pair = jt.CorrelatedMarket([100, 95], rate=0.05, vols=[0.2, 0.3], corr=0.4)
        >>> print(jt.price(jt.MultiAsset("call", 100, 1, "max"), pair).round(3))
        17.149
    """

    right: Numbers
    strike: Numbers
    expiry: Numbers
    underlying: str = eqx.field(static=True)
    weights: Numbers | None
    exercise: Exercise

    own_axes: ClassVar = {"weights": 1}
    in_fixed_point: ClassVar = True
    several_assets: ClassVar = True

    def __init__(
        self,
        right: Names | Numbers,
        strike: Numbers,
        expiry: Numbers,
        underlying: str,
        weights: Numbers | None = None,
        exercise: Names | Exercise = "european",
        exercise_times: Numbers | None = None,
        *,
        first_exercise: Numbers | None = None,
    ) -> None:
        self.right = right_sign(right)
        self.strike = numbers("strike", strike)
        self.expiry = years("expiry", expiry)
        self.underlying = underlying = single_choice("underlying", underlying, UNDERLYINGS)
        if weights is None and underlying in ("spread", "exchange"):
            weights = [1.0, -1.0]
        if weights is not None and underlying in ("max", "min"):
            raise InputError(f"weights is given, but the {underlying} has none: leave them out")
        self.weights = optional(numbers, "weights", weights)
        self.exercise = Exercise.of(exercise, exercise_times, first_exercise)

    def _level(self, spots: Array, maximum: Callable[[Array, Array], Array]) -> Array:
        each = list(spots)
        weights = np.full(len(each), 1 / len(each)) if self.weights is None else self.weights
        if self.underlying == "max":
            return reduce(maximum, each)
        if self.underlying == "min":
            return -reduce(maximum, [-spot for spot in each])
        if self.underlying == "geometric":
            return jnp.exp(
                reduce(jnp.add, [w * jnp.log(s) for w, s in zip(weights, each, strict=True)])
            )
        return reduce(jnp.add, [w * spot for w, spot in zip(weights, each, strict=True)])

    def payoff(self, nodes: Nodes) -> Array:
        return nodes.maximum(0.0, self.on_date(nodes))

    def on_date(self, nodes: Nodes) -> Array:
        return self.right * self._level(nodes.spots, nodes.maximum) - self.right * self.strike

    def intrinsic(self, nodes: Nodes) -> Offer:
        """The gain leaves out the kinks of a max or a min, where it would be a spike."""
        move, level = nodes.move, self._level(nodes.spots, _greater)
        if self.underlying == "geometric":
            growths = [self._level(factor, _greater) for factor in move.factors]
            waited = level * weighted_sum(move.weights, growths)
        else:
            waited = self._level(nodes.spots * (1 - move.payout), _greater)
        value = self.right * level - self.right * self.strike
        return Offer(value, self.right * (level - waited - move.interest * self.strike))

    def ridges(self, assets: int) -> Array | None:
        """A put on the max, and a call on the min, pay most where two spots are equal."""
        if self.exercise.american is None or self.underlying not in ("max", "min") or assets < 2:
            return None
        peaked = self.exercisable() & (self.right * (1 if self.underlying == "min" else -1) > 0)
        return peaked * jnp.array([a - b for a, b in combinations(np.eye(assets), 2)])

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        return Hints(regular_offer=True, covers_exercise=True, distinct_dates=True)

    def checks(self) -> Iterator[Check]:
        yield check_right(self.right)
        yield finite("strike", self.strike)
        yield from super().checks()
        if self.weights is not None and self.weights.ndim:
            yield for_all(finite("weights", self.weights))

    def fits(self, market: Any) -> Iterator[Check]:
        if self.weights is not None and self.weights.shape[-1:] != (market.assets,):
            raise InputError(
                f"weights has shape {self.weights.shape} for {market.assets} assets: give one each"
            )
        yield from ()
