"""Try a contract's hooks on nodes that belong to no tree, to learn what it has not declared."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.contracts.declared import may_exercise, overrides
from jaxtree.core.checks import InputError
from jaxtree.core.nodes import NOT_ON_OFFER, Move, Nodes
from jaxtree.engine.schedule import Schedule

# No market has so many assets, and no contract is likely to have so many states.
PROBE_NODES = 1009


def payoff_at(schedule: Schedule) -> Callable[[Array], Array] | None:
    """`TreeSpec.payoff_at`. A grid of states has no payoff until there is a tree."""
    contract = schedule.contract
    if schedule.hints.linear_tails or overrides(contract, "sized"):
        return None
    return lambda spots: _summed(contract.payoff(_nodes(schedule, contract.expiry, spots)), spots)


def offer_at(schedule: Schedule) -> Callable[[Array, Array], Array] | None:
    """`TreeSpec.offer_at`."""
    contract = schedule.contract
    if schedule.hints.regular_offer or overrides(contract, "sized"):
        return None
    if may_exercise(contract) is False:
        return None

    def paid(time: Array, spots: Array) -> Array:
        offer = contract.offer(_nodes(schedule, time, spots))
        value = jnp.zeros(()) if offer is None else offer.value
        return _summed(jnp.where(value > NOT_ON_OFFER / 2, value, 0), spots)

    return paid


def at_stake(schedule: Schedule, root: Array) -> Array | float:
    """`TreeSpec.at_stake`."""
    contract, walls = schedule.contract, schedule.walls
    if walls is None or overrides(contract, "sized"):
        return 0.0
    levels = jnp.stack([level for level in (walls.lower, walls.upper) if level is not None])
    nodes = _nodes(schedule, contract.expiry, levels)
    paid = contract.payoff(nodes) + jnp.zeros(levels.shape)
    fixed = contract.fixed_amount()
    amount = root if fixed is None else jnp.where(fixed > 0, fixed, root)
    return lax.stop_gradient(abs(paid - contract.hit(nodes, paid, True)).max() / amount)


def refuse_other_assets(schedule: Schedule, several: bool) -> None:
    """Raise if a payoff of one asset meets `several`, or the reverse.

    The first axis of the spots is the nodes for one asset, and the assets for several. So a payoff
    of one keeps that axis, where a payoff of several picks from it or sums over it.
    """
    contract = schedule.contract
    if contract.several_assets is not None:
        return

    def payoff(spots: Array) -> Array:
        nodes = _nodes(schedule, contract.expiry, spots, space=(1,))
        return jnp.asarray(contract.payoff(nodes))

    try:
        traced = jax.make_jaxpr(payoff)(jnp.ones(PROBE_NODES))
    except Exception:  # it is of several assets, or the real nodes will raise the same
        return
    name, (spots,) = type(contract).__name__, traced.jaxpr.invars
    keeps_axis = traced.out_avals[0].shape[-1:] == (PROBE_NODES,)
    reads_spots = any(x is spots for equation in traced.eqns for x in equation.invars)
    if several and keeps_axis:
        raise InputError(
            f"market has several assets, but the payoff of {name} takes `nodes.spots` for one: "
            "give a Market, or use `nodes.spots[i]` for asset i"
        )
    if not several and reads_spots and not keeps_axis:
        raise InputError(
            f"market has one asset, but the payoff of {name} takes `nodes.spots` for several: "
            "give a CorrelatedMarket, or set `several_assets = False`"
        )


def _nodes(
    schedule: Schedule, time: Array, spots: Array, space: tuple[int, ...] | None = None
) -> Nodes:
    passed = schedule.by_name([jnp.sum(event.times <= time) for event in schedule.events])
    return Nodes(time, spots, Move.standstill(), passed, space=space)


def _summed(values: Array, spots: Array) -> Array:
    return (values + jnp.zeros(spots.shape)).reshape(-1, len(spots)).sum(0)
