"""A contract as the rollback meets it: its dates, and what it does between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.contracts.base import Contract, Event, Hints
from jaxtree.contracts.declared import overrides
from jaxtree.core.nodes import Nodes, Offer, Walls
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.offers import offer_on, untrimmed_gain
from jaxtree.engine.trade import Trade
from jaxtree.lattices.spec import Dates
from jaxtree.lattices.tree import ExerciseRule
from jaxtree.markets.dividends import DividendSchedule


class Schedule(NamedTuple):
    """It is the `StepRules` that a tree is given. Make it with `of`."""

    contract: Contract
    hints: Hints
    dividends: DividendSchedule | None
    arithmetic: Arithmetic
    events: tuple[Event, ...]  # those of the contract that have any dates
    walls: Walls | None

    @classmethod
    def of(cls, trade: Trade) -> "Schedule":
        contract = trade.contract
        listed = (
            event._replace(times=jnp.atleast_1d(jnp.asarray(event.times, float)))
            for event in contract.events()
        )
        events = tuple(event for event in listed if len(event.times))
        dividends = trade.market.dividend_schedule()
        return cls(contract, trade.hints(), dividends, trade.arithmetic, events, contract.walls())

    def dates(self) -> tuple[Dates, ...]:
        """Every kind of dated happening, in the order of a shared date. Its events come last."""
        kinds = []
        if self.dividends is not None:
            kinds.append(Dates("dividends", self.dividends.times, moves=True))
        if self.walls is not None and (window := self.walls.window) is not None:
            # Nothing needs doing on an edge that is today or the expiry.
            inner = (window > SAME_DATE) & (window < self.contract.expiry - SAME_DATE)
            kinds.append(Dates("window", jnp.where(inner, window, jnp.inf)))
        return (*kinds, *(Dates(each.name, each.times, each.smooth) for each in self.events))

    def events_by_kind(self) -> list[tuple[int, Event]]:
        """Each with its `AnyStep.kind`."""
        first = len(self.dates()) - len(self.events) + 1
        return list(enumerate(self.events, first))

    def exercise_events(self) -> list[tuple[int, Event]]:
        """Those in which the holder may exercise."""
        return [(kind, event) for kind, event in self.events_by_kind() if event.exercises]

    def by_name(self, counts: list[Array]) -> dict[str, Array]:
        """`Nodes.passed`, from a count for each of its events."""
        passed: dict[str, Array] = {}
        for event, count in zip(self.events, counts, strict=True):
            passed[event.name] = passed[event.name] + count if event.name in passed else count
        return passed

    @property
    def flow(self) -> Callable[[Nodes, Array], Array] | None:
        if not overrides(self.contract, "flow"):
            return None
        return self.arithmetic.narrow(self.contract).flow

    @property
    def exercise_side(self) -> Array | None:
        """The hint, unless the hooks show that more than exercise happens between dates."""
        return None if self.flow or self.walls else self.hints.exercise_side

    def offer(self, nodes: Nodes) -> Offer | None:
        return offer_on(self.arithmetic.narrow(self.contract), self.hints, nodes)

    def decide(self, nodes: Nodes, held: Array, rule: ExerciseRule, takes_time: ArrayLike) -> Array:
        narrow = self.arithmetic.nodes(self.arithmetic.narrow(nodes))
        values = held
        if (offer := self.offer(narrow)) is not None:
            values = self._exercised(narrow, held, offer, rule)
        if self.walls is None:
            return values
        hit = self.arithmetic.encode(self.touched(narrow, values))
        return jnp.where(self.walls_reached(nodes, takes_time), hit, values)

    def _exercised(self, nodes: Nodes, held: Array, offer: Offer, rule: ExerciseRule) -> Array:
        contract = self.contract

        def deciding(gain: Array) -> Array:
            return jnp.broadcast_to(gain, held.shape)[0] if contract.first_state_decides else gain

        def greater(kept: Array, paid: Array) -> Array:
            values = rule(kept, Offer(paid, deciding(offer.gain)))
            if not (contract.jumps and self.events):
                return values
            gain = untrimmed_gain(self.arithmetic.narrow(contract), self.hints, nodes, offer)
            return nodes.keeping_ripples(kept, values, deciding(gain))

        return contract.decided(greater, held, offer.value)

    def walls_reached(self, nodes: Nodes, takes_time: ArrayLike) -> Array:
        assert self.walls is not None
        reached = self.walls.reached(nodes.spots, nodes.overshoot())
        if self.walls.window is None and self.dividends is None:
            return reached
        return reached & self.walls.stand_after(nodes.time) & takes_time

    def touched(self, nodes: Nodes, values: Array, touching: ArrayLike = True) -> Array:
        """The values on reaching a wall, where the holder could have exercised just before."""
        hit = self.contract.hit(nodes, values, touching)
        if self.hints.covers_exercise or (offer := self.contract.offer(nodes)) is None:
            return hit

        def better(lost: Array, paid: Array) -> Array:
            lost, paid = map(self.arithmetic.encode, (lost, paid))
            return jnp.where(touching & (lost < paid), paid, lost)

        return self.contract.decided(better, hit, offer.value)

    def payoff(self, nodes: Nodes) -> Array:
        # With the weights' derivatives from the start, JAX need not retrace each loop to find them.
        return self.contract.payoff(nodes) + jnp.zeros(nodes.shape) * nodes.move.weights[0]
