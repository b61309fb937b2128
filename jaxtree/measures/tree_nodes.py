"""Every node of a small tree."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts.base import Contract
from jaxtree.contracts.declared import overrides
from jaxtree.core.checks import InputError
from jaxtree.core.display import shown
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import batch_shape, is_traced
from jaxtree.engine.inspection import Recorded, record_tree
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import lone_spec, sized_for
from jaxtree.lattices.band import Band
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.textbook.scheme import Scheme, Textbook
from jaxtree.lattices.textbook.up_down import UpDown
from jaxtree.markets.market import Market
from jaxtree.measures.calls import prepare, raise_on_failure, refuse_conventions
from jaxtree.measures.triangle import as_triangle
from jaxtree.runtime.user_code import user_code

MOST_STEPS = 50

# In standard deviations. It is so far that no node is left out.
WHOLE_TREE = 1e3

# A state of a grid with a smaller state price is not shown.
LEAST_STATE_PRICE = 1e-12


@dataclasses.dataclass(frozen=True, repr=False)
class TreeNodes:
    """The result of `tree`: columns with a row for each node and state. It prints as a triangle.

    Attributes:
        step: From 0, which is today.
        time: In years.
        node: The place in its step, from 0 for the lowest spot.
        spot: The price of the asset.
        state: The state on arrival, before that date's events: a name, or a number such as an
            Asian's average so far. It is None if the contract has no states.
        value: Of the contract, with that date's events and any exercise.
        exercised: Whether the holder exercises there, before expiry.
        knocked_out: Whether it ends there in any other way, before expiry.
        state_price: Today's price of one unit of money, paid if the contract arrives there alive.
        p_down: The probability of the branch down. It is NaN at expiry, as the next four are.
        p_middle: That of a trinomial tree's middle branch; None in a binomial one.
        p_up: That of the branch up.
        shares: To hold over the next step, with their dividends reinvested. With two branches they
            replicate the contract, and with three they leave the least variance. They are NaN where
            it has ended.
        bond: The money to lend beside them.
    """

    step: np.ndarray
    time: np.ndarray
    node: np.ndarray
    spot: np.ndarray
    state: np.ndarray | None
    value: np.ndarray
    exercised: np.ndarray
    knocked_out: np.ndarray
    state_price: np.ndarray
    p_down: np.ndarray
    p_middle: np.ndarray | None
    p_up: np.ndarray
    shares: np.ndarray
    bond: np.ndarray

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns that it has, as a DataFrame takes them."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def __repr__(self) -> str:
        return shown("TreeNodes", vars(self))

    def __str__(self) -> str:
        return as_triangle(self)


@in_float64
def tree(contract: Contract, market: Market, lattice: Lattice) -> TreeNodes:
    """Every node of a small textbook tree, from the rollback that prices on it.

    All the states of a knock-in are given. Of a grid of states, as an Asian's, only those are
    given that bear on today's price.

    Args:
        contract: One trade, on one asset.
        market: One market, with no dated dividends, under which a tree would not recombine.
        lattice: A `Binomial`, a `Trinomial` or an `UpDown`, of at most 50 steps.

    Returns:
        A `TreeNodes`.

    Example:
        >>> put = jt.Vanilla("put", strike=52, expiry=2, exercise="american")
        >>> nodes = jt.tree(put, jt.Market(50, 0.05, vol=0), jt.UpDown(2, up=1.2, down=0.8))
        >>> print(nodes.value[:3].round(4), nodes.exercised[:3])
        [ 5.0896 12.      1.4148] [False  True False]
    """
    trade, _ = prepare(Trade(contract, market), lattice)
    if not isinstance(lattice, Scheme | UpDown):
        raise InputError(f"lattice is {lattice!r}: give a Binomial, a Trinomial or an UpDown")
    _refuse_what_cannot_be_shown(trade, lattice)
    with user_code(jax.tree.structure((trade, lattice))) as version:
        found, names = _record(trade, lattice, version)
    found = jax.device_get(found)
    raise_on_failure(trade, lattice, found.values.flat[0])
    steps = _steps(trade, found, list(names))
    return TreeNodes(**jax.tree.map(lambda *each: np.concatenate(each), *map(vars, steps)))


def _refuse_what_cannot_be_shown(trade: Trade, lattice: Textbook) -> None:
    if lattice.steps > MOST_STEPS:
        raise InputError(
            f"steps is {lattice.steps:,}, but a tree is shown with at most {MOST_STEPS}: give fewer"
        )
    if batch_shape(trade) or is_traced((trade, lattice)):
        raise InputError("a tree is shown for one trade, outside jit and grad: pick one")
    if trade.market.dividend_times() is not None:
        raise InputError("dividends are given, under which a tree does not recombine: give a yield")
    if trade.contract.expiry == 0:
        raise InputError("expiry is 0, which leaves no tree to show: give a later one")
    refuse_conventions(trade.market, "tree")


@partial(jax.jit, static_argnames="version")
def _record(trade: Trade, lattice: Textbook, version: int) -> tuple[Recorded, "_Names"]:
    trade = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trade)
    schedule, spec = lone_spec(trade, lattice, trade.market.spot)
    band = lattice.tree(spec._replace(deviations=WHOLE_TREE), trade.market)
    # A grid of states is the one that the price is worked out on.
    schedule = sized_for(lattice.tree(spec, trade.market), trade, spec) or schedule
    return record_tree(schedule, band, trade.market.spot, lattice.steps), _Names.of(schedule, band)


@jax.tree_util.register_static
class _Names(tuple[str, ...]):
    """`Contract.state_labels`, if they are words."""

    @classmethod
    def of(cls, schedule: Schedule, band: Band) -> "_Names":
        passed = schedule.by_name([jnp.zeros((), int)] * len(schedule.events))
        labels = schedule.contract.state_labels(band.nodes(band.first, passed))
        return cls(labels if isinstance(labels, Sequence) else ())


def _steps(trade: Trade, found: Recorded, names: list[str]) -> Iterator[TreeNodes]:
    """The rows of each step."""
    slices = [jax.tree.map(itemgetter(step), found) for step in range(len(found.values))]
    branches = found.probabilities.shape[1]
    for step, here in enumerate(slices):
        nodes = here.lowest + np.arange((branches - 1) * step + 1)
        values, state_prices, goes_on, exercised, shares, bond = (
            each.reshape(-1, each.shape[-1])[:, nodes].T
            for each in (here.values, here.state_prices, *here.fate)
        )
        is_shown = np.ones(values.shape, bool)
        if step == 0 or overrides(trade.contract, "sized"):
            is_shown = abs(state_prices) > LEAST_STATE_PRICE
        node, state = np.nonzero(is_shown)
        labels = np.array(names) if names else here.labels
        if labels is None and here.values.ndim > 1:
            labels = np.arange(values.shape[1])
        is_held, is_exercised = goes_on[is_shown] > 0.5, exercised[is_shown] > 0.5
        is_early = step < len(slices) - 1
        chances = here.probabilities[:, nodes[node]]
        yield TreeNodes(
            step=np.full(len(node), step),
            time=np.full(len(node), trade.contract.expiry * step / (len(slices) - 1)),
            node=node,
            spot=here.spots[nodes[node]],
            state=None if labels is None else labels[state],
            value=values[is_shown],
            exercised=is_exercised & is_early,
            knocked_out=~is_held & ~is_exercised & is_early,
            state_price=state_prices[is_shown],
            p_down=chances[0],
            p_middle=chances[1] if branches == 3 else None,
            p_up=chances[-1],
            shares=np.where(is_held & is_early, shares[is_shown], np.nan),
            bond=np.where(is_held & is_early, bond[is_shown], np.nan),
        )
