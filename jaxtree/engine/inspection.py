"""Record all that happens at the nodes of a small textbook tree.

What is decided at a node is read from derivatives, so that no contract need explain itself. A
value that does not move with the later ones has ended, and a holding passes through a decision or
an event just as a small change of value does.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.core.nodes import Move, Nodes, weighted_sum
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.events import happen
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.stepping import Moment, listed_moments, roll_listed
from jaxtree.engine.today import value_today
from jaxtree.lattices.band import Band
from jaxtree.lattices.tree import ExerciseRule, Place, Slice


class Fate(NamedTuple):
    """Of each state at each node, once its date's events are allowed for."""

    goes_on: Array  # 1 if it is held for another step, and 0 if it ends here
    exercised: Array  # 1 if the holder ends it
    shares: Array
    bond: Array


class Recorded(NamedTuple):
    """Each has a row for each date from today to expiry. States are those on arrival."""

    values: Array
    state_prices: Array
    fate: Fate
    labels: Array | None  # `Contract.state_labels`, if they are numbers
    spots: Array
    lowest: Array  # the place of the lowest node that can be reached
    probabilities: Array  # of each branch, lowest first, and then at each node


class _Undecided(Schedule):
    """Its steps give the values if held."""

    def decide(self, nodes: Nodes, held: Array, rule: ExerciseRule, takes_time: ArrayLike) -> Array:
        return held


def record_tree(schedule: Schedule, tree: Band, spot: Array, count: int) -> Recorded:
    """`count` of the tree's listed steps take time. The others only carry events."""
    moments, last = listed_moments(schedule, tree)

    def today(values: Array) -> Array:
        return value_today(schedule, tree.during(0), values, spot[None]).price[0]

    def priced(nudges: Array) -> tuple[Array, tuple[Array, Array]]:
        first, arriving = roll_listed(schedule, tree, lambda _, later, __: later, nudges)
        return today(tree.values(first)), (tree.values(first), arriving)

    no_nudges = jnp.zeros((len(moments.step.time), *last.entries.shape))
    state_prices, (first, arriving) = jax.grad(priced, has_aux=True)(no_nudges)

    def carried(fate: Fate, row: tuple[Moment, Array]) -> tuple[Fate, Fate]:
        return _fate(schedule, tree, *row, fate), fate

    blank = jnp.zeros_like(first)
    at_expiry = Fate(blank + 1, blank, blank, blank)
    first_fate, fates = lax.scan(carried, at_expiry, (moments, arriving))

    def after_step(moment: Moment, entries: Array, prices: Array, fate: Fate) -> Recorded:
        nodes, shift = tree.nodes(*moment), moment.step.shift
        chances = _chances(nodes.move)
        return Recorded(
            values=tree.values(entries),
            state_prices=tree.values(prices),
            fate=fate,
            labels=_numbers(schedule.contract.state_labels(nodes)),
            spots=nodes.spots * nodes.move.factors[0] / jnp.exp(shift * tree.spacings[0]),
            lowest=shift,
            probabilities=jnp.stack([jnp.broadcast_to(each, tree.width) for each in chances]),
        )

    moving = jnp.nonzero(jax.vmap(tree.takes_time)(moments.step), size=count)[0][::-1]
    rows = jax.tree.map(itemgetter(moving), (moments, arriving, state_prices, fates))
    later = jax.vmap(after_step)(*rows)
    root = _root(schedule, tree, *jax.linearize(today, first), first_fate)
    found = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), root, later)
    # A step's probabilities belong to its start.
    probabilities = jnp.roll(found.probabilities, -1, 0)
    return found._replace(lowest=jnp.cumsum(found.lowest), probabilities=probabilities)


def _chances(move: Move) -> list[Array]:
    return [weight / (1 - move.interest) for weight in move.weights]


def _numbers(labels: Sequence[str] | Array | None) -> Array | None:
    return labels if isinstance(labels, Array) else None


def _root(
    schedule: Schedule, tree: Band, price: Array, through: Callable[[Array], Array], fate: Fate
) -> Recorded:
    """Today's row. `through` takes a small change of today's slice to that of the price."""
    contract, ones = schedule.contract, jnp.ones_like(fate.goes_on)
    may_exercise = sum((x.times <= SAME_DATE).sum() for x in schedule.events if x.exercises) > 0
    fate = jax.tree.map(through, fate)
    fate = fate._replace(exercised=fate.exercised + may_exercise * (1 - through(ones)))

    places = jnp.arange(ones.size // tree.width, dtype=float).reshape(*ones.shape[:-1], 1)
    is_todays = places == jnp.round(contract.initial_state(places))
    nodes = tree.nodes(tree.first, schedule.by_name([jnp.zeros((), int)] * len(schedule.events)))
    if (labels := _numbers(contract.state_labels(nodes))) is not None:
        labels = jnp.broadcast_to(contract.initial_state(labels[:, None]), labels.shape)
    return Recorded(
        values=ones * price * jnp.where(tree.valid, 1, jnp.nan),
        state_prices=ones * is_todays,
        fate=jax.tree.map(lambda x: ones * x, fate),
        labels=labels,
        spots=nodes.spots,
        lowest=jnp.asarray(tree.width // 2),
        probabilities=jnp.full((tree.ghosts + 1, tree.width), jnp.nan),
    )


def _fate(schedule: Schedule, tree: Band, moment: Moment, later: Array, so_far: Fate) -> Fate:
    """Just before a step's event. If the step takes no time, it goes on from the fate `so_far`."""
    step, nodes, takes_time = moment.step, tree.nodes(*moment), tree.takes_time(moment.step)
    undecided = tree.step(Slice(later), Slice(later), *moment, _Undecided(*schedule))
    held = tree.values(undecided.entries)
    holding = Fate(jnp.ones_like(held), 0 * held, *_hedge(nodes, tree.successors(later, step)))
    fate = jax.tree.map(lambda new, old: jnp.where(takes_time, new, old), holding, so_far)

    def decided(values: Array) -> Array:
        return schedule.decide(nodes, values, nodes.exercise, takes_time)

    def before_event(values: Array) -> Array:
        entries = tree.store(values, step, schedule.arithmetic)
        return tree.values(happen(schedule, tree, Place(tree, step), moment.passed, entries))

    values, through_decision = jax.linearize(decided, held)
    _, through_event = jax.linearize(before_event, values)
    at_wall = schedule.walls is not None and schedule.walls_reached(nodes, takes_time)
    by_holder = jnp.array([step.kind == kind for kind, _ in schedule.exercise_events()]).any()
    for through, exercises in ((through_decision, ~jnp.array(at_wall)), (through_event, by_holder)):
        fate = jax.tree.map(through, fate)
        ended = 1 - through(jnp.ones_like(held))
        fate = fate._replace(exercised=fate.exercised + exercises * ended)
    return fate


def _hedge(nodes: Nodes, owed: Sequence[Array]) -> tuple[Array, Array]:
    """The shares and the bond that leave the least variance: with two branches, none."""
    move = nodes.move
    discount = 1 - move.interest
    chances = _chances(move)
    worth = [nodes.spots * factor / (1 - move.payout) for factor in move.factors]
    mean_worth, mean_owed = weighted_sum(chances, worth), weighted_sum(chances, owed)
    surprises = [each - mean_worth for each in worth]
    variance = weighted_sum(chances, [each**2 for each in surprises])
    covariance = weighted_sum(chances, [x * y for x, y in zip(surprises, owed, strict=True)])
    is_random = variance > 1e-24 * mean_worth**2
    shares = jnp.where(is_random, covariance, 0) / jnp.where(is_random, variance, 1)
    return shares, discount * (mean_owed - shares * mean_worth)
