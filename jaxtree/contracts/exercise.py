"""Rights and exercise styles, shared by the built-in contracts."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.contracts.base import Contract, Event
from jaxtree.core.arguments import (
    Names,
    check_dates,
    choice,
    date_lists,
    numbers,
    pad_with_infinity,
    single_choice,
    years,
)
from jaxtree.core.checks import Check, InputError
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer
from jaxtree.core.terms import SAME_DATE, Numbers, Terms, with_fields

STYLES = ("european", "american", "bermudan")


def strike_for(strike_type: str, strike: Numbers | None) -> tuple[str, Numbers | None]:
    """The type and the strike of a contract whose strike may float, and is then None."""
    if single_choice("strike_type", strike_type, ("fixed", "floating")) == "fixed":
        if strike is None:
            raise InputError("strike is missing: give it, or use strike_type='floating'")
        return "fixed", numbers("strike", strike)
    if strike is not None:
        raise InputError("strike is given, but strike_type is 'floating': leave the strike out")
    return "floating", None


def distinct(times: Array, before: Numbers = np.inf) -> Array:
    """The times `before` a limit, each once. The others become infinite."""
    repeated = jnp.tril(abs(times[:, None] - times) <= SAME_DATE, -1).any(-1)
    return jnp.where(repeated | (times >= before), jnp.inf, times)


def years_nearer(times: Numbers | None, years: float) -> Numbers | None:
    """Known times so many years from now. Those that have passed fall on that day."""
    return None if times is None else np.maximum(times - years, 0)


class Exercise(Terms):
    """When each trade of a batch may be exercised. Expiry is always one of the moments."""

    american: Numbers | None  # 1 or 0 per trade; None when no trade is American
    times: Numbers | None  # Bermudan dates; None when no trade has any
    first: Numbers | None  # the time from which an American may be exercised; None for today

    own_axes: ClassVar = {"times": 1}
    paddings: ClassVar = {"times": pad_with_infinity}

    @classmethod
    def of(cls, style: "Names | Exercise", times: Any, first: Any = None) -> "Exercise":
        if first is not None:
            whole = cls.of(style, times)
            if whole.american is None or not np.any(whole.american):
                raise InputError(
                    "first_exercise is given, but exercise is not 'american': clear it"
                )
            return cls(whole.american, whole.times, years("first_exercise", first))
        if isinstance(style, Exercise) and times is None:
            return style
        if times is None and isinstance(style, str) and style in _UNDATED:
            return _UNDATED[style]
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
        return cls(american.astype(float) if shaped else None, times, None)

    @property
    def is_european(self) -> bool:
        return self.american is None and self.times is None

    def aged(self, years: float) -> "Exercise":
        times, first = (years_nearer(each, years) for each in (self.times, self.first))
        return with_fields(self, times=times, first=first)

    def shown(self) -> dict[str, Any]:
        """As the arguments that it was made from."""
        if not isinstance(self.american, np.ndarray | np.generic | None):
            return {"exercise": self}
        other = "european" if self.times is None else "bermudan"
        if isinstance(self.times, np.ndarray) and self.times.ndim > 1:
            other = np.where(np.isfinite(self.times).any(-1), other, "european")  # type: ignore[assignment]
        style = other if self.american is None else np.where(self.american, "american", other)
        return {"exercise": style, "exercise_times": self.times, "first_exercise": self.first}


# Made once, since building terms takes a noticeable part of the time of one price.
_UNDATED = {"european": Exercise(None, None, None), "american": Exercise(np.float64(1), None, None)}


class Option(Contract):
    """A contract whose holder may take `intrinsic` early, in the style of its `exercise` field."""

    exercise: eqx.AbstractVar[Exercise]

    several_assets: ClassVar[bool | None] = False

    @abc.abstractmethod
    def intrinsic(self, nodes: Nodes) -> Offer:
        """What exercise pays. It may be negative where nobody would take it."""

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | self.exercise.shown()

    def on_date(self, nodes: Nodes) -> Array:
        """What Bermudan exercise pays. Unlike an American's, its kinks may be smoothed."""
        return self.intrinsic(nodes).value

    def events(self) -> tuple[Event, ...]:
        starts: tuple[Event, ...] = ()
        if self.exercise.first is not None:  # it changes no value, but must fall on a step
            starts = (Event("first_exercise", self.exercise.first, lambda _, __, after: after),)
        if self.exercise.times is None:
            return starts

        def exercise(nodes: Nodes, _: Array, held: Array) -> Array:
            return nodes.or_paid(held, self.on_date(nodes))

        # The payoff already covers expiry.
        times = distinct(self.exercise.times, before=self.expiry - SAME_DATE)
        return (*starts, Event("exercise_times", times, exercise, exercises=True))

    def offer(self, nodes: Nodes) -> Offer | None:
        if self.exercise.american is None:
            return None
        value, gain = self.intrinsic(nodes)
        return Offer(value + jnp.where(self.exercisable_at(nodes.time), 0, NOT_ON_OFFER), gain)

    def exercisable(self) -> Numbers:
        return self.exercise.american is not None and self.exercise.american > 0

    def _with_time_passed(self, years: float, **others: Numbers | None) -> Self:
        """For `aged`: with its expiry and its exercise nearer, and any other fields as given."""
        later = {"expiry": years_nearer(self.expiry, years), "exercise": self.exercise.aged(years)}
        return with_fields(self, **later | others)

    def exercisable_at(self, time: Array) -> Numbers:
        first = self.exercise.first
        return self.exercisable() & (first is None or time >= first - SAME_DATE)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.exercise.first is not None:
            yield check_dates("first_exercise", self.exercise.first[..., None], self.expiry)
        if self.exercise.times is not None:
            yield check_dates("exercise_times", self.exercise.times, self.expiry)
