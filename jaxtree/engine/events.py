"""What happens to a contract's values on a date, and in which order.

This is the one place that orders the things that share a date. In calendar order:

1. American exercise, before anything else on the date
2. dividends, and the carry of an exchange's closure
3. continuous barriers
4. the contract's events, as it lists them: monitoring or fixing, then Bermudan exercise
5. American exercise
6. the payoff, if the date is the expiry

The rollback meets them in reverse.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.base import Event
from jaxtree.core.nodes import Nodes
from jaxtree.core.slicing import computed_once
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.offers import deciding_offer
from jaxtree.engine.schedule import Schedule
from jaxtree.lattices.tree import Passed, Place, Tree


class Date(NamedTuple):
    """The start of a step that has an event. A tree may lay its nodes out anew there."""

    after: Place
    before: Place
    passed: Passed


# From the values just after a date to those just before it.
Action = Callable[[Schedule, Date, Array], Array]


def at_expiry(schedule: Schedule, tree: Tree, passed: Passed) -> Array:
    """The entries of the last slice."""
    arithmetic, step = schedule.arithmetic, tree.final
    tree = tree.during(step.period)
    nodes = tree.nodes(step, passed)
    paid = schedule.payoff(nodes)
    if not schedule.hints.covers_exercise:
        sharp = nodes.sharp(nodes.time, nodes.spots)
        if offer := deciding_offer(schedule.contract, schedule.hints, sharp.a_moment_earlier()):
            # A payoff that already covers the offer must be left to dip below it when smoothed.
            short = offer.value - schedule.contract.payoff(sharp)
            falls_short = short > 1e-7 * (abs(offer.value) + nodes.spots.mean())
            paid = schedule.contract.or_exercised(nodes.a_moment_earlier(), paid, falls_short.any())
    values = _walled(schedule, arithmetic.nodes(nodes), arithmetic.encode(paid))
    return tree.store(values, step, arithmetic)


def happen(schedule: Schedule, tree: Tree, here: Place, passed: Passed, entries: Array) -> Array:
    """The entries just before any change of nodes and any event at the start of a step."""

    def apply(action: Action, entries: Array) -> Array:
        date = Date(here, tree.before(here.step) or here, passed)
        after = tree.values(entries)
        before = jnp.broadcast_to(action(schedule, date, after), after.shape)
        return date.before.tree.store(before, date.before.step, schedule.arithmetic)

    def same(entries: Array) -> Array:
        return entries

    if (regrids := here.tree.regrids(here.step)) is not None:
        entries = lax.cond(regrids, partial(apply, _regrid), same, entries)
    branches = [partial(apply, action) for action in _actions(schedule)]
    return lax.switch(here.step.kind, [same, *branches], entries) if branches else entries


def _actions(schedule: Schedule) -> list[Action]:
    """One for each of `Schedule.dates`."""
    actions: list[Action] = []
    if schedule.dividends is not None:
        actions.append(_dividend)
    if schedule.walls is not None and schedule.walls.window is not None:
        actions.append(_window)
    return actions + [partial(_event, event) for event in schedule.events]


def _walled(schedule: Schedule, nodes: Nodes, values: Array, entry: Array | None = None) -> Array:
    """Apply any walls that stand just before now, to values that may jump at them.

    If now has a dividend, only the first does so: `entry` is the place of this one in their list.
    """
    if (walls := schedule.walls) is None:
        return values
    walled = nodes.absorb(walls, values, schedule.touched(nodes, values))
    is_due = walls.stand_before(nodes.time) & ~_follows_a_dividend(schedule, nodes.time, entry)
    return jnp.where(is_due, walled, values)


def _follows_a_dividend(schedule: Schedule, time: Array, entry: Array | None = None) -> Array:
    """A dividend reads the values as they would be with no walls, and then applies those itself."""
    if (dividends := schedule.dividends) is None:
        return jnp.array(False)
    is_now = abs(dividends.times - time) < SAME_DATE
    return (is_now if entry is None else is_now & (jnp.arange(len(is_now)) < entry)).any()


def _event(event: Event, schedule: Schedule, date: Date, after: Array) -> Array:
    nodes = schedule.arithmetic.nodes(date.before.nodes(date.passed))
    before = event.action(nodes, date.after.step.entry, after)
    if not schedule.hints.covers_exercise:
        earlier = nodes.before(event.name).a_moment_earlier()
        before = schedule.contract.or_exercised(earlier, jnp.broadcast_to(before, after.shape))
    return _walled(schedule, nodes, before)


def _window(schedule: Schedule, date: Date, after: Array) -> Array:
    assert schedule.walls is not None
    nodes = schedule.arithmetic.nodes(date.before.nodes(date.passed))
    opening = date.after.step.entry == 0
    # When the window opens, a spot beyond a wall has not passed through it.
    hit = jnp.broadcast_to(schedule.touched(nodes, after, ~opening), after.shape)
    hit = schedule.contract.or_exercised(nodes, hit, opening)
    walled = nodes.absorb(schedule.walls, after, hit, opening)
    return jnp.where(opening | ~_follows_a_dividend(schedule, nodes.time), walled, after)


def _dividend(schedule: Schedule, date: Date, after: Array) -> Array:
    contract, walls, dividends = schedule.contract, schedule.walls, schedule.dividends
    assert dividends is not None
    (tree, step), nodes = date.after, date.before.nodes(date.passed)
    cash, kept = dividends.cash[step.entry], 1 - dividends.fraction[step.entry]
    pays = (cash > 0) | (kept != 1)
    is_instant: ArrayLike = True
    if dividends.discount is not None:
        discount = dividends.discount[step.entry]
        is_instant = discount == 1
        after, pays = discount * after, pays | ~is_instant
    floored = computed_once(kept * nodes.less(cash / kept))
    landing = abs(floored)
    values, worthless = tree.reread(after, step, landing, None), tree.at_zero(after, step)
    if schedule.exercise_side is not None:
        # A dividend can take the spot below every node, and so past an exercise boundary.
        ex = date.after.nodes(date.passed)
        below = landing < ex.spots[0]
        values = contract.or_exercised(ex.sharp(ex.time, landing), values, below & is_instant)
        worthless = contract.or_exercised(ex.sharp(ex.time, jnp.zeros(1)), worthless, is_instant)
    # Smoothing takes a few landings below zero, where the value is continued by reflection.
    values = computed_once(jnp.where(floored < 0, 2 * worthless - values, values))
    if walls is None:
        # A dividend of nothing leaves no kink, and rounding would decide where to smooth one.
        return jnp.where(pays, contract.or_exercised(nodes, values), values)

    watched = walls.only_if(walls.stand_before(nodes.time))
    landed = nodes.sharp(nodes.time, jnp.maximum(floored, 1e-100))
    inside = jnp.where(floored < 0, values, tree.reread(after, step, landing, watched))
    hit, continued = (contract.hit(landed, x, touching=False) for x in (values, inside))
    # Only what a hit would change is continued past a wall: other states live on beyond it.
    before = contract.or_exercised(nodes, inside - continued + hit)
    # The holder decides on each side of the jump: a smoothed jump has no sound maximum.
    fallen = contract.or_exercised(nodes, jnp.broadcast_to(hit, values.shape))
    rises = dividends.discount is not None
    for wall, side in ((watched.lower, 1), (watched.upper if rises else None, -1)):
        if wall is not None:
            level = (wall + cash) / kept
            before = nodes.clear_of(level, None if walls.ladder else wall, side, before, fallen)
    return _walled(schedule, nodes, before, step.entry)


def _regrid(schedule: Schedule, date: Date, after: Array) -> Array:
    (tree, step), nodes = date.after, date.before.nodes(date.passed)
    values = tree.reread(after, step, nodes.spots, None)
    if (walls := schedule.walls) is None:
        return values
    watched = walls.only_if(walls.stand_after(nodes.time))
    inside = tree.reread(after, step, nodes.spots, watched)
    return jnp.where(watched.depth(nodes.spots) > 0, inside, values)
