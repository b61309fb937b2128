"""Textbook trinomial trees, in the notation of `binomial`."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtree.core.arguments import numbers, single_choice
from jaxtree.core.checks import Check, InputError, enforce
from jaxtree.core.declarations import still_holds
from jaxtree.core.features import Feature, Features
from jaxtree.core.terms import Numbers, is_built_in, is_traced, on_host, with_fields
from jaxtree.lattices.base import DEFAULT_MEMORY_LIMIT, step_counts
from jaxtree.lattices.textbook.binomial import crr
from jaxtree.lattices.textbook.scheme import Branches, Scheme, Setting

SCHEMES = ("boyle", "two_half_steps")


def boyle(setting: Setting, stretch: Numbers) -> Branches:
    """u = 1/d = exp(λσ√h) and p_up, p_down = 1/(2λ²) ± ν√h/(2λσ), as Guan gives it.

    If the vol changes with time, its peak sets the spacing and the weights carry the rest.
    """
    spacing = stretch * jnp.sqrt(setting.peak_variance)
    side = setting.variance / (2 * spacing**2)
    tilt = (setting.drift - setting.variance / 2) / (2 * spacing)
    return Branches(0 * spacing, spacing, jnp.array([side - tilt, 1 - 2 * side, side + tilt]))


def two_half_steps(setting: Setting) -> Branches:
    """Two CRR steps of h/2 taken as one."""
    _, spacing, (down, up) = crr(
        setting._replace(drift=setting.drift / 2, variance=setting.variance / 2)
    )
    return Branches(0 * spacing, spacing, jnp.array([down**2, 2 * down * up, up**2]))


class Trinomial(Scheme):
    """A trinomial tree that gives the textbook number. Errors oscillate and fall as 1/steps.

    Args:
        steps: How many equal steps. Every date must fall on one. An array of counts broadcasts with
            the trades.
        scheme: "boyle", or "two_half_steps", which is two CRR steps taken as one.
        stretch: For "boyle", how many standard deviations of a step the nodes are apart: at least
            1, and √3 if not given. It broadcasts too, and can be differentiated.
        memory_limit: The bytes that the trades being rolled back may take at one time.

    Example:
        >>> call, market = jt.Vanilla("call", 105, 1), jt.Market(100, 0.01, 0.2)
        >>> print(jt.price(call, market, jt.Trinomial(300)).round(4))
        6.3004
    """

    steps: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    stretch: float = eqx.field(static=True)  # if there are `stretches`, the least that they may be
    stretches: Numbers | None = eqx.field(default=None, kw_only=True, repr=False)

    broadcasting: ClassVar = ("taken", "stretches")

    def __init__(
        self,
        steps: Numbers,
        scheme: str = "boyle",
        stretch: Numbers | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        self.steps, self.taken = step_counts(steps)
        self.memory_limit = memory_limit
        self.scheme = scheme = single_choice("scheme", scheme, SCHEMES)
        if stretch is None:
            stretch = math.sqrt(3 if scheme == "boyle" else 2)
        elif scheme != "boyle":
            raise InputError(f"stretch is {stretch}, but {scheme} has none: leave it out")
        given = on_host(numbers("stretch", stretch))
        message = "stretch is {:g}: give 1 or more, or a probability is negative"
        enforce([Check((given >= 1) & (given < np.inf), message, (given,))])
        if is_traced(given) and not is_built_in(type(self)):
            raise InputError("stretch is traced, but a scheme of your own needs a known one")
        self.stretch = 1.0 if is_traced(given) else float(np.min(given))
        self.stretches = given if given.ndim or is_traced(given) else None

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | ({} if self.stretches is None else {"stretch": self.stretches})

    def singled_out(self) -> Self:
        single = super().singled_out()
        if self.stretches is None or is_traced(self.stretches):
            return single
        return with_fields(single, stretch=float(self.stretches), stretches=None)

    def honours(self) -> Features:
        # Under a local vol each node has Boyle's probabilities for its own vol, and no formula's.
        is_boyle = self.scheme == "boyle" and still_holds(type(self), "honours")
        return super().honours() | ({Feature.LOCAL_VOL} if is_boyle else set())

    def formula(self, setting: Setting) -> Branches:
        stretch = self.stretch if self.stretches is None else self.stretches
        return boyle(setting, stretch) if self.scheme == "boyle" else two_half_steps(setting)

    def step_deviation(self) -> float:
        # Wide nodes are reached in rare jumps, whose tails are fatter than a normal's.
        return 1 / self.stretch + 1 / math.sqrt(self.steps)
