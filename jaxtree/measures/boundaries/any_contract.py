"""The exercise boundary of any contract on any lattice of one asset, from its hooks alone."""

import dataclasses
from functools import partial
from operator import itemgetter
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.contracts.base import Event
from jaxtree.contracts.declared import may_exercise
from jaxtree.core.checks import InputError
from jaxtree.core.interpolation import is_exercised
from jaxtree.core.nodes import Nodes
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.offers import deciding_offer
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.stepping import Moment, listed_moments, roll_listed
from jaxtree.engine.sweeps import Traits, as_one_point
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import lone_spec, sized_for
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.tree import Tree
from jaxtree.measures.boundaries.edges import WIDE_BAND, Boundary, zero_crossing
from jaxtree.runtime.rows import is_heavy

# A value that is raised by so many times its size is never exercised. One lowered always is.
OVERWHELMING = 1e3

# A premium of less than this share of the value is rounding.
ROUNDING = 1e-10

# How many nodes at each end of a band are too near its ghosts to show a boundary.
FRINGE = 4


class Choice(NamedTuple):
    """The holder's, at one moment. Each has any axes of states, and then the nodes."""

    exercised: Array
    height: Array  # it rises in about a straight line from zero at the boundary
    skipped: Array  # how many nodes lie from the last exercised one to the first sound height


@dataclasses.dataclass(frozen=True)
class MeasureRegion:
    """One range of spots, and the most ranges that there ever are."""

    region: int

    traits: ClassVar = Traits(takes_padding=False)

    def __call__(
        self, trade: Trade, lattice: Lattice, root: Array
    ) -> tuple[tuple[Boundary, Array], Array]:
        schedule, spec = lone_spec(trade, lattice, trade.market.points()[..., 0])
        # A grid of states grows with the band, and follows the paths from today's spot anyway.
        spec = spec if is_heavy(trade) else spec._replace(deviations=WIDE_BAND)
        trees = lattice.trees(spec, trade.market)
        # A plain number, unlike a row of an array, gives a tree of just its own steps.
        finest = trees.variants[0]
        tree = trees.build(finest.item() if isinstance(finest, np.generic) else finest)
        schedule = sized_for(tree, trade, spec) or schedule
        moments, _ = listed_moments(schedule, tree)
        _, slices = roll_listed(schedule, tree, observe=lambda values, *_: values)
        edges = partial(self._edges, schedule, tree, lattice.extrapolates)
        if may_exercise(trade.contract) is not False:
            choices = jax.vmap(partial(_at_any_moment, schedule, tree))(slices, moments)
            if lattice.extrapolates:  # its last step has no exercise, and a smoothed payoff dips
                ends = jax.vmap(lambda x: x.step.time + tree.nodes(*x).move.years)(moments)
                is_last = jnp.expand_dims(ends > spec.expiry - SAME_DATE, range(1, slices.ndim))
                choices = choices._replace(exercised=choices.exercised & ~is_last)
            times, found = moments.step.time, jax.vmap(edges)(choices, moments)
            times, (lower, upper, counts) = jax.tree.map(lambda x: x[::-1], (times, found))
        else:
            times, choices, moments = _on_dates(schedule, tree, slices, moments)
            lower, upper, counts = jax.vmap(edges)(choices, moments)
        if trade.contract.first_state_decides:
            lower, upper = lower[:, 0], upper[:, 0]
        lower, upper = (jnp.moveaxis(each, 0, -1) for each in (lower, upper))
        boundary = Boundary(jnp.broadcast_to(times, lower.shape), lower, upper)
        return as_one_point((boundary, counts.max() * jnp.where(tree.valid, 1, jnp.nan)))

    def _edges(
        self, schedule: Schedule, tree: Tree, smooth: bool, choice: Choice, moment: Moment
    ) -> tuple[Array, Array, Array]:
        nodes = tree.nodes(*moment)
        spots, place = nodes.spots, np.arange(len(nodes.spots))
        is_alive = _is_alive(schedule, nodes)
        inner = np.clip(place, FRINGE * smooth, len(place) - 1 - FRINGE * smooth)

        @partial(jnp.vectorize, signature="(n),(n)->(),(),()")
        def of_state(exercised: Array, height: Array) -> tuple[Array, Array, Array]:
            exercised = exercised[inner]
            exercised = (_without_holes(exercised) if smooth else exercised) & is_alive
            starts = exercised & ~jnp.pad(exercised[:-1], (1, 0))
            count = starts.sum()
            wanted = exercised & (jnp.cumsum(starts) - 1 == self.region + count * (self.region < 0))

            def edge(last: Array, way: int, endless: float) -> Array:
                found, beyond = spots[last], jnp.clip(last + way, 0, len(place) - 1)
                if smooth:
                    sound = last + way * (choice.skipped + np.arange(3))
                    root = zero_crossing(height, spots, sound)
                    cells = jnp.log(root / found) / jnp.log(spots[beyond] / found)
                    found = jnp.where(abs(cells - 0.5) < 1.5, root, found)
                    found = jnp.where(is_alive[beyond], found, spots[beyond])
                return jnp.where(wanted.any(), jnp.where(beyond == last, endless, found), jnp.nan)

            lowest, highest = wanted.argmax(), len(place) - 1 - wanted[::-1].argmax()
            return edge(lowest, -1, 0.0), edge(highest, 1, jnp.inf), count

        return of_state(choice.exercised, choice.height)


def _without_holes(exercised: Array) -> Array:
    """The weights that correct for a wall lift the two nodes beside it off the offer for a step."""
    padded = jnp.pad(exercised, 2)
    return exercised | ((padded[:-4] | padded[1:-3]) & (padded[3:-1] | padded[4:]))


def _is_alive(schedule: Schedule, nodes: Nodes) -> Array:
    """Nobody is left to exercise at or beyond a wall, unless it only changes the state."""
    if schedule.walls is None:
        return jnp.ones(nodes.spots.shape, bool)
    values = schedule.contract.payoff(nodes) + jnp.zeros(nodes.shape)
    hit = partial(schedule.contract.hit, nodes, touching=True)
    passed_on = jax.jvp(lambda x: hit(x) + 0 * x, (values,), (jnp.ones_like(values),))[1]
    ends = (passed_on == 0).reshape(-1, len(nodes.spots)).all(0)
    return ~(ends & schedule.walls_reached(nodes, True))


def _at_any_moment(schedule: Schedule, tree: Tree, values: Array, moment: Moment) -> Choice:
    nodes = tree.nodes(*moment)
    offer = deciding_offer(schedule.contract, schedule.hints, nodes)
    if offer is None:
        raise _no_exercise(schedule)
    premium = values - offer.value
    exercised = is_exercised(values, offer, nodes.spots) & (nodes.move.years > SAME_DATE)
    # The premium touches zero at the boundary, so that its root is linear.
    choice = Choice(exercised, jnp.sqrt(jnp.maximum(premium, 0)), jnp.asarray(1))
    if schedule.dividends is None:
        return choice
    _, cash, fraction, _ = jax.tree.map(itemgetter(moment.step.entry), schedule.dividends)
    left = jnp.maximum(nodes.spots * (1 - fraction) - cash, 0)
    premium = tree.reread(values, moment.step, left, None) - offer.value
    # Where the offer gains by the drop, any shortfall is only the error of that reading.
    ex = schedule.contract.offer(nodes.sharp(nodes.time, left))
    assert ex is not None
    exercised = (premium < -ROUNDING * abs(values)) & (ex.value < offer.value)
    last_chance = Choice(exercised, premium, jnp.asarray(0))
    is_due = (moment.step.kind == 1) & last_chance.exercised.any()
    return jax.tree.map(partial(jnp.where, is_due), last_chance, choice)


def _on_dates(
    schedule: Schedule, tree: Tree, slices: Array, moments: Moment
) -> tuple[Array, Choice, Moment]:
    """For each date of the events that `exercises`: its time, the choice and its step."""

    def of_event(kind: int, event: Event) -> tuple[Array, Choice, Moment]:
        entries = np.arange(len(event.times))[:, None]
        match = (moments.step.kind == kind) & (moments.step.entry == entries)
        # Today's dates have no step of their own.
        rows = jnp.where(match.any(-1), match.argmax(-1), len(slices) - 1)
        is_met = match.any(-1) | (event.times <= SAME_DATE)
        own = jax.tree.map(itemgetter(rows), moments)
        choices = jax.vmap(partial(_on_date, tree, event))(
            slices[rows], own, jnp.ravel(entries), is_met
        )
        return jnp.minimum(event.times, schedule.contract.expiry), choices, own

    found = [of_event(kind, event) for kind, event in schedule.exercise_events()]
    if not found:
        raise _no_exercise(schedule)
    return jax.tree.map(lambda *each: jnp.concatenate(each), *found)


def _on_date(
    tree: Tree, event: Event, after: Array, moment: Moment, entry: Array, is_met: Array
) -> Choice:
    nodes = tree.nodes(*moment)
    action = partial(event.action, nodes.sharp(nodes.time, nodes.spots), entry)
    much = OVERWHELMING * (abs(after).max(range(after.ndim - 1)) + nodes.spots)
    premium = action(after + much) - much - action(after - much)
    return Choice((premium < -ROUNDING * much / OVERWHELMING) & is_met, premium, jnp.asarray(0))


def _no_exercise(schedule: Schedule) -> InputError:
    return InputError(
        f"this {type(schedule.contract).__name__} cannot be exercised early: make its exercise "
        "'american' or 'bermudan', or give your own an `offer` or an event that `exercises`"
    )
