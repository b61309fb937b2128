"""What the textbook lattices share: equal steps, plain decisions and no extrapolation."""

import abc
import math
from fractions import Fraction
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.lattices.band import Band, Branching
from jaxtree.lattices.base import MAX_STEPS, Lattice, Request
from jaxtree.lattices.timeline import cut, fill, is_ahead, total
from jaxtree.market import Market

# A date within this share of a step of one is on it.
ON_STEP = 1e-6


class Setting(NamedTuple):
    """The inputs of a scheme's formula."""

    drift: Array  # (rate - div_yield) dt
    variance: Array  # vol² dt
    steps: Array | int
    moneyness: Array | None  # log(spot / strike)


class Branches(NamedTuple):
    """A scheme's answer: see `Branching`."""

    glide: Array
    spacing: Array
    probabilities: Array


class Textbook(Lattice):
    steps: eqx.AbstractVar[int]
    scheme: eqx.AbstractVar[str]

    @abc.abstractmethod
    def formula(self, setting: Setting) -> Branches: ...

    @abc.abstractmethod
    def step_deviation(self) -> float:
        """A bound on the standard deviation of one step, in nodes."""

    def branches(self, request: Request, market: Market, steps: Array | int) -> Branches:
        life = market.accrual(request.today, request.expiry)
        drift, variance = (life.rate - life.div_yield) / steps, life.variance / steps
        moneyness = None
        if request.anchor is not None:
            moneyness = jnp.log(request.root / jnp.maximum(request.anchor, 1e-9 * request.root))
        # Without variance the formulas divide by zero, and the spot simply follows its forward.
        random = variance > 0
        glide, spacing, probabilities = self.formula(
            Setting(drift, jnp.where(random, variance, 1e-4), steps, moneyness)
        )
        return Branches(
            jnp.where(random, glide, drift),
            jnp.where(random, spacing, 1e-4),
            jnp.where(random, probabilities, _standstill(probabilities)),
        )

    def tree(self, request: Request, market: Market, variant: None) -> Band:
        glide, spacing, probabilities = self.branches(request, market, self.steps)
        periods = cut(
            request.today,
            request.expiry,
            [times for _, times in request.dates],
            self.steps % 2 == 1,
        )
        life = lax.stop_gradient(request.expiry)
        exact = jnp.where(life > 0, lax.stop_gradient(periods.length) / life, 0) * self.steps
        counts = jnp.round(exact)
        timeline = fill(periods, counts, self.steps + max(len(counts) - 2, 0))

        # A period with no time in it still has one step, which only carries its event.
        moving = counts > 0
        whole = market.accrual(request.today, request.expiry)
        branching = Branching(
            jax.tree.map(lambda amount: moving * amount / self.steps, whole),
            moving * glide,
            tuple(jnp.where(moving[:, None], probabilities, _standstill(probabilities)).T),
            jnp.zeros(len(counts), int),
        )
        # The nodes left out move a price by less than 1e-11 of the spot.
        deviations = 6.2 if request.linear_tails else 12.0
        reach = math.ceil(deviations * self.step_deviation() * math.sqrt(self.steps))
        half_width = min(reach, 2 * self.steps) + 2
        valid = (total(1 * (abs(exact - counts) > ON_STEP)) == 0) & (spacing > 0)
        return Band.lay(timeline, branching, spacing[None], half_width, request.root, valid=valid)

    def explain(self, request: Request, market: Market) -> str | None:
        return self._explain_dates(request) or self._explain_probabilities(request, market)

    def _explain_dates(self, request: Request) -> str | None:
        shares = [
            (name, float(time), float(time / request.expiry))
            for name, times in request.dates
            for time in np.asarray(times)[np.asarray(is_ahead(times, request.expiry))]
        ]

        def between(share: float, steps: int) -> bool:
            return abs(share * steps - round(share * steps)) > ON_STEP / 2

        missed = [(name, time) for name, time, share in shares if between(share, self.steps)]
        if not missed:
            return None
        fractions = (Fraction(share).limit_denominator(MAX_STEPS) for *_, share in shares)
        unit = math.lcm(*(fraction.denominator for fraction in fractions))
        fits = unit <= MAX_STEPS and not any(between(share, unit) for *_, share in shares)
        remedy = f"a multiple of {unit} steps, or " if fits else ""
        return (
            f"{missed[0][0]} has {missed[0][1]:g}, which falls between two of the {self.steps} "
            f"equal steps: use {remedy}the default lattice, which puts a step on every date"
        )

    def _explain_probabilities(self, request: Request, market: Market) -> str | None:
        def lowest(steps: int) -> float:
            return float(self.branches(request, market, jnp.asarray(steps)).probabilities.min())

        if lowest(self.steps) >= 0:
            return None
        remedy = "no step count mends it, so use"
        if lowest(MAX_STEPS) >= 0:
            too_few, enough = self.steps, MAX_STEPS
            while enough - too_few > 1:
                middle = (too_few + enough) // 2
                too_few, enough = (too_few, middle) if lowest(middle) >= 0 else (middle, enough)
            remedy = f"use at least {enough} steps, or"
        return (
            f"steps is {self.steps}, which gives the {self.scheme} tree a negative probability "
            f"({lowest(self.steps):.3g}): {remedy} the default lattice"
        )


def _standstill(probabilities: Array) -> np.ndarray:
    """All weight on the branch that only glides."""
    branches = probabilities.shape[-1]
    return np.eye(branches)[(branches - 1) // 2]
