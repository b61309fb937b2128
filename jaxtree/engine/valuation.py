"""Value one trade: plug its contract and its trees into the rollback."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.contracts.base import Contract
from jaxtree.core.arguments import check_dates
from jaxtree.core.checks import Check
from jaxtree.core.nodes import Offer
from jaxtree.core.terms import with_fields
from jaxtree.engine.conventions import convention_checks, restated
from jaxtree.engine.events import Schedule
from jaxtree.engine.side_by_side import roll_side_by_side
from jaxtree.engine.stepping import roll_counted, roll_listed
from jaxtree.lattices.base import Lattice, Tree, TreeSpec
from jaxtree.lattices.timeline import row

# How many points of a sweep are read at a time.
BLOCK = 128

# A price of more than this many spots is judged by its own size, as if it were of so many.
MOST_SPOTS = 10


class Trade(NamedTuple):
    """One contract in one market. The spot and the strike may each be a row of a sweep."""

    contract: Contract
    market: Any
    arithmetic: Arithmetic = FLOAT64
    quote: Any = None  # for a measure that works back from a price

    def schedule(self) -> Schedule:
        return Schedule(self.contract, self.market.dividend_schedule(), self.arithmetic)

    def amount(self) -> Array:
        """The money that errors are judged against: the spot, or any fixed amount that is paid."""
        spot, fixed = self.market.price_scale(), self.contract.fixed_amount()
        return spot if fixed is None else jnp.where(fixed > 0, fixed, spot)

    def checks(self) -> list[Check]:
        return [
            *self.contract.checks(),
            *self.market.checks(),
            *self.contract.fits(self.market),
            *convention_checks(self.contract, self.market),
        ]

    def nan_unless_valid(self) -> Array:
        """A factor for results. Multiplying, unlike selecting, spoils their derivatives too."""
        sound = jnp.asarray(reduce(jnp.logical_and, [each.holds for each in self.checks()]), float)
        # XLA stores the result of a division, where it would repeat the checks for every result.
        return sound / sound


class Valuation(NamedTuple):
    """One entry per point of a sweep."""

    price: Array
    error: Array  # see `Lattice.error_estimate`; infinite after a fixed-point overflow
    gap: Array  # the fine tree's price less the coarse one's, with its derivatives
    roughness: Array  # see `Tree.roughness`
    noisy_greeks: Array  # 1 within three nodes of exercise, where vega and rho are noisy
    undecided: Array  # 1 where one tree exercises today and the other does not
    covered: Array  # whether the point lay within the trees

    def results(self, trade: Trade) -> dict[str, Array]:
        """What every measure of a price gives. The relative error is NaN unless it is finite."""
        price, error, amount = lax.stop_gradient((self.price, self.error, trade.amount()))
        relative = error / judged_by(price, amount) + 0 * price
        graded = (self.roughness > 0) | (trade.contract.exercise_side() is None)
        found = {"price": self.price, "error": self.error, "relative_error": relative}
        return found | {"needs_grading": 1.0 * graded}


def judged_by(price: Array, amount: Array) -> Array:
    """The money of which a tolerance is a share."""
    return jnp.maximum(amount, abs(price) / MOST_SPOTS)


class _Reading(NamedTuple):
    price: Array
    offer: Offer | None
    valid: Array
    covered: Array
    roughness: ArrayLike
    overflowed: ArrayLike


def in_strike_units(trade: Trade, lattice: Lattice) -> bool:
    scales = trade.contract.strike_degree() is not None and not trade.contract.has_flow()
    return scales and lattice.shares and trade.market.is_scale_free()


def per_unit(trade: Trade, lattice: Lattice, today: ArrayLike = 0.0) -> tuple[Trade, Array, Array]:
    """What to roll back, the spots to read it at, and the factor from its values to prices."""
    contract, market, factor = restated(trade.contract, trade.market, today)
    trade, spots = trade._replace(contract=contract, market=market), market.points()
    scale = jnp.ones(())
    if in_strike_units(trade, lattice):
        strike = contract.strike  # type: ignore[attr-defined]
        unit = strike + lax.stop_gradient(jnp.where(strike == 0, 1e-10 * spots, 0))
        spots, scale = spots / unit, unit if contract.strike_degree() else scale
        contract = with_fields(contract, strike=jnp.ones(()))
    return trade._replace(contract=contract), spots, scale * factor


def tree_spec(schedule: Schedule, root: Array, sweep: bool, today: Array) -> TreeSpec:
    contract = schedule.contract
    return TreeSpec(
        today=today,
        expiry=contract.expiry,
        root=lax.stop_gradient(
            root if schedule.dividends is None else schedule.dividends.today(root)
        ),
        sweep=sweep,
        dates=tuple(dates for dates, _ in schedule.dated()),
        anchor=contract.anchor(),
        walls=contract.walls(),
        exercisable=jnp.asarray(contract.exercisable()),
        stepwise=contract.exercisable() is not False,
        linear_tails=contract.linear_tails,
        exercise_side=contract.exercise_side(),
        paying_side=contract.paying_side(),
    )


def sized_for(tree: Tree, schedule: Schedule, spec: TreeSpec, market: Any) -> Schedule:
    """The schedule with its contract's state grid laid out for a tree."""
    contract = schedule.contract.sized(tree.extent(spec, lax.stop_gradient(market)))
    return Schedule(contract, schedule.dividends, schedule.arithmetic)


def valuation(trade: Trade, lattice: Lattice, root: Array, today: Array) -> Valuation:
    """Price the points of a trade that lie on trees grown from `root`, a spot per unit."""
    trade.arithmetic.accept(trade.contract, trade.market, lattice)
    amount = lax.stop_gradient(trade).amount()
    trade, spots, scale = per_unit(trade.arithmetic.guard(trade), lattice, today)
    schedule = trade.schedule()
    spec = tree_spec(schedule, root, spots.shape[-1] > 1, today)
    tree_of = lattice.trees(spec, trade.market)

    def solve(variant: Any) -> tuple[Schedule, Tree, Array]:
        tree = tree_of(variant)
        sized = sized_for(tree, schedule, spec, trade.market)
        if lattice.side_by_side:
            first = roll_side_by_side(sized, tree)
        else:
            first = roll_counted(sized, tree) if tree.counted else roll_listed(sized, tree)[0]
        return sized, tree, tree.values(first)

    variants = lattice.variants(spec)
    solved: Any
    if isinstance(variants, np.ndarray):
        solved = lax.map(solve, variants)
    else:
        solved = [solve(each) for each in variants]
    # Reading is apart from solving, so that derivatives in the spot stay out of the rollback.
    at = _in_blocks(partial(_value_at, solved, schedule, lattice, spec, trade.market), spots)
    least = lattice.least_error(spec, lax.stop_gradient(trade.market), at.roughness)
    error = scale * at.error + least * amount
    return at._replace(price=scale * at.price, error=error, gap=scale * at.gap)


def _in_blocks(value_at: Callable[[Array], Valuation], spots: Array) -> Valuation:
    """Read a long sweep block by block, as far as its last point that is not NaN."""
    count = spots.shape[-1]
    if count <= BLOCK:
        return value_at(spots)
    blocks = jnp.pad(spots, (0, -count % BLOCK), constant_values=jnp.nan).reshape(-1, BLOCK)
    needed = jnp.where((blocks > 0).any(1), np.arange(1, len(blocks) + 1), 0).max()

    def fill(k: Array, found: Valuation) -> Valuation:
        fresh = value_at(row(blocks, k))
        return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, k, 0), found, fresh)

    zeros = jnp.zeros(blocks.shape)
    found = lax.fori_loop(0, needed, fill, Valuation._make([*[zeros] * 6, zeros == 0]))
    return jax.tree.map(lambda x: x.ravel()[:count], found)


def _read(spots: Array, solved: tuple[Schedule, Tree, Array]) -> _Reading:
    schedule, tree, words = solved
    values, tainted = schedule.arithmetic.decode(words)
    price, offer = schedule.today(tree, values, spots)
    overflowed = (
        tainted is not False
        and (tree.read(jnp.asarray(tainted, float), spots, None, None) > 0.5).any()
    )
    dropped = spots if schedule.dividends is None else schedule.dividends.today(spots)
    return _Reading(price, offer, tree.valid, tree.covers(dropped), tree.roughness, overflowed)


def _value_at(
    solved: Any, schedule: Schedule, lattice: Lattice, spec: TreeSpec, market: Any, spots: Array
) -> Valuation:
    """Read each tree at the spots, and combine the readings."""
    if isinstance(solved, list):
        readings = jax.tree.map(lambda *x: jnp.stack(x), *(_read(spots, each) for each in solved))
    else:
        readings = lax.map(partial(_read, spots), solved)
    prices, best = readings.price, jax.tree.map(itemgetter(0), readings)
    spec = spec._replace(spots=lax.stop_gradient(spots))
    price = lattice.combine(spec, market, prices)
    gap = prices[0] - prices[-1] if lattice.extrapolates else jnp.zeros(price.shape)
    error = lattice.error_estimate(spec, *lax.stop_gradient((market, prices, spots)))
    error += jnp.minimum(best.roughness, 1) * lax.stop_gradient(abs(gap))
    error = jnp.where(jnp.any(readings.overflowed), jnp.inf, error)

    beside = undecided = jnp.zeros(price.shape, bool)
    if best.offer is not None and lattice.extrapolates:
        paid, gain = best.offer
        # At y nodes from the boundary, the premium over exercise is 3 y² times the gain.
        beside = (best.price > paid) & (best.price < paid + 27 * gain)
        # Errors have no order to extrapolate on where one tree exercises and another does not.
        exercised = jnp.minimum(prices[0], prices[1]) <= paid
        undecided = exercised & (jnp.maximum(prices[0], prices[1]) > paid)
        price = jnp.where(exercised | (price < paid), best.price, price)
    if lattice.extrapolates and (floor := schedule.contract.floor()) is not None:
        price = jnp.where(price < floor, floor, price)
    sound = [readings.valid.all()]
    # A user's own contract may not check its dates, and one after expiry would be passed over.
    sound += [check_dates(e.name, e.times, spec.expiry).holds for e in schedule.events()]
    price = price * jnp.where(reduce(jnp.logical_and, sound), 1, jnp.nan)
    roughness = jnp.broadcast_to(best.roughness, price.shape)
    return Valuation(price, error, gap, roughness, 1.0 * beside, 1.0 * undecided, best.covered)
