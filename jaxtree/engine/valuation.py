"""Value one trade: lay out its trees, roll each back, read it at the spot, and combine them."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.declared import declared_exposure, declared_floor, may_exercise, overrides
from jaxtree.core.arguments import check_dates
from jaxtree.core.features import Feature
from jaxtree.core.nodes import Offer
from jaxtree.core.terms import with_fields
from jaxtree.engine import probes
from jaxtree.engine.conventions import on_both_clocks, restated, while_exposed
from jaxtree.engine.results import Accuracy, Priced
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.side_by_side import roll_side_by_side
from jaxtree.engine.stepping import roll_counted, roll_listed
from jaxtree.engine.strategy import Runs, Strategy
from jaxtree.engine.today import value_today
from jaxtree.engine.trade import Trade, judged_by
from jaxtree.lattices.base import Lattice, Trees
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import row
from jaxtree.lattices.tree import PeriodicTree, Tree

T = TypeVar("T")

# How many points of a sweep are read at a time.
BLOCK = 128


class Valuation(NamedTuple):
    """`Combined`, in money. All but the last two have an entry for each point of a sweep."""

    price: Array
    gap: Array
    error: Array  # infinite after a fixed-point overflow
    beside_boundary: Array
    undecided: Array
    share: Array
    covered: Array  # whether the point lay within the trees
    coarseness: Array
    roughness: Array  # see `Tree.roughness`

    def priced(self, trade: Trade) -> Priced:
        price, error, amount = lax.stop_gradient((self.price, self.error, trade.amount()))
        relative = error / judged_by(price, amount) + 0 * price
        graded = (self.roughness > 0) | (trade.hints().exercise_side is None)
        accuracy = Accuracy(error, relative, needs_grading=graded * jnp.ones(price.shape))
        return Priced(self.price, accuracy, {}, {})


class _Reading(NamedTuple):
    """Of one tree, at each point."""

    price: Array
    offer: Offer | None
    unseen_error: Array | None
    covered: Array
    overflowed: Array | None


def valuation(
    trade: Trade, lattice: Lattice, root: Array, today: Array, moves: Array | None = None
) -> Valuation:
    """Price the points of a trade that lie on trees grown from `root`, a spot per unit.

    `moves` are added to those spots only when today's slice is read.
    """
    accept(trade, lattice)
    amount = lax.stop_gradient(trade.amount())
    trade, spots, scale = per_unit(trade.arithmetic.guard(trade), lattice, today)
    schedule = Schedule.of(trade)
    spec = tree_spec(schedule, root, spots.shape[-1] > 1, today)
    trees = lattice.trees(spec, trade.market)

    def solve(variant: object) -> tuple[_Reading, Array, Array]:
        tree = trees.build(variant)
        sized = sized_for(tree, trade, spec) or schedule
        entries = _rolled_back(sized, tree, trade.strategy)
        read = partial(_read, sized, tree.during(0), tree.values(entries))
        return (
            _in_blocks(read, spots if moves is None else spots + moves),
            tree.valid,
            jnp.asarray(tree.roughness, float),
        )

    readings, valid, roughness = _for_each(solve, trees, trade.strategy.runs)
    best = jax.tree.map(itemgetter(0), readings)
    found = trees.combination.combine(readings.price, best.offer, spots, roughness[0])

    error = found.error if best.unseen_error is None else found.error + best.unseen_error
    price, error = found.price, lax.stop_gradient(scale) * error + found.unseen * amount
    # An estimate that has failed would compare as within every tolerance.
    error = jnp.where(jnp.isnan(error), amount, error)
    if readings.overflowed is not None:
        error = jnp.where(readings.overflowed.any(0), jnp.inf, error)
    price = scale * price
    if lattice.extrapolates and (floor := declared_floor(trade.contract)) is not None:
        price = jnp.where(price < scale * floor, scale * floor, price)
    # A user's own contract may not check its dates, and one after expiry would be passed over.
    in_time = [check_dates(each.name, each.times, spec.expiry).holds for each in schedule.events]
    price = price * jnp.where(reduce(jnp.logical_and, in_time, valid.all()), 1, jnp.nan)
    return Valuation(
        price=price,
        gap=scale * found.gap,
        error=error,
        beside_boundary=found.beside_boundary,
        undecided=found.undecided,
        share=jnp.broadcast_to(found.share, price.shape),
        covered=best.covered,
        coarseness=jnp.asarray(found.coarseness, float),
        roughness=roughness[0],
    )


def accept(trade: Trade, lattice: Lattice) -> None:
    """Raise unless the lattice and the number format can do all that the trade needs."""
    needs = trade.needs()
    lattice.accept(needs)
    trade.arithmetic.accept(needs)
    probes.refuse_other_assets(Schedule.of(trade), Feature.SEVERAL_ASSETS in needs.features)


def in_strike_units(trade: Trade, lattice: Lattice) -> bool:
    scales = trade.hints().strike_degree is not None
    return scales and lattice.shares and trade.market_hints().scale_free


def per_unit(trade: Trade, lattice: Lattice, today: ArrayLike = 0.0) -> tuple[Trade, Array, Array]:
    """What to roll back, the spots to read it at, and the factor from its values to prices."""
    contract, market, factor = restated(trade.contract, trade.market, today)
    market = on_both_clocks(contract, market, trade.strategy.closures)
    if lattice.extrapolates:
        market = while_exposed(contract, market, trade.market_hints().scale_free)
    trade, spots = trade._replace(contract=contract, market=market), market.points()
    if not in_strike_units(trade, lattice):
        return trade, spots, jnp.asarray(factor)
    strike = contract.strike  # type: ignore[attr-defined]
    unit = strike + lax.stop_gradient(jnp.where(strike == 0, 1e-10 * spots, 0))
    scale = unit * factor if trade.hints().strike_degree else jnp.asarray(factor)
    return trade._replace(contract=with_fields(contract, strike=jnp.ones(()))), spots / unit, scale


def tree_spec(schedule: Schedule, root: Array, sweep: bool, today: Array) -> TreeSpec:
    contract, dividends = schedule.contract, schedule.dividends
    exercisable = may_exercise(contract)
    return TreeSpec(
        today=today,
        expiry=contract.expiry,
        root=lax.stop_gradient(root if dividends is None else dividends.today(root)),
        sweep=sweep,
        dates=schedule.dates(),
        anchor=contract.anchor(),
        walls=schedule.walls,
        exercisable=jnp.asarray(exercisable),
        stepwise=exercisable is not False,
        linear_tails=schedule.hints.linear_tails,
        exercise_side=schedule.exercise_side,
        paying_side=schedule.hints.paying_side,
        payoff_at=probes.payoff_at(schedule),
        offer_at=probes.offer_at(schedule),
        jumps=contract.jumps,
        at_stake=probes.at_stake(schedule, root),
        exposure=declared_exposure(contract),
        ridges=contract.ridges(len(root)) if jnp.ndim(root) else None,
    )


def lone_spec(trade: Trade, lattice: Lattice, root: Array) -> tuple[Schedule, TreeSpec]:
    """For a measure that looks into a tree of one spot, rather than asking for a price."""
    accept(trade, lattice)
    schedule = Schedule.of(trade)
    return schedule, tree_spec(schedule, root, sweep=False, today=jnp.zeros(()))


def sized_for(tree: Tree, trade: Trade, spec: TreeSpec) -> Schedule | None:
    """The schedule with its contract's grid of states laid out for a tree, if it has one."""
    if not overrides(trade.contract, "sized"):
        return None
    contract = trade.contract.sized(tree.extent(spec, lax.stop_gradient(trade.market)))
    return Schedule.of(trade._replace(contract=contract))


def _rolled_back(schedule: Schedule, tree: Tree, strategy: Strategy) -> Array:
    if strategy.runs is Runs.SIDE_BY_SIDE:
        return roll_side_by_side(schedule, tree)
    may_count = strategy.runs is Runs.COUNTED
    if may_count and isinstance(tree, PeriodicTree) and (counts := tree.counts) is not None:
        return roll_counted(schedule, tree, counts, paired=not strategy.draft)
    return roll_listed(schedule, tree)[0]


def _for_each(solve: Callable[[object], T], trees: Trees, runs: Runs | None) -> T:
    """With an axis of trees. Unequal ones share a loop only by a choice, for which a GPU waits."""
    variants = trees.variants
    if isinstance(variants, np.ndarray) and not (trees.unequal and runs is Runs.SIDE_BY_SIDE):
        return lax.map(solve, variants)
    return jax.tree.map(lambda *each: jnp.stack(each), *map(solve, variants))


def _read(schedule: Schedule, tree: Tree, words: Array, spots: Array) -> _Reading:
    values, tainted = schedule.arithmetic.decode(words)
    price, offer, unseen = value_today(schedule, tree, values, spots)
    overflowed = None
    if tainted is not None:
        reached = tree.read(jnp.asarray(tainted, float), spots, None, None) > 0.5
        overflowed = jnp.broadcast_to(reached.any(), price.shape)
    dropped = spots if schedule.dividends is None else schedule.dividends.today(spots)
    return _Reading(price, lax.stop_gradient(offer), unseen, tree.covers(dropped), overflowed)


def _in_blocks(read: Callable[[Array], _Reading], spots: Array) -> _Reading:
    """Read a long sweep block by block, as far as its last point that is not NaN."""
    count = spots.shape[-1]
    if count <= BLOCK:
        return read(spots)
    blocks = jnp.pad(spots, (0, -count % BLOCK), constant_values=jnp.nan).reshape(-1, BLOCK)
    needed = jnp.where((blocks > 0).any(1), np.arange(1, len(blocks) + 1), 0).max()
    once = jax.jit(read)  # traced once here, for both its shapes and the loop

    def fill(k: Array, found: _Reading) -> _Reading:
        fresh = once(row(blocks, k))
        return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, k, 0), found, fresh)

    blank = jax.tree.map(lambda x: jnp.ones(blocks.shape, x.dtype), once.eval_shape(blocks[0]))
    return jax.tree.map(lambda x: x.ravel()[:count], lax.fori_loop(0, needed, fill, blank))
