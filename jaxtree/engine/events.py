"""What happens to a contract's values at each step, and in which order.

This is the one place that orders the things that share a date. In calendar order:

1. American exercise, before anything else on the date
2. dividends
3. continuous barriers
4. the contract's events, as it lists them: monitoring or fixing, then Bermudan exercise
5. American exercise
6. the payoff, if the date is the expiry

The rollback meets them in reverse.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.contracts.base import Contract, Event
from jaxtree.core.checks import InputError
from jaxtree.core.nodes import NOT_ON_OFFER, ON_WALL, Nodes, Offer, Walls
from jaxtree.core.slicing import computed_once
from jaxtree.core.terms import SAME_DATE, Module
from jaxtree.engine.flows import less_flow, with_flow
from jaxtree.lattices.base import Dates, Tree
from jaxtree.lattices.timeline import first_index
from jaxtree.markets.dividends import DividendSchedule


class Moment(NamedTuple):
    """A step of the tree, and how many of each event's dates have come by then."""

    step: Any
    passed: dict[str, Array]


# From the values just after a date to those just before it.
Action = Callable[[Tree, Moment, Array], Array]


class Schedule(Module):
    contract: Contract
    dividends: DividendSchedule | None
    arithmetic: Arithmetic

    def events(self) -> list[Event]:
        listed = (
            e._replace(times=jnp.atleast_1d(jnp.asarray(e.times, float)))
            for e in self.contract.events()
        )
        return [event for event in listed if len(event.times)]

    def dated(self) -> list[tuple[Dates, Action]]:
        """Every kind of dated happening, in the order of a shared date."""
        kinds: list[tuple[Dates, Action]] = []
        if self.dividends is not None:
            kinds.append((Dates("dividends", self.dividends.times, moves=True), self._dividend))
        walls = self.contract.walls()
        if walls is not None and walls.window is not None:
            # Nothing needs doing on an edge that is today or the expiry.
            inner = (walls.window > SAME_DATE) & (walls.window < self.contract.expiry - SAME_DATE)
            kinds.append((Dates("window", jnp.where(inner, walls.window, jnp.inf)), self._window))
        for event in self.events():
            dates = Dates(event.name, event.times, smooth=event.smooth)
            kinds.append((dates, partial(self._event, event)))
        return kinds

    def walls_reached(self, tree: Tree, nodes: Nodes, step: Any) -> Array:
        walls = self.contract.walls()
        assert walls is not None
        reached = walls.reached(nodes.spots, nodes.overshoot())
        if walls.window is None:
            return reached
        return reached & _watching(walls, nodes.time) & tree.takes_time(step)

    def step(self, tree: Tree, later: Array, moment: Moment) -> Array:
        """The values at the start of a step, after any event."""
        arithmetic, step = self.arithmetic, moment.step
        nodes = arithmetic.nodes(arithmetic.narrow(tree.nodes(*moment)))
        contract = arithmetic.narrow(self.contract)
        values = arithmetic.expectation(tree, later, step)
        if contract.has_flow():
            values = with_flow(contract, tree, nodes, values, later, step)
        if (offer := _offer(contract, tree, nodes, step)) is not None:
            side, gain = self.contract.exercise_side(), offer.gain
            if contract.first_state_decides:
                gain = jnp.broadcast_to(gain, values.shape)[0]

            def exercise(held: Array, paid: Array) -> Array:
                return tree.exercise(nodes, held, Offer(paid, gain), side, later, step)

            values = contract.decided(exercise, values, offer.value)
        if self.contract.walls() is None:
            return values
        hit = self.arithmetic.encode(self._touched(nodes, values))
        return jnp.where(self.walls_reached(tree, tree.nodes(*moment), moment.step), hit, values)

    def at_expiry(self, tree: Tree, nodes: Nodes) -> Array:
        paid = self.arithmetic.encode(self._paid_at_expiry(tree, nodes))
        return self._walled(self.arithmetic.nodes(nodes), paid)

    def today(self, tree: Tree, values: Array, spots: Array) -> tuple[Array, Offer | None]:
        """The value at each of today's spots, and any offer there."""
        contract, walls = self.contract, self.contract.walls()
        due = {event.name: event.times <= SAME_DATE for event in self.events()}
        nodes = tree.nodes(tree.first, {name: dates.sum() for name, dates in due.items()})
        dropped = spots if self.dividends is None else self.dividends.today(spots)
        points = tree.points(nodes, dropped)
        on_nodes, offer = (self._deciding_offer(tree, x, tree.first) for x in (nodes, points))
        watched = walls and walls.only_if(_watching(walls, jnp.zeros(())))
        values = tree.read(values, dropped, on_nodes and offer and (on_nodes, offer), watched)
        values = jnp.where(contract.expiry > 0, values, self._payoff(points))
        for event in reversed(self.events()):
            before = event.action(points, first_index(due[event.name]), values)
            values = jnp.where(due[event.name].any(), before, values)
        if watched is not None:
            hit = self._touched(points, values, watched.depth(dropped) > -ON_WALL)
            values = points.absorb(watched, values, hit)
        if self.dividends is not None:
            cum = Nodes(
                nodes.time, spots, points.move, {name: 0 * n for name, n in nodes.passed.items()}
            )
            if (early := contract.offer(cum)) is not None:
                alive = watched is None or watched.depth(spots) > 0
                exercised = contract.decided(cum.maximum, values, early.value)
                values = jnp.where((dropped < spots) & alive, exercised, values)
        offer = jax.tree.map(lambda x: jnp.broadcast_to(x, values.shape), offer)
        return jax.tree.map(contract.initial_state, (values, offer))

    def _deciding_offer(self, tree: Tree, nodes: Nodes, step: Any) -> Offer | None:
        """The offer, with none in the states that only follow the first one's decision."""
        offer = _offer(self.contract, tree, nodes, step)
        if offer is None or not self.contract.first_state_decides:
            return offer
        first = (np.arange(len(offer.value)) == 0).reshape(-1, *[1] * (offer.value.ndim - 1))
        return Offer(jnp.where(first, offer.value, NOT_ON_OFFER), jnp.where(first, offer.gain, 0))

    def _payoff(self, nodes: Nodes) -> Array:
        # With the weights' derivatives from the start, JAX need not retrace each loop to find them.
        return self.contract.payoff(nodes) + jnp.zeros(nodes.shape) * nodes.move.weights[0]

    def _paid_at_expiry(self, tree: Tree, nodes: Nodes) -> Array:
        contract, paid = self.contract, self._payoff(nodes)
        if contract.allows_for_exercise:
            return paid
        sharp = tree.points(nodes, nodes.spots)
        if (offer := self._deciding_offer(tree, sharp, tree.first)) is None:
            return paid
        # A payoff that already covers the offer must be left to dip below it when smoothed.
        falls_short = offer.value - contract.payoff(sharp) > 1e-9 * abs(offer.value)
        return self.contract.or_exercised(nodes, paid, falls_short.any())

    def _touched(self, nodes: Nodes, values: Array, touching: ArrayLike = True) -> Array:
        """The values on reaching a wall, where the holder could have exercised just before."""
        hit = self.contract.hit(nodes, values, touching)
        if self.contract.allows_for_exercise or (offer := self.contract.offer(nodes)) is None:
            return hit
        return self.contract.decided(
            lambda lost, paid: jnp.where(touching & (lost < paid), paid, lost), hit, offer.value
        )

    def _walled(self, nodes: Nodes, values: Array) -> Array:
        """Apply any walls that stand just before now, to values that may jump at them."""
        if (walls := self.contract.walls()) is None:
            return values
        walled = nodes.absorb(walls, values, self._touched(nodes, values))
        return jnp.where(_watching(walls, nodes.time - 2 * SAME_DATE), walled, values)

    def _event(self, event: Event, tree: Tree, moment: Moment, after: Array) -> Array:
        nodes = self.arithmetic.nodes(tree.nodes(*moment))
        before = event.action(nodes, moment.step.entry, after)
        if not self.contract.allows_for_exercise:
            earlier = nodes.before(event.name)
            before = self.contract.or_exercised(earlier, jnp.broadcast_to(before, after.shape))
        return self._walled(nodes, before)

    def _window(self, tree: Tree, moment: Moment, after: Array) -> Array:
        nodes, walls = self.arithmetic.nodes(tree.nodes(*moment)), self.contract.walls()
        assert walls is not None
        opening = moment.step.entry == 0
        # When the window opens, a spot beyond a wall has not passed through it.
        hit = jnp.broadcast_to(self._touched(nodes, after, ~opening), after.shape)
        return nodes.absorb(walls, after, self.contract.or_exercised(nodes, hit, opening), opening)

    def _dividend(self, tree: Tree, moment: Moment, after: Array) -> Array:
        contract, walls, step = self.contract, self.contract.walls(), moment.step
        assert self.dividends is not None
        nodes = tree.nodes(tree.before(step), moment.passed)
        cash, kept = self.dividends.cash[step.entry], 1 - self.dividends.fraction[step.entry]
        floored = computed_once(kept * nodes.hinge(cash / kept, jnp.ones(())))
        values = tree.reread(after, step, abs(floored), None)
        worthless = tree.at_zero(after, step)
        if walls is None:
            values = self._or_exercised_below(tree, moment, abs(floored), values)
            worthless = self._or_exercised_below(tree, moment, jnp.zeros(1), worthless)
        # Smoothing takes a few landings below zero, where the value is continued by reflection.
        values = computed_once(jnp.where(floored < 0, 2 * worthless - values, values))
        if walls is None:
            # A dividend of nothing leaves no kink, and rounding would decide where to smooth one.
            pays = (cash > 0) | (kept < 1)
            return jnp.where(pays, self.contract.or_exercised(nodes, values), values)
        watched = walls.only_if(_watching(walls, nodes.time - 2 * SAME_DATE))
        landed = Nodes(nodes.time, jnp.maximum(floored, 1e-100), nodes.move, nodes.passed)
        inside = jnp.where(floored < 0, values, tree.reread(after, step, abs(floored), watched))
        hit, continued = (contract.hit(landed, x, touching=False) for x in (values, inside))
        # Only what a hit would change is continued past a wall: other states live on beyond it.
        before = self.contract.or_exercised(nodes, inside - continued + hit)
        if watched.lower is not None:
            # The holder decides on each side of the jump: a smoothed jump has no sound maximum.
            fallen = self.contract.or_exercised(nodes, jnp.broadcast_to(hit, values.shape))
            before = nodes.above((watched.lower + cash) / kept, before, fallen)
        return self._walled(nodes, before)

    def _or_exercised_below(self, tree: Tree, moment: Moment, spots: Array, held: Array) -> Array:
        """A dividend can take the spot below every node, and so past an exercise boundary."""
        if self.contract.exercise_side() is None:
            return held
        nodes = tree.nodes(*moment)
        return self.contract.or_exercised(tree.points(nodes, spots), held, spots < nodes.spots[0])

    def regrid(self, tree: Tree, moment: Moment, after: Array) -> Array:
        nodes = tree.nodes(tree.before(moment.step), moment.passed)
        values = tree.reread(after, moment.step, nodes.spots, None)
        if (walls := self.contract.walls()) is None:
            return values
        watched = walls.only_if(_watching(walls, nodes.time))
        inside = tree.reread(after, moment.step, nodes.spots, watched)
        return jnp.where(watched.depth(nodes.spots) > 0, inside, values)


def _offer(contract: Contract, tree: Tree, nodes: Nodes, step: Any) -> Offer | None:
    if (offer := contract.offer(nodes)) is None:
        return None
    if contract.first_state_decides and jnp.ndim(offer.value) <= len(nodes.shape):
        raise InputError("first_state_decides is set: give an offer with a row for each state")
    return less_flow(contract, tree, nodes, offer, step) if contract.has_flow() else offer


def _watching(walls: Walls, time: Array) -> Array:
    """Whether the walls stand just after `time`."""
    if walls.window is None:
        return jnp.array(True)
    start, end = walls.window
    return (time >= start - SAME_DATE) & (time < end - SAME_DATE)
