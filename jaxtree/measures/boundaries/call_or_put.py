"""The exercise boundary of a call or a put on the default lattice, which knows where to look."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtree.core.interpolation import is_exercised
from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.stepping import roll_listed
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import lone_spec
from jaxtree.engine.vol_guess import is_american
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.tree import REFINEMENT
from jaxtree.lattices.timeline import is_ahead
from jaxtree.measures.boundaries.edges import WIDE_BAND, Boundary, zero_crossing


def measure_call_or_put(trade: Trade, lattice: Lattice, root: Array) -> tuple[Any, Array]:
    """The boundary, and whether it left the lattice."""
    option = trade.contract.call_or_put()
    assert option is not None
    life = trade.market.accrual(jnp.zeros(()), trade.contract.expiry)
    # Exercise earns interest on the strike and gives up the yield, or the reverse for a call.
    earned = jnp.where(option.right < 0, life.rate, life.div_yield)
    forgone = jnp.where(option.right < 0, life.div_yield, life.rate)
    # Just before expiry the region ends at the strike or where those two balance.
    balance = jnp.where(earned * forgone > 0, jnp.minimum(earned / forgone, 1), 1)
    two_sided = (forgone < earned) & (earned < 0)
    onsets = jnp.stack([jnp.where(earned > 0, balance, 1), jnp.where(two_sided, balance, 1)])
    times, near, far = jax.vmap(partial(_edges, trade, lattice))(
        option.strike * onsets**-option.right
    )
    near, far = near[0], jnp.where(two_sided, far[1], jnp.where(option.right < 0, 0, jnp.inf))
    # Before a dividend it may well be best to wait at any spot.
    last = jnp.zeros(())
    if (paid := trade.market.dividend_times()) is not None:
        last = jnp.where(is_ahead(paid, trade.contract.expiry), paid, 0).max()
    needed = (times[0] >= last) & (times[0] < trade.contract.expiry - SAME_DATE)
    lost = (earned > 0) & (jnp.isnan(near) & needed).any() & is_american(option)
    near, far = (jnp.where(jnp.isnan(near) | jnp.isnan(far), jnp.nan, x) for x in (near, far))
    lower, upper = jnp.where(option.right < 0, far, near), jnp.where(option.right < 0, near, far)
    return as_one_point((Boundary(times[0], lower, upper), lost))


def _edges(trade: Trade, lattice: Lattice, root: Array) -> tuple[Array, Array, Array]:
    """Times, and the edges of the exercise region nearer to and farther from the strike."""
    contract: Any = trade.contract
    option = contract.call_or_put()
    schedule, spec = lone_spec(trade, lattice, root)
    tree = lattice.trees(spec._replace(deviations=WIDE_BAND), trade.market).build(REFINEMENT)
    _, slices = roll_listed(schedule, tree, observe=lambda values, *_: values)

    def at_step(values: Array, step: Any) -> tuple[Array, Array]:
        nodes = tree.nodes(step, {})
        offer = contract.intrinsic(nodes)
        last_chance = option.american is None
        if option.american is not None and (dividends := schedule.dividends) is not None:
            left = nodes.spots * (1 - dividends.fraction[step.entry]) - dividends.cash[step.entry]
            last_chance = (step.kind == 1) & (option.right > 0) & (left < nodes.spots).any()
            cum = tree.reread(values, step, jnp.maximum(left, 0), None)
            values = jnp.where(last_chance, cum, values)
        # The premium crosses zero at a last chance, and otherwise touches it.
        premium, skip = values - offer.value, jnp.where(last_chance, 0, 1)
        height = jnp.where(last_chance, premium, jnp.sqrt(jnp.maximum(premium, 0)))
        exercised = jnp.where(
            last_chance, premium < -1e-12 * abs(values), is_exercised(values, offer, nodes.spots)
        )
        exercised &= option.american is None or is_american(option)
        count = len(values)
        ends = ((exercised.argmax(), -1), (count - 1 - exercised[::-1].argmax(), 1))
        low, high = (
            jnp.where(
                exercised.any() & (end + 4 * way >= 0) & (end + 4 * way < count),
                zero_crossing(height, nodes.spots, end + way * (skip + jnp.arange(3))),
                jnp.nan,
            )
            for end, way in ends
        )
        return jnp.where(option.right < 0, high, low), jnp.where(option.right < 0, low, high)

    steps = tree.steps
    if option.american is not None:
        near, far = jax.vmap(at_step)(slices, steps)
        return steps.time[::-1], near[::-1], far[::-1]
    dates = option.exercise_times
    match = (steps.kind == len(spec.dates)) & (steps.entry == jnp.arange(len(dates))[:, None])
    rows = match.argmax(-1)
    near, far = jax.vmap(at_step)(slices[rows], jax.tree.map(lambda x: x[rows], steps))
    # At expiry the boundary is the strike.
    return (
        dates,
        jnp.where(match.any(-1), near, jnp.where(dates > 0, option.strike, jnp.nan)),
        far,
    )
