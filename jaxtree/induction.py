"""Value one trade: plug its contract and its trees into the rollback.

This is the one place that orders what happens on a shared date. In calendar order: the
contract's events as it lists them, then American exercise.
"""

from collections.abc import Callable
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.contracts.base import Contract, Event
from jaxtree.lattices.base import Dates, Lattice, Request, Tree
from jaxtree.market import Market
from jaxtree.nodes import Nodes
from jaxtree.rollback import rollback
from jaxtree.terms import SAME_DATE


class Trade(NamedTuple):
    """One contract in one market. The spot and the strike may each be a row of a sweep."""

    contract: Contract
    market: Market


class Valuation(NamedTuple):
    """One entry per point of a sweep."""

    price: Array
    doubt: Array  # see `Lattice.doubt`
    covered: Array  # whether the point lay within the trees


def in_strike_units(trade: Trade, lattice: Lattice) -> bool:
    return lattice.shares and trade.contract.scales_with_strike()


def per_unit(trade: Trade, lattice: Lattice) -> tuple[Contract, Array, Array]:
    """The contract to roll back, the spots to read it at, and the money unit of both."""
    contract, spots = trade.contract, trade.market.spot
    unit = jnp.ones(())
    if in_strike_units(trade, lattice):
        strike = contract.strike  # type: ignore[attr-defined]
        unit = strike + lax.stop_gradient(jnp.where(strike == 0, 1e-10 * spots, 0))
        contract = eqx.tree_at(lambda terms: terms.strike, contract, jnp.ones(()))
    return contract, jnp.atleast_1d(spots / unit), unit


def make_request(contract: Contract, root: Array, sweep: bool, today: Array) -> Request:
    return Request(
        today=today,
        expiry=contract.expiry,
        root=lax.stop_gradient(root),
        sweep=sweep,
        dates=tuple(Dates(event.name, event.times) for event in _events(contract)),
        anchor=contract.anchor(),
        exercisable=jnp.asarray(contract.exercisable()),
        linear_tails=contract.linear_tails,
    )


def valuation(trade: Trade, lattice: Lattice, root: Array, today: Array) -> Valuation:
    """Price the points of a trade that lie on trees grown from `root`, a spot per unit."""
    contract, spots, unit = per_unit(trade, lattice)
    request = make_request(contract, root, len(spots) > 1, today)

    def solve(variant: Any) -> tuple[Tree, Array]:
        tree = lattice.tree(request, trade.market, variant)
        return tree, roll(contract, tree)[0]

    def read(solved: tuple[Tree, Array]) -> _Reading:
        return _read_today(contract, *solved, spots)

    variants = lattice.variants(request)
    if isinstance(variants, np.ndarray):
        # Two maps, so that derivatives in the spot are not traced through the rollback.
        stacked = lax.map(read, lax.map(solve, variants))
        readings = [jax.tree.map(itemgetter(k), stacked) for k in range(len(variants))]
    else:
        readings = [read(solve(variant)) for variant in variants]
    prices = [reading.price for reading in readings]
    best = readings[0]
    price = lattice.combine(request, prices)
    doubt = lattice.doubt(request, *lax.stop_gradient((trade.market, prices, spots)))

    if best.offer is not None and len(prices) > 1:
        # Errors have no order to extrapolate on where one tree exercises and another does not.
        exercised = reduce(jnp.minimum, prices) <= best.offer
        price = jnp.where(exercised | (price < best.offer), best.price, price)
    if (floor := contract.floor()) is not None:
        price = jnp.where(price < floor, floor, price)
    valid = reduce(jnp.logical_and, [reading.valid for reading in readings])
    return Valuation(unit * price * jnp.where(valid, 1, jnp.nan), unit * doubt, best.covered)


def roll(
    contract: Contract, tree: Tree, observe: Callable[[Array], Any] = lambda _: None
) -> tuple[Array, Any]:
    """Today's values on the nodes, and what `observe` saw of each step before any event on it."""

    def dated(event: Event) -> Callable[[Any, Array], Array]:
        return lambda step, after: event.action(tree.nodes(step), step.entry, after)

    def on_slice(action: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
        def apply(step: Any, stored: Array) -> Array:
            after = tree.values(stored)
            return tree.store(jnp.broadcast_to(action(step, after), after.shape), step)

        return apply

    actions = [*map(dated, _events(contract)), *tree.own_events()]

    def advance(later: Array, spare: Array, step: Any) -> tuple[Array, Any]:
        nodes = tree.nodes(step)
        values = tree.expectation(later, step)
        if (offer := contract.offer(nodes)) is not None:
            values = nodes.exercise(values, offer)
        stored = tree.overwrite(spare, values, later, step)
        if actions:
            branches = [lambda _, unchanged: unchanged, *map(on_slice, actions)]
            stored = lax.switch(step.kind, branches, step, stored)
        return stored, observe(values)

    last = tree.store(_payoff(contract, tree.nodes(tree.final)), tree.final)
    first, seen = rollback(advance, last, tree.steps, tree.taken)
    return tree.values(first), seen


class _Reading(NamedTuple):
    price: Array
    offer: Array | None
    valid: Array
    covered: Array


def _read_today(contract: Contract, tree: Tree, values: Array, spots: Array) -> _Reading:
    nodes = tree.nodes(tree.first)
    # Today's decisions are made at the spots themselves, where nothing needs smoothing.
    points = Nodes(nodes.time, spots, nodes.move)
    on_nodes, offer = contract.offer(nodes), contract.offer(points)
    values = tree.read(values, spots, on_nodes and offer and (on_nodes, offer))
    values = jnp.where(contract.expiry > 0, values, _payoff(contract, points))
    for event in reversed(_events(contract)):
        due = event.times <= SAME_DATE
        values = jnp.where(due.any(), event.action(points, due.argmax(), values), values)
    paid = offer and contract.initial_state(jnp.broadcast_to(offer.value, values.shape))
    return _Reading(contract.initial_state(values), paid, tree.valid, tree.covers(spots))


def _payoff(contract: Contract, nodes: Nodes) -> Array:
    return contract.payoff(nodes) + jnp.zeros_like(nodes.spots)


def _events(contract: Contract) -> list[Event]:
    return [event for event in contract.events() if len(event.times)]
