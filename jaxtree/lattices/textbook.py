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

from jaxtree.lattices.band import Band, Branching, follow_dividends
from jaxtree.lattices.base import MAX_STEPS, Lattice, Request
from jaxtree.lattices.timeline import cut, fill, is_ahead, sum_before, total
from jaxtree.market import Accrual, Market

# A date within this share of a step of one is on it.
ON_STEP = 1e-6


class Setting(NamedTuple):
    """The inputs of a scheme's formula."""

    drift: Array  # (rate - div_yield) dt
    variance: Array  # vol² dt
    peak_variance: Array  # the largest of any step
    steps: int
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

    def branches(self, request: Request, market: Market, steps: int, step: Accrual) -> Branches:
        """For steps with the accruals `step`, one row each."""
        moneyness = None
        if request.anchor is not None:
            moneyness = jnp.log(request.root / jnp.maximum(request.anchor, 1e-9 * request.root))
        drift = step.rate - step.div_yield
        # Without variance the formulas divide by zero, and the spot simply follows its forward.
        peak = step.variance[0] if len(drift) == 1 else step.variance.max()
        random = peak > 0
        variance, peak = (jnp.where(random, x, 1e-4) for x in (step.variance, peak))
        glide, spacing, probabilities = jax.vmap(
            lambda *row: self.formula(Setting(*row, peak, steps, moneyness))
        )(drift, variance)
        return Branches(
            jnp.where(random, glide, drift),
            jnp.where(random, spacing, 1e-4),
            jnp.where(random, probabilities, _standstill(probabilities)),
        )

    def tree(self, request: Request, market: Market, variant: None) -> Band:
        today, expiry, dates = request.today, request.expiry, [each.times for each in request.dates]
        # Under a term structure every step has its own weights, and so its own period.
        breaks = [self._times(request, self.steps)[1:-1]] if market.pillars() else []
        periods = cut(today, expiry, dates, breaks, spare=self.steps % 2 == 1)
        life = lax.stop_gradient(expiry)
        exact = jnp.where(life > 0, lax.stop_gradient(periods.length) / life, 0) * self.steps
        counts = jnp.round(exact)
        timeline = fill(
            periods, counts, self.steps + sum(map(len, dates)) + bool(breaks) * self.steps
        )

        step = self._accruals(request, market, self.steps)
        glide, spacings, probabilities = self.branches(request, market, self.steps, step)
        if breaks:
            place = jnp.minimum(sum_before(counts), self.steps - 1).astype(int)
            step, glide, probabilities = jax.tree.map(
                lambda x: x[place], (step, glide, probabilities)
            )
        # A period with no time in it still has one step, which only carries its event.
        moving = counts > 0
        branching = Branching(
            jax.tree.map(lambda amount: moving * amount, step),
            moving * glide,
            tuple(jnp.where(moving[:, None], probabilities, _standstill(probabilities)).T),
            jnp.zeros(len(counts), int),
        )
        # The nodes left out move a price by less than 1e-11 of the spot.
        deviations = 6.2 if request.linear_tails and market.dividends is None else 12.0
        reach = math.ceil(deviations * self.step_deviation() * math.sqrt(self.steps))
        on_steps = total(1 * (abs(exact - counts) > ON_STEP)) == 0
        return Band.lay(
            timeline,
            branching,
            spacings[:1],
            min(reach, 2 * self.steps + 4) + 2,
            request.root,
            *follow_dividends(request, market, periods),
            valid=on_steps & (spacings[0] > 0) & _recombines(spacings),
        )

    def _times(self, request: Request, steps: int) -> Array:
        return request.today + (request.expiry - request.today) * np.linspace(0, 1, steps + 1)

    def _accruals(self, request: Request, market: Market, steps: int) -> Accrual:
        """One row per step, or a single row if they are all the same."""
        if market.pillars():
            times = self._times(request, steps)
            return market.accrual(times[:-1], times[1:])
        life = market.accrual(request.today, request.expiry[None])
        return jax.tree.map(lambda amount: amount / steps, life)

    def explain(self, request: Request, market: Market) -> str | None:
        return self._explain_dates(request) or self._explain_probabilities(request, market)

    def _explain_dates(self, request: Request) -> str | None:
        shares = [
            (name, float(time), float(time / request.expiry))
            for name, times, *_ in request.dates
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
        def branches(steps: int) -> Branches:
            return self.branches(request, market, steps, self._accruals(request, market, steps))

        def lowest(steps: int) -> float:
            return float(branches(steps).probabilities.min())

        if not _recombines(branches(self.steps).spacing):
            return (
                f"the {self.scheme} tree does not recombine under this market's term structure: "
                "use the boyle trinomial or the default lattice"
            )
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


def _recombines(spacings: Array) -> Array:
    return total(1 * (abs(spacings - spacings[0]) > 1e-9 * spacings[0])) == 0


def _standstill(probabilities: Array) -> np.ndarray:
    """All weight on the branch that only glides."""
    branches = probabilities.shape[-1]
    return np.eye(branches)[(branches - 1) // 2]
