"""The textbook trees of one asset: a band, with a scheme's formula for its branches."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.features import Feature, Features
from jaxtree.core.terms import Numbers, is_built_in, with_fields
from jaxtree.lattices.band import Band
from jaxtree.lattices.band_layout import Branching, lay_out, left_by_dividends
from jaxtree.lattices.base import Lattice, Size, Trees, known_count, room_for
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.textbook.equal_steps import EqualSteps, step_times
from jaxtree.lattices.timeline import sum_before, total
from jaxtree.markets.market import Accrual, Market

# Trees of fewer steps take microseconds, and so may all share one program.
LEAST_ROOM = 512

HONOURED = frozenset(
    {
        *(Feature.ONE_ASSET, Feature.CURVES, Feature.BUSINESS_DAYS, Feature.DIVIDENDS),
        *(Feature.FLOW, Feature.WALLS, Feature.STATE_GRID, Feature.FIXED_POINT),
    }
)


class Setting(NamedTuple):
    """The inputs of a scheme's formula."""

    drift: Array  # (rate - div_yield) dt
    variance: Array  # vol² dt
    peak_variance: Array  # the largest of any step
    steps: Numbers  # an int, for a formula of your own
    moneyness: Array | None  # log(spot / strike)


class Branches(NamedTuple):
    """A scheme's answer: see `Branching`."""

    glide: Array  # its `node_drift`
    spacing: Array
    probabilities: Array


class Textbook(EqualSteps):
    # If `steps` is only the room that there is, how many to take.
    taken: Numbers | None = eqx.field(default=None, kw_only=True, repr=False)

    broadcasting: ClassVar[tuple[str, ...]] = ("taken",)

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"steps": self.count}

    @property
    def count(self) -> Numbers:
        return self.steps if self.taken is None else self.taken

    def honours(self) -> Features:
        return HONOURED

    def title(self) -> str:
        name = self.scheme if is_built_in(type(self)) else type(self).__name__
        return f"{name}, a tree of one asset,"

    def with_room(self) -> Lattice:
        if not is_built_in(type(self)):  # a user's formula may need to know the steps
            return self
        room = max(room_for(self.steps), LEAST_ROOM)
        return with_fields(self, steps=room, taken=np.float64(self.steps))

    def as_data(self) -> Lattice | None:
        if not is_built_in(type(self)):
            return None
        # An odd room ends in a period of no length, where listed runs put the steps left over.
        room = max(room_for(self.steps), LEAST_ROOM) + 1
        return with_fields(self, steps=room, taken=1.0 * self.count)

    def singled_out(self) -> Self:
        return with_fields(self, steps=known_count(self.count), taken=None)

    def size(self) -> Size:
        return Size(
            self.steps, 12.4 * self.step_deviation() * math.sqrt(max(self.steps, LEAST_ROOM))
        )

    def trees(self, spec: TreeSpec, market: Market) -> Trees[None]:
        return Trees([None], lambda _: self.tree(spec, market))

    @abc.abstractmethod
    def step_deviation(self) -> float:
        """A bound on the standard deviation of one step, in nodes."""

    @abc.abstractmethod
    def branches(self, spec: TreeSpec, market: Market, steps: Numbers, step: Accrual) -> Branches:
        """For steps with the accruals `step`, one row each."""

    def tree(self, spec: TreeSpec, market: Market) -> Band:
        # Under a term structure every step has its own weights, and so its own period.
        singly = bool(market.pillars())
        timeline, moving, on_steps = self.timeline(spec, singly)
        step = self._accruals(spec, market, self.count, self.steps)
        node_drift, spacings, probabilities = self.branches(spec, market, self.count, step)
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
        usual = 6.2 if spec.linear_tails and market.hints().scale_free else 12.0
        reach = math.ceil(
            (spec.deviations or usual) * self.step_deviation() * math.sqrt(self.steps)
        )
        left = left_by_dividends(spec, market, timeline.periods)
        layout = lay_out(
            timeline.periods,
            timeline.counts,
            branching,
            spacings[:1],
            min(reach, 2 * self.steps + 4) + 2,
            spec.root,
            jnp.zeros(len(moving)) if left is None else jnp.log(left),
            moves_grid=left is not None,
        )
        return Band.on(
            layout,
            most=len(timeline.period) - 1,
            listed=singly,
            valid=on_steps & (spacings[0] > 0) & _recombines(spacings),
        )

    def _accruals(self, spec: TreeSpec, market: Market, steps: Numbers, room: int) -> Accrual:
        """A single row if the steps are all the same, or else one each, with the last repeated."""
        if market.pillars():
            places = jnp.minimum(np.arange(room), steps - 1)
            return market.accrual(*(step_times(spec, steps, places + k) for k in (0, 1)))
        life = market.accrual(spec.today, spec.expiry[None])
        return jax.tree.map(lambda amount: amount / steps, life)

    def _branches_for(self, spec: TreeSpec, market: Market, steps: int) -> Branches:
        return self.branches(spec, market, steps, self._accruals(spec, market, steps, steps))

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

    def branches(self, spec: TreeSpec, market: Market, steps: Numbers, step: Accrual) -> Branches:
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
