"""Rights and exercise styles, shared by the built-in contracts."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.checks import Check, InputError, for_all
from jaxtree.contracts.base import Contract, Event
from jaxtree.nodes import Nodes, Offer
from jaxtree.terms import SAME_DATE, Names, Numbers, Terms, choice, date_lists

STYLES = ("european", "american", "bermudan")

# Stands for a payment that may not be taken. It is finite so that its derivatives are too.
NOT_ON_OFFER = -1e30


def check_dates(name: str, times: Numbers, expiry: Numbers) -> Check:
    last = expiry[..., None]
    holds = ((times >= 0) & (times <= last + SAME_DATE)) | (times == np.inf)
    message = f"{name} has {{:g}}: give times from 0 to the expiry, {{:g}}"
    return for_all(Check(holds, message, (times, last)))


class Exercise(Terms):
    """When each trade of a batch may be exercised. Expiry is always one of the moments."""

    american: Numbers | None  # 1 or 0 per trade; None when no trade is American
    times: Numbers | None  # Bermudan dates; None when no trade has any

    own_axes: ClassVar = {"times": 1}

    @classmethod
    def of(cls, style: "Names | Exercise", times: Any) -> "Exercise":
        if isinstance(style, Exercise) and times is None:
            return style
        styles = choice("exercise", style, STYLES)  # type: ignore[arg-type]
        american, bermudan = styles == "american", styles == "bermudan"
        if times is None and bermudan.any():
            raise InputError("exercise is 'bermudan' without exercise_times: give the dates")
        if times is not None:
            times = date_lists("exercise_times", times)
            if not bermudan.any():
                raise InputError(
                    f"exercise_times is given, but exercise is '{styles.flat[0]}': "
                    "use exercise='bermudan', or leave the times out"
                )
            if styles.ndim:
                times = times.__array_namespace__().where(bermudan[..., None], times, np.inf)
        shaped = american.any() or (styles.ndim > 0 and times is None)
        return cls(american.astype(float) if shaped else None, times)

    def events(self, expiry: Numbers, payment: Callable[[Nodes], Array]) -> tuple[Event, ...]:
        if self.times is None:
            return ()

        def exercise(nodes: Nodes, _: Array, held: Array) -> Array:
            return nodes.maximum(held, payment(nodes))

        # The payoff already covers expiry, and a date listed twice counts once.
        same = abs(self.times[:, None] - self.times) <= SAME_DATE
        needless = jnp.tril(same, -1).any(-1) | (self.times >= expiry - SAME_DATE)
        return (Event("exercise_times", jnp.where(needless, jnp.inf, self.times), exercise),)


class Option(Contract):
    """A contract whose holder may take `intrinsic` early, in the style of its `exercise` field."""

    exercise: eqx.AbstractVar[Exercise]

    def intrinsic(self, nodes: Nodes) -> Offer:
        """What exercise pays. It may be negative where nobody would take it."""
        raise NotImplementedError

    def events(self) -> tuple[Event, ...]:
        return self.exercise.events(self.expiry, lambda nodes: self.intrinsic(nodes).value)

    def offer(self, nodes: Nodes) -> Offer | None:
        if self.exercise.american is None:
            return None
        value, gain = self.intrinsic(nodes)
        return Offer(value + jnp.where(self.exercisable(), 0, NOT_ON_OFFER), gain)

    def exercisable(self) -> Numbers:
        return self.exercise.american is not None and self.exercise.american > 0

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.exercise.times is not None:
            yield check_dates("exercise_times", self.exercise.times, self.expiry)
