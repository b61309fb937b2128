"""Calls and puts that a barrier knocks out or in."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtree.contracts.base import Event, Hints
from jaxtree.contracts.exercise import Exercise, Option, distinct, years_nearer
from jaxtree.core.arguments import (
    Names,
    check_dates,
    check_right,
    date_lists,
    numbers,
    optional,
    pad_with_infinity,
    right_sign,
    single_choice,
    years,
)
from jaxtree.core.checks import Check, InputError, not_negative, positive
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer, Walls
from jaxtree.core.terms import SAME_DATE, Numbers, with_fields
from jaxtree.markets.market import Accrual

TYPES = tuple(f"{side}-{effect}" for effect in ("out", "in") for side in ("down", "up", "double"))


# A window that has closed is kept open for this long, 30 s, so that the spot is tried.
CLOSED_WINDOW = 1e-6


def check_levels(lower: Numbers | None, upper: Numbers | None) -> Iterator[Check]:
    for name, level in (("lower", lower), ("upper", upper)):
        if level is not None:
            yield positive(name, level)
    if lower is not None and upper is not None:
        yield Check(
            lower < upper, "lower is {:g} and upper is {:g}: lower must be less", (lower, upper)
        )


def level_touched(nodes: Nodes, lower: Numbers | None, upper: Numbers | None) -> Array:
    """For nodes beyond a barrier, the level that they passed on the way."""
    if lower is None or upper is None:
        return upper if lower is None else lower  # type: ignore[return-value]
    return jnp.where(nodes.spots * nodes.spots < lower * upper, lower, upper)


class Barrier(Option):
    """A call or put that dies ("-out") or starts ("-in") when the spot reaches a barrier.

    A spot already past a watched barrier is a hit today. An American knock-out is worth
    max(rebate, intrinsic) on the barrier, since its holder exercises just before. A knock-in cannot
    be exercised before the hit. It has a state axis (not yet hit, hit) and does not use parity,
    which fails under early exercise.

    Args:
        right: "call" or "put"; or +1 or -1, which may be traced.
        strike: A price, in the spot's currency.
        expiry: Years from today.
        barrier_type: "down-", "up-" or "double-", and then "out" or "in". One for the whole batch.
        lower: The level of a down or double barrier.
        upper: The level of an up or double barrier.
        rebate: Cash. A knock-out pays it at the hit, and a knock-in at expiry if never hit.
        exercise: "european", "american" or "bermudan".
        exercise_times: A Bermudan's dates in years, along a last axis. Expiry is always one too.
        monitoring_times: Years, along a last axis. Without them monitoring is continuous.
        window: [start, end] in years, along a last axis. The barrier is watched only within it.
        first_exercise: The time from which an American may be exercised; today if not given.

    Example:
        >>> calls = jt.Barrier("call", 100, 1, "down-out", lower=[80, 90])
        >>> print(jt.price(calls, jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        [11.928  9.111]
    """

    right: Numbers
    strike: Numbers
    expiry: Numbers
    barrier_type: str = eqx.field(static=True)
    lower: Numbers | None
    upper: Numbers | None
    rebate: Numbers
    exercise: Exercise
    monitoring_times: Numbers | None
    window: Numbers | None

    own_axes: ClassVar = {"monitoring_times": 1, "window": 1}
    paddings: ClassVar = {"monitoring_times": pad_with_infinity}
    in_fixed_point: ClassVar = True
    jumps: ClassVar = True

    def __init__(
        self,
        right: Names | Numbers,
        strike: Numbers,
        expiry: Numbers,
        barrier_type: str,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        rebate: Numbers = 0.0,
        exercise: Names | Exercise = "european",
        exercise_times: Numbers | None = None,
        monitoring_times: Numbers | None = None,
        window: Numbers | None = None,
        *,
        first_exercise: Numbers | None = None,
    ) -> None:
        self.right = right_sign(right)
        self.strike = numbers("strike", strike)
        self.expiry = years("expiry", expiry)
        self.barrier_type = single_choice("barrier_type", barrier_type, TYPES)
        self.lower = optional(numbers, "lower", lower)
        self.upper = optional(numbers, "upper", upper)
        self.rebate = numbers("rebate", rebate)
        self.exercise = Exercise.of(exercise, exercise_times, first_exercise)
        self.monitoring_times = optional(date_lists, "monitoring_times", monitoring_times)
        self.window = optional(years, "window", window)
        for name, level, other in (("lower", lower, "up"), ("upper", upper, "down")):
            if (level is None) != self.barrier_type.startswith(other):
                fault = "is missing: give it" if level is None else "is given: leave it out"
                raise InputError(f"barrier_type is '{barrier_type}', but {name} {fault}")
        if self.window is not None and self.window.shape[-1:] != (2,):
            raise InputError(f"window is {window!r}: give [start, end]")

    @property
    def knocks_in(self) -> bool:
        return self.barrier_type.endswith("-in")

    def payoff(self, nodes: Nodes) -> Array:
        vanilla = nodes.hinge(self.strike, self.right)
        return (
            jnp.where(nodes.state([True, False]), self.rebate, vanilla)
            if self.knocks_in
            else vanilla
        )

    def initial_state(self, values: Array) -> Array:
        return values[0] if self.knocks_in else values

    def state_labels(self, nodes: Nodes) -> tuple[str, ...] | None:
        return ("not hit", "hit") if self.knocks_in else None

    def intrinsic(self, nodes: Nodes) -> Offer:
        value, gain = nodes.hinge_offer(self.strike, self.right)
        return Offer(value + nodes.state([NOT_ON_OFFER, 0]) if self.knocks_in else value, gain)

    def walls(self) -> Walls | None:
        return Walls(self.lower, self.upper, self.window) if self.monitoring_times is None else None

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        if self.knocks_in:
            return values[1]
        if self.exercise.american is None:
            return self.rebate
        paid = self.right * (level_touched(nodes, self.lower, self.upper) - self.strike)
        return jnp.where(
            self.exercisable_at(nodes.time) & touching & (paid > self.rebate), paid, self.rebate
        )

    def events(self) -> tuple[Event, ...]:
        if self.monitoring_times is None:
            return super().events()

        def monitor(nodes: Nodes, _: Array, alive: Array) -> Array:
            hit = self.hit(nodes, alive, touching=False)
            if not self.knocks_in and self.exercise.american is not None:
                # The holder exercises just before being knocked out, unless that is already now.
                hit = jnp.broadcast_to(hit, alive.shape)
                hit = self.or_exercised(nodes, hit, nodes.time > SAME_DATE)
            if self.lower is not None:
                alive = nodes.above(self.lower, alive, hit)
            return alive if self.upper is None else nodes.below(self.upper, alive, hit)

        times = distinct(self.monitoring_times)
        if self.window is not None:
            start, end = self.window
            times = jnp.where(
                (times > start - SAME_DATE) & (times < end + SAME_DATE), times, jnp.inf
            )
        return (Event("monitoring_times", times, monitor), *super().events())

    def anchor(self) -> Numbers:
        return self.strike

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        return Hints(
            linear_tails=True, regular_offer=True, covers_exercise=True, distinct_dates=True
        )

    def delivered_later(self, wait: Accrual) -> tuple[Self, Array]:
        """As for a `Vanilla`. The rebate is cash, and does not grow with the asset."""
        growth = jnp.exp(wait.rate - wait.div_yield)
        later = with_fields(self, strike=self.strike / growth, rebate=self.rebate / growth)
        return later, jnp.exp(-wait.div_yield)

    def aged(self, years: float) -> Self:
        watched = self.monitoring_times
        if self.window is None:
            return self._with_time_passed(years, monitoring_times=years_nearer(watched, years))
        if watched is not None:
            start, end = self.window[..., :1], self.window[..., 1:]
            within = (watched > start - SAME_DATE) & (watched < end + SAME_DATE)
            watched = np.where(within, watched, np.inf)
        window = np.maximum(self.window - years, [0, CLOSED_WINDOW])
        return self._with_time_passed(
            years,
            expiry=np.maximum(self.expiry - years, window[..., 1]),
            window=window,
            monitoring_times=years_nearer(watched, years),
        )

    def checks(self) -> Iterator[Check]:
        yield check_right(self.right)
        yield not_negative("strike", self.strike)
        yield from super().checks()
        yield from check_levels(self.lower, self.upper)
        yield not_negative("rebate", self.rebate)
        if self.monitoring_times is not None:
            yield check_dates("monitoring_times", self.monitoring_times, self.expiry)
        if self.window is not None:
            start, end = self.window[..., 0], self.window[..., 1]
            holds = (start >= 0) & (end > start + SAME_DATE) & (end <= self.expiry + SAME_DATE)
            message = (
                "window is [{:g}, {:g}]: give a start before the end, from 0 to the expiry, {:g}"
            )
            yield Check(holds, message, (start, end, self.expiry))
