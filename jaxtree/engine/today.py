"""From today's slice to the value at the spot. Today's own events are applied there, exactly."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.contracts.base import Event
from jaxtree.core.checks import InputError
from jaxtree.core.nodes import ON_WALL, Nodes, Offer
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.offers import deciding_offer
from jaxtree.engine.schedule import Schedule
from jaxtree.lattices.timeline import first_index
from jaxtree.lattices.tree import Tree


class Today(NamedTuple):
    """At each of the spots."""

    price: Array
    offer: Offer | None
    unseen_error: Array | None  # see `Tree.unseen_error`


def value_today(schedule: Schedule, tree: Tree, values: Array, spots: Array) -> Today:
    contract, walls, dividends = schedule.contract, schedule.walls, schedule.dividends
    counts = [_is_due(event).sum() for event in schedule.events]
    nodes = tree.nodes(tree.first, schedule.by_name(counts))
    dropped = spots if dividends is None else dividends.today(spots)
    points = tree.points(nodes, dropped)
    on_nodes, offer = (deciding_offer(contract, schedule.hints, x) for x in (nodes, points))
    watched = walls and walls.only_if(walls.stand_after(jnp.zeros(())))

    unseen = on_nodes and tree.unseen_error(*lax.stop_gradient((values, on_nodes)))
    values = tree.read(values, dropped, on_nodes and offer and (on_nodes, offer), watched)
    values = jnp.where(contract.expiry > 0, values, contract.payoff(points))
    for place, event in reversed(list(enumerate(schedule.events))):
        values = _before_todays(event, schedule.hints.distinct_dates, points, values)
        counts[place] *= 0
        points = points.counting(schedule.by_name(counts))
    if watched is not None:
        hit = schedule.touched(points, values, watched.depth(dropped) > -ON_WALL)
        values = points.absorb(watched, values, hit)
    if dividends is not None:
        cum = points.sharp(points.time, spots)
        if (early := contract.offer(cum)) is not None:
            alive = watched is None or watched.depth(spots) > 0
            exercised = contract.decided(cum.maximum, values, early.value)
            values = jnp.where((dropped < spots) & alive, exercised, values)

    offer = jax.tree.map(lambda x: jnp.broadcast_to(x, values.shape), offer)
    price, offer = jax.tree.map(partial(_in_todays_state, schedule), (values, offer))
    return Today(price, offer, None if unseen is None else jnp.broadcast_to(unseen, price.shape))


def _is_due(event: Event) -> Array:
    return event.times <= SAME_DATE


def _before_todays(event: Event, distinct: bool, points: Nodes, after: Array) -> Array:
    due = _is_due(event)
    if distinct or len(due) == 1:
        return jnp.where(due.any(), event.action(points, first_index(due), after), after)

    def undo(values: Array, date: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, is_due, later = date
        passed = points.passed | {event.name: points.passed[event.name] - later}
        before = event.action(points.counting(passed), index, values)
        return jnp.where(is_due, before, values).astype(values.dtype), None

    dates = jnp.arange(len(due)), due, due.sum() - jnp.cumsum(due)
    return lax.scan(undo, after, dates, reverse=True)[0]


def _in_todays_state(schedule: Schedule, values: Array) -> Array:
    chosen = schedule.contract.initial_state(values)
    if chosen.size != values.shape[-1]:
        raise InputError(
            f"{type(schedule.contract).__name__} has states of shape {values.shape[:-1]}: give it "
            "an `initial_state` that picks today's, as in `return values[0]`"
        )
    return chosen.ravel()
