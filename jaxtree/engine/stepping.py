"""Plug a contract's schedule and one tree into the rollback."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.events import Action, Moment, Schedule
from jaxtree.engine.rollback import CountedRun, ListedRun, rollback, split
from jaxtree.lattices.base import Tree
from jaxtree.lattices.timeline import row, running_sum

# Events are most of the code to compile. Up to this size, a copy each step is worth halving it.
SMALL_SLICE = 1024

# Makes a step's record from its values before any event, and the slice they came from.
Observer = Callable[[Array, Array, Moment], Any]


def roll_listed(
    schedule: Schedule, tree: Tree, observe: Observer = lambda *_: None
) -> tuple[Array, Any]:
    """Today's slice and a record of each step. Every step looks whether an event is due."""
    steps = tree.steps
    passed = dates_passed(schedule, steps.kind[::-1], reverse=True)
    last = last_slice(schedule, tree, {name: counts[0] for name, counts in passed.items()})

    def advance(later: Array, spare: Array, moment: Moment) -> tuple[Array, Any]:
        values = schedule.step(tree, later, moment)
        stored = schedule.arithmetic.overwrite(tree, spare, values, later, moment.step)
        return happen(schedule, tree, moment, stored), observe(values, later, moment)

    eventful = bool(schedule.dated()) or tree.regrids(tree.final) is not None
    run_of = partial(ListedRun, advance, paired=not eventful or last.size > SMALL_SLICE)
    blocks = 1 if tree.taken is None else len(tree.taken)
    first, seen = rollback(run_of, last, split(Moment(steps, passed), blocks, -1), tree.taken)
    return first, jax.tree.map(itemgetter(0), seen)


def roll_counted(schedule: Schedule, tree: Any) -> Array:
    """Today's slice, by one run for each period between two dates. It has no reverse mode."""
    arithmetic = schedule.arithmetic
    counts, in_float64 = tree.counts, type(arithmetic) is Arithmetic
    passed = dates_passed(schedule, tree.kinds)
    last = last_slice(schedule, tree, {name: each[-1] for name, each in passed.items()})

    def run_of(period: Array) -> CountedRun:
        so_far = {name: row(each, period) for name, each in passed.items()}
        during, count = tree.during(period), row(counts, period)
        latest = during.step_at(period, count - 1)
        search = during.boundary_search(schedule.contract, latest) if in_float64 else None

        def advance(later: Any, spare: Any, step: Any) -> tuple[Any, None]:
            (after, boundary), exercising = later, during.exercises_at(step)
            if search is None:
                values = schedule.step(during, after, Moment(step, so_far))
            else:
                values = search.plain(after, step.centre, exercising)
            stored = arithmetic.overwrite(during, spare[0], values, after, step)
            if search is not None:
                stored, boundary = search.refine(stored, after, step.centre, exercising, boundary)
            return (stored, boundary), None

        def event(first: Any) -> Any:
            start = Moment(tree.step_at(period, 0), so_far)
            return happen(schedule, tree, start, first[0]), first[1]

        return CountedRun(advance, count, latest, during.earlier, event)

    boundary = jnp.asarray(tree.width // 2)
    periods, taken = np.arange(len(counts))[::-1], counts[::-1] > 0 if len(counts) > 1 else None
    return rollback(run_of, (last, boundary), periods, taken)[0][0]


def happen(schedule: Schedule, tree: Tree, moment: Moment, stored: Array) -> Array:
    """The slice just before any change of nodes and any event at the start of a step."""

    def apply(action: Action, moment: Moment, stored: Array) -> Array:
        after = tree.values(stored)
        before = jnp.broadcast_to(action(tree, moment, after), after.shape)
        return schedule.arithmetic.store(tree, before, tree.before(moment.step))

    def same(stored: Array) -> Array:
        return stored

    moved = moment
    if (regrids := tree.regrids(moment.step)) is not None:
        stored = lax.cond(regrids, partial(apply, schedule.regrid, moment), same, stored)
        moved = moment._replace(step=tree.before(moment.step))
    branches = [
        partial(apply, action, moment if dates.moves else moved)
        for dates, action in schedule.dated()
    ]
    return lax.switch(moment.step.kind, [same, *branches], stored) if branches else stored


def dates_passed(
    schedule: Schedule, kinds: Array, reverse: bool = False, summed: Any = running_sum
) -> dict[str, Array]:
    """For each of the contract's events, how many of its dates have come by each of `kinds`."""
    own = {event.name for event in schedule.events()}
    return {
        dates.name: (summed(1 * (kinds == kind)) + (dates.times <= SAME_DATE).sum())[
            :: -1 if reverse else 1
        ]
        for kind, (dates, _) in enumerate(schedule.dated(), 1)
        if dates.name in own
    }


def last_slice(schedule: Schedule, tree: Tree, passed: dict[str, Array]) -> Array:
    final = tree.final
    return schedule.arithmetic.store(
        tree, schedule.at_expiry(tree, tree.nodes(final, passed)), final
    )
