"""Plug a contract's schedule and one tree into the rollback, in each kind of run."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.events import at_expiry, happen
from jaxtree.engine.rollback import CountedRun, ListedRun, rollback, split
from jaxtree.engine.schedule import Schedule
from jaxtree.lattices.timeline import row, running_sum
from jaxtree.lattices.tree import Passed, PeriodicTree, Place, Slice, StepT, Tree

Record = TypeVar("Record")

# Events are most of the code to compile. Up to this size, a copy each step is worth halving it.
SMALL_SLICE = 1024


class Moment(NamedTuple, Generic[StepT]):
    """A step of the tree, and how many of each event's dates have come by then."""

    step: StepT
    passed: Passed


def listed_moments(
    schedule: Schedule, tree: Tree, summed: Callable[[Array], Array] = running_sum
) -> tuple[Moment, Slice]:
    """Every step, latest first, and the slice at expiry."""
    steps = tree.steps
    forwards = dates_passed(schedule, steps.kind[::-1], summed)
    passed = {name: counts[::-1] for name, counts in forwards.items()}
    last = at_expiry(schedule, tree, {name: counts[0] for name, counts in passed.items()})
    return Moment(steps, passed), Slice(last)


def roll_listed(
    schedule: Schedule,
    tree: Tree,
    observe: Callable[[Array, Array, Moment], Record] | None = None,
    nudges: Array | None = None,
) -> tuple[Array, Record]:
    """Today's entries, and a record of each step. Every step looks whether an event is due.

    `observe` is given a step's values before any event, and the entries that they came from.
    `nudges` has a row to add to those entries at each step, for the derivatives in them.
    """
    moments, last = listed_moments(schedule, tree)

    def advance(
        later: Slice, spare: Slice, row: tuple[Moment, Array | None]
    ) -> tuple[Slice, Record | None]:
        moment, nudge = row
        later = later if nudge is None else Slice(later.entries + nudge)
        here = Place(tree.during(moment.step.period), moment.step)
        entries = here.tree.step(later, spare, *moment, schedule).entries
        record = observe and observe(tree.values(entries), later.entries, moment)
        return Slice(happen(schedule, tree, here, moment.passed, entries)), record

    eventful = bool(schedule.dates()) or tree.regrids(tree.final) is not None
    run_of = partial(ListedRun, advance, paired=not eventful or last.entries.size > SMALL_SLICE)
    blocks = 1 if tree.taken is None else len(tree.taken)
    first, seen = rollback(run_of, last, split((moments, nudges), blocks, -1), tree.taken)
    return first.entries, jax.tree.map(itemgetter(0), seen)


def roll_counted(schedule: Schedule, tree: PeriodicTree, counts: Array, paired: bool) -> Array:
    """Today's entries, by one run for each period between two dates. It has no reverse mode."""
    passed = dates_passed(schedule, tree.kinds, running_sum)
    last = at_expiry(schedule, tree, {name: each[-1] for name, each in passed.items()})

    def run_of(period: Array) -> CountedRun:
        so_far = {name: row(each, period) for name, each in passed.items()}
        during, count = tree.in_turn(period, schedule), row(counts, period)

        def event(first: Slice) -> Slice:
            start = Place(during, during.step_at(period, 0))
            return first._replace(entries=happen(schedule, tree, start, so_far, first.entries))

        advance = partial(during.step, passed=so_far, rules=schedule)
        latest = during.step_at(period, count - 1)
        return CountedRun(advance, count, latest, during.earlier, event, paired)

    periods = np.arange(len(counts))[::-1]
    taken = counts[::-1] > 0 if len(counts) > 1 else None
    return rollback(run_of, Slice(last, tree.cursor), periods, taken)[0].entries


def dates_passed(schedule: Schedule, kinds: Array, summed: Callable[[Array], Array]) -> Passed:
    """For each name of an event, how many of its dates have come by each of `kinds`."""
    counts = [
        summed(1 * (kinds == kind)) + jnp.sum(event.times <= SAME_DATE)
        for kind, event in schedule.events_by_kind()
    ]
    return schedule.by_name(counts)
