"""The textbook trees of one asset: a band, with a scheme's formula for its branches."""

import abc
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.checks import InputError
from jaxtree.lattices.band import Band, Branching, follow_dividends
from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.textbook.equal_steps import EqualSteps
from jaxtree.lattices.timeline import sum_before, total
from jaxtree.markets.market import Accrual, Market


class Setting(NamedTuple):
    """The inputs of a scheme's formula."""

    drift: Array  # (rate - div_yield) dt
    variance: Array  # vol² dt
    peak_variance: Array  # the largest of any step
    steps: int
    moneyness: Array | None  # log(spot / strike)


class Branches(NamedTuple):
    """A scheme's answer: see `Branching`."""

    glide: Array  # its `node_drift`
    spacing: Array
    probabilities: Array


class Textbook(EqualSteps):
    def for_market(self, market: object) -> Self:
        if not isinstance(market, Market):
            raise InputError(f"{self.scheme} is a tree of one asset: use Simplex or the default")
        if market.is_local() and self.scheme != "boyle":
            raise InputError(f"{self.scheme} takes no local vol: use boyle or the default lattice")
        return self

    @abc.abstractmethod
    def step_deviation(self) -> float:
        """A bound on the standard deviation of one step, in nodes."""

    @abc.abstractmethod
    def branches(self, spec: TreeSpec, market: Market, steps: int, step: Accrual) -> Branches:
        """For steps with the accruals `step`, one row each."""

    def tree(self, spec: TreeSpec, market: Market, variant: None) -> Band:
        # Under a term structure every step has its own weights, and so its own period.
        singly = bool(market.pillars())
        timeline, moving, on_steps = self.timeline(spec, singly)
        step = self._accruals(spec, market, self.steps)
        node_drift, spacings, probabilities = self.branches(spec, market, self.steps, step)
        if singly:
            place = jnp.minimum(sum_before(1 * moving), self.steps - 1).astype(int)
            step, node_drift, probabilities = jax.tree.map(
                lambda x: x[place], (step, node_drift, probabilities)
            )
        step = jax.tree.map(lambda amount: moving * amount, step)

        branching = Branching(
            step,
            moving * node_drift,
            tuple(jnp.where(moving[:, None], probabilities, _standstill(probabilities)).T),
            jnp.zeros(len(moving), int),
            market.local_vol(),
        )
        # The nodes left out move a price by less than 1e-11 of the spot.
        deviations = 6.2 if spec.linear_tails and market.is_scale_free() else 12.0
        reach = math.ceil(deviations * self.step_deviation() * math.sqrt(self.steps))
        return Band.lay(
            timeline.periods,
            timeline.counts,
            len(timeline.period) - 1,
            branching,
            spacings[:1],
            min(reach, 2 * self.steps + 4) + 2,
            spec.root,
            *follow_dividends(spec, market, timeline.periods),
            valid=on_steps & (spacings[0] > 0) & _recombines(spacings),
        )

    def _accruals(self, spec: TreeSpec, market: Market, steps: int) -> Accrual:
        """One row per step, or a single row if they are all the same."""
        if market.pillars():
            times = self.times(spec, steps)
            return market.accrual(times[:-1], times[1:])
        life = market.accrual(spec.today, spec.expiry[None])
        return jax.tree.map(lambda amount: amount / steps, life)

    def _branches_for(self, spec: TreeSpec, market: Market, steps: int) -> Branches:
        return self.branches(spec, market, steps, self._accruals(spec, market, steps))

    def lowest_probability(self, spec: TreeSpec, market: Market, steps: int) -> float:
        return float(self._branches_for(spec, market, steps).probabilities.min())

    def explain(self, spec: TreeSpec, market: Market) -> str | None:
        if _recombines(self._branches_for(spec, market, self.steps).spacing):
            return super().explain(spec, market)
        return (
            f"the {self.scheme} tree does not recombine under this market's term structure: "
            "use the boyle trinomial or the default lattice"
        )


class Scheme(Textbook):
    """A tree whose every step follows from one formula."""

    @abc.abstractmethod
    def formula(self, setting: Setting) -> Branches: ...

    def branches(self, spec: TreeSpec, market: Market, steps: int, step: Accrual) -> Branches:
        moneyness = None
        if spec.anchor is not None:
            moneyness = jnp.log(spec.root / jnp.maximum(spec.anchor, 1e-9 * spec.root))
        drift = step.rate - step.div_yield
        # Without variance the formulas divide by zero, and the spot simply follows its forward.
        peak = step.variance[0] if len(drift) == 1 else step.variance.max()
        random = peak > 0
        variance, peak = (jnp.where(random, x, 1e-4) for x in (step.variance, peak))
        node_drift, spacing, probabilities = jax.vmap(
            lambda mean, spread: self.formula(Setting(mean, spread, peak, steps, moneyness))
        )(drift, variance)
        return Branches(
            jnp.where(random, node_drift, drift),
            jnp.where(random, spacing, 1e-4),
            jnp.where(random, probabilities, _standstill(probabilities)),
        )


def _recombines(spacings: Array) -> Array:
    return total(1 * (abs(spacings - spacings[0]) > 1e-9 * spacings[0])) == 0


def _standstill(probabilities: Array) -> np.ndarray:
    """All weight on the branch that only drifts."""
    branches = probabilities.shape[-1]
    return np.eye(branches)[(branches - 1) // 2]
