"""How the default lattice's two trees make one price, and how wrong that may be.

The study `constants` measures those of its numbers that were fitted.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.combination import Richardson
from jaxtree.lattices.default.plan import Plan
from jaxtree.lattices.default.roughness import CROWDED, UNEVEN
from jaxtree.lattices.default.tree import REFINEMENT, SWEEP_DEVIATIONS
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import is_ahead, total
from jaxtree.markets.market import Market

# Errors fall as steps^-2, or with continuous exercise as log(steps) steps^-1.5, fitted by this.
EXERCISE_ORDER = 1.43

# What the two trees may both miss at 400 steps, as shares of the spot: always; where kinks meet
# dates or walls, or a local vol has its own; and where dates crowd, for each unit of σ√T.
ALWAYS, AT_KINKS, IF_CROWDED = 1e-6, 3e-6, 7e-5

# Those at kinks are for payoffs of about this share of the spot. More may be at stake at a wall.
USUAL_STAKE = 0.2

# Over many years the exercise boundary stands still between two nodes, and the trees can agree by
# chance. This scales what they may then both miss.
STANDING_BOUNDARY = 0.12

# If the spot's moves matter only in the last share s of the variance, wide nodes miss this times
# σ√T / s² of the spot, up to the second number times σ√T.
LATE_EXPOSURE, MOST_IF_LATE = 4e-6, 0.02

# What they may both miss on a local vol's nodes that are fitted to several walls. The kurtosis is
# then matched only roughly, and errors of two orders can cancel.
FITTED_TO_WALLS = 2e-5

# A local vol's kink is sharp if it changes log σ by this much over a cell.
SHARP_KINK = 0.5

# The steps that those are for.
USUAL_STEPS = 400


@dataclass
class Extrapolation(Richardson):
    spec: TreeSpec
    market: Market
    plan: Plan
    steps: ArrayLike  # of the fine tree's main grid
    steps_at_dates: ArrayLike  # as many as its grids before dates would take over the whole life

    def coarseness(self) -> ArrayLike:
        return USUAL_STEPS / self.steps

    def ratio(self, spots: Array) -> ArrayLike:
        spec = self.spec
        with_exercise = REFINEMENT**EXERCISE_ORDER
        ratio = REFINEMENT**2 + self._exercise_matters(spots) * (with_exercise - REFINEMENT**2)
        if spec.has_ladder:
            # A dividend leaves a jump at every wall, and only the first wall's is corrected.
            for dates in (dates for dates in spec.dates if dates.moves):
                ratio = jnp.where(is_ahead(dates.times, spec.expiry).any(), REFINEMENT, ratio)
        return ratio

    def seen_error(self, added: Array, fine: Array, spots: Array) -> Array:
        """What extrapolation added. For an American call or put it leaves under half of that."""
        spec, life, deviation = self.spec, self.plan.life, self.plan.deviation
        if spec.has_ladder and self.market.is_local():
            # Shared nodes match the kurtosis only on average, which leaves an error of 1/steps too.
            return jnp.maximum(added, added * (self.ratio(spots) - 1) / 5)
        if not spec.stepwise:
            return added
        if spec.exercise_side is not None and not self.market.is_local():
            added = added / 2
        carry = jnp.maximum(abs(life.rate), abs(life.div_yield))
        drift = abs(life.rate - life.div_yield)
        travel = deviation + 1.5 * drift * deviation / (deviation**2 + drift**2 / 100 + 1e-30)
        standing = STANDING_BOUNDARY * jnp.clip(carry, 1 / 3, 1) * carry * travel / self.steps**1.5
        standing = jnp.minimum(standing * spots, abs(fine) / 100) + self._off_peaks()
        return jnp.maximum(added, spec.exercisable * standing)

    def unseen_error(self, roughness: Array) -> ArrayLike:
        spec, life, deviation = self.spec, self.plan.life, self.plan.deviation
        coarseness, at_dates = self.coarseness(), USUAL_STEPS / self.steps_at_dates
        kinked = self.market.is_local() or (spec.walls is not None and spec.exercisable)
        at_kinks = AT_KINKS * jnp.clip(spec.at_stake, USUAL_STAKE, 1) / USUAL_STAKE
        error = (ALWAYS + at_kinks * kinked) * coarseness**1.5
        if spec.walls is not None:
            # Drift makes the values steep beside a wall, and the gap changes sign there.
            steepness = ((life.rate - life.div_yield) / (deviation + 1e-30)) ** 4
            error += ALWAYS * jnp.minimum(steepness, 30) * coarseness**2
        for dates in (dates for dates in spec.dates if not dates.smooth):
            ahead = is_ahead(dates.times, spec.expiry).any()
            error += ahead * at_kinks * jnp.maximum(2.5 * deviation, 1) * at_dates**1.5
            # Finer grids before the dates do nothing for the stretches between them.
            error += ahead * at_kinks * (1 + (roughness == UNEVEN)) * (coarseness - at_dates)
        if self.market.is_local() and spec.walls is not None:
            several = spec.walls.ladder or spec.walls.corridor is not None
            error += FITTED_TO_WALLS * several * coarseness**1.5
        error += self._vol_within_cells() + self._late_exposure()
        return error + (roughness == CROWDED) * IF_CROWDED * deviation * at_dates

    def _late_exposure(self) -> ArrayLike:
        """It is nil if the earlier variance has been left out, as most markets allow."""
        if (exposure := self.spec.exposure) is None:
            return 0.0
        market, start, expiry = lax.stop_gradient((self.market, exposure.start, self.spec.expiry))
        late = market.accrual(jnp.clip(start, 0, expiry), expiry).variance
        share = jnp.clip((late + 1e-30) / (self.plan.life.variance + 1e-30), 1e-9, 1)
        missed = LATE_EXPOSURE * self.coarseness() ** 2 * (share**-2 - 1)
        return self.plan.deviation * self.coarseness() ** 0.5 * jnp.minimum(missed, MOST_IF_LATE)

    def _vol_within_cells(self) -> ArrayLike:
        """Weights take a cell's mean vol, where the spot feels the harmonic mean of its square.

        At a kink the two differ by (cell × change in the slope of log σ)² / 24 of the variance. The
        sum is over the knots that the spot may reach, at several times the vega of that one cell.
        The gap between the trees shows a mild kink's error, so only a sharp one counts in full.

        The spot's density has a kink there too. A sum over nodes misses up to a twelfth of its
        change in slope over a cell, which matters to a payoff that jumps within a few cells.
        """
        spec, plan = self.spec, self.plan
        market, (start, end) = lax.stop_gradient((self.market, plan.periods[:2]))
        if (surface := market.local_vol()) is None or len(knots := surface.knots()) < 2:
            return 0.0
        variance = jnp.maximum(surface.local_variance(start, end, knots[None]), 1e-300)
        slopes = jnp.diff(jnp.log(variance) / 2) / jnp.diff(knots)
        bends = jnp.diff(jnp.pad(slopes, [(0, 0), (1, 1)]))
        cells = jnp.sqrt(3 * variance / (REFINEMENT * plan.counts[:, None]))
        cells = jnp.maximum(cells, plan.spacings[plan.grid, None] / REFINEMENT**0.5)
        away = knots - jnp.log(spec.root)
        away -= jnp.clip(away, 0, SWEEP_DEVIATIONS * spec.sweep * plan.deviation)
        reach = plan.deviation * jnp.sqrt(end / jnp.maximum(end[-1], SAME_DATE))
        chance = jnp.exp(-((away / (reach[:, None] + 1e-30)) ** 2) / 2)
        squares = (bends * cells) ** 2
        unseen = jnp.minimum(squares / SHARP_KINK**2, 1)
        missed = jnp.minimum(squares / 24, 1) * unseen * cells * chance
        if spec.jumps and spec.walls is None:
            density = cells / (reach[:, None] * math.sqrt(2 * math.pi) + cells) * chance
            apart = 0.0 if plan.anchor is None else knots - jnp.log(plan.anchor + 1e-300)
            nearness = jnp.exp(-((apart / cells) ** 2) / 2)
            missed += jnp.minimum(abs(bends * cells), 1) * density * nearness / 12
        return total(missed.sum(1) * (end - start)) / jnp.maximum(end[-1], SAME_DATE)

    def _off_peaks(self) -> ArrayLike:
        """At a peak of the offer that has no node, both trees put exercise off by up to a cell."""
        if (peak := self.plan.peak) is None:
            return 0.0
        drifts = total(abs(self.plan.placement.node_drift)) > 0
        stakes = peak.other_stakes + peak.own_stake * (drifts | (self.spec.walls is not None))
        return stakes * (3 / self.steps) ** 0.5

    def _exercise_matters(self, spots: Array) -> Array:
        """1 if exercise between dates sets the order of the error, and 0 if it is out of reach.

        A put gains from it only below strike × rate / yield, and a call only above that. The share
        falls gradually from 2.5 to 3.5 standard deviations away, so that the price has no jump.
        """
        spec, life = self.spec, self.plan.life
        if spec.exercise_side is None or spec.anchor is None:
            return 1.0 * spec.exercisable
        side, strike = lax.stop_gradient((spec.exercise_side, spec.anchor))
        earned = jnp.where(side < 0, life.rate, life.div_yield)
        forgone = jnp.where(side < 0, life.div_yield, life.rate)
        # How far into the money a gain begins, as a ratio to the strike.
        onset = jnp.maximum(forgone, 1e-30) / jnp.maximum(earned, 1e-60)
        onset = jnp.where(forgone < jnp.minimum(earned, 0), 1, jnp.maximum(onset, 1))
        # The nearest that the forward comes to it.
        beyond = jnp.log(onset) - jnp.maximum(side * (life.rate - life.div_yield), 0)
        deviation = jnp.sqrt(life.variance) + 1e-30
        near, far = (strike * jnp.exp(side * (beyond - z * deviation)) for z in (2.5, 3.5))
        share = jnp.clip(side * (spots - far) / (abs(near - far) + 1e-30), 0, 1)
        return jnp.where(onset > 1, share, 1) * spec.exercisable
