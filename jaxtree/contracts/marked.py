"""Any contract, with a little more money paid at the moment when it ends.

The price's derivative in a payment of 1/discount at exercise is the chance of exercise: the holder
would change policy too, but an optimal one is indifferent to that at first order. With the time as
a factor, it is the expected time. So these come from the rollback of the price, on any lattice.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.base import Contract, Event, Hints
from jaxtree.contracts.declared import declared_hints, may_exercise
from jaxtree.core.nodes import Nodes, Offer, TreeExtent, Walls
from jaxtree.core.terms import Numbers, with_fields
from jaxtree.markets.base import AnyMarket


class Mark(NamedTuple):
    """It pays (once + per_year × time) / discount(time)."""

    once: Array
    per_year: Array


class Marked(Contract):
    """It answers for the contract within. Its marks are zero, and only their derivatives count."""

    within: Contract
    market: AnyMarket
    exercise: Mark
    knock_out: Mark

    @property
    def expiry(self) -> Numbers:
        return self.within.expiry

    @property
    def first_state_decides(self) -> bool:  # type: ignore[override]
        return self.within.first_state_decides

    @property
    def several_assets(self) -> bool | None:  # type: ignore[override]
        return self.within.several_assets

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        return self.within.jumps

    def _overrides(self, hook: str) -> bool:
        return self.within._overrides(hook)

    def _rows(self, values: Array) -> np.ndarray:
        """1 for the states that hold a whole value, and 0 for those that hold only parts."""
        if not self.first_state_decides:
            return np.ones(())
        return 1.0 * (np.arange(len(values)) == 0).reshape(-1, *[1] * (values.ndim - 1))

    def _with_parts_fixed(self, values: Array) -> Array:
        """Parts of a value jump at its boundary, and so would show that marks move the policy."""
        return jnp.where(self._rows(values) > 0, values, lax.stop_gradient(values))

    def _paid(self, mark: Mark, time: Array) -> Array:
        return (mark.once + mark.per_year * time) / self.market.discount(time)

    def _passed_on(self, change: Callable[[Array], Array], values: Array) -> Array:
        """How much of a rise in all the `values` is left after the `change`."""
        values, rise = lax.stop_gradient(values), self._rows(values) + jnp.zeros_like(values)
        return lax.stop_gradient(jax.jvp(lambda x: change(x) + 0 * x, (values,), (rise,))[1])

    def _with_mark(
        self, mark: Mark, nodes: Nodes, change: Callable[[Array], Array], values: Array
    ) -> Array:
        ended = self._rows(values) * (1 - self._passed_on(change, values))
        return change(self._with_parts_fixed(values)) + ended * self._paid(mark, nodes.time)

    def payoff(self, nodes: Nodes) -> Array:
        return self.within.payoff(nodes)

    def events(self) -> tuple[Event, ...]:
        def action(event: Event, nodes: Nodes, index: Array, after: Array) -> Array:
            mark = self.exercise if event.exercises else self.knock_out
            return self._with_mark(mark, nodes, partial(event.action, nodes, index), after)

        return tuple(each._replace(action=partial(action, each)) for each in self.within.events())

    def offer(self, nodes: Nodes) -> Offer | None:
        if (offer := self.within.offer(nodes)) is None:
            return None
        rows, paid = self._rows(offer.value), self._paid(self.exercise, nodes.time)
        by_waiting = self.exercise.per_year * nodes.move.years / self.market.discount(nodes.time)
        return Offer(offer.value + rows * paid, offer.gain - rows * by_waiting)

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        hit = partial(self.within.hit, nodes, touching=touching)
        return self._with_mark(self.knock_out, nodes, hit, values)

    def flow(self, nodes: Nodes, values: Array) -> Array:
        flow = partial(self.within.flow, nodes)
        hazard = -self._rows(values) * self._passed_on(flow, values)
        return flow(self._with_parts_fixed(values)) + hazard * self._paid(
            self.knock_out, nodes.time
        )

    def sized(self, extent: TreeExtent) -> Self:
        return with_fields(self, within=self.within.sized(extent))

    def hints(self) -> Hints:
        """Those of the contract within that marks leave true."""
        own = declared_hints(self.within)
        kept = "linear_tails", "regular_offer", "covers_exercise", "distinct_dates"
        return Hints(**{name: getattr(own, name) for name in kept})

    def exercisable(self) -> Numbers:
        return may_exercise(self.within)

    def initial_state(self, values: Array) -> Array:
        return self.within.initial_state(self._with_parts_fixed(values))

    def walls(self) -> Walls | None:
        return self.within.walls()

    def anchor(self) -> Numbers | None:
        return self.within.anchor()

    def ridges(self, assets: int) -> Array | None:
        return self.within.ridges(assets)

    def fixed_amount(self) -> Numbers | None:
        return self.within.fixed_amount()
