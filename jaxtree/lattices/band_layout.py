"""Where the nodes of a band lie in each period, and how they branch."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.nodes import Move
from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.local_weights import chance_of_moving, linear_probabilities
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import Periods, sum_before, total
from jaxtree.markets.dynamics import LocalDynamics
from jaxtree.markets.market import Accrual, Market

# Whole vectors leave no remainder for the CPU to finish one node at a time.
VECTOR = 8


class Branching(NamedTuple):
    """How nodes branch, with one row per period.

    Branches are one spacing apart in log price. The lowest of two moves by `node_drift`, as does
    the middle one of three.
    """

    accrual: Accrual  # over one step
    node_drift: Array
    probabilities: tuple[Array, ...]  # lowest branch first
    grid: Array  # which of the tree's spacings is in force
    local_vol: LocalDynamics | None = None  # if given, it replaces the probabilities


class Period(NamedTuple):
    """What is the same for all the steps between two dates."""

    start: Array
    steps: Array
    takes_time: Array
    kind: Array
    entry: Array
    grid: Array
    spacing: Array
    base: Array  # the price of the node that is counted as 0, at the start
    node_drift: Array  # in log price, per step
    target: Array  # the node that should be in the middle at the start; not a whole number
    pull: Array | None  # how far that moves each step; None if the band stays on its nodes
    centre_before: Array | None
    move: Move
    tilts: tuple[Array, ...] | None  # what the weights gain per unit of `Step.moving`
    first_chance: Array | None  # where the band lies in `Band.chances` if its middle is node 0


class Layout(NamedTuple):
    """The tables that a `Band` steps through, under the names of its fields."""

    valid: Array
    periods: Period
    spacings: Array
    ratios: Array
    slopes: Array
    chances: Array | None


def nearest_node(target: Array) -> Array:
    # The odd offset keeps symmetric trees away from ties, which rounding could flip.
    return jnp.floor(target + 0.4863)


def whole_vectors(half_width: int) -> int:
    return -(-(2 * half_width + 1) // VECTOR) * VECTOR


def edge_slopes(spacings: Array, ghosts: int) -> Array:
    """`Band.slopes`, from each grid's spacing at its lower and its upper end."""
    # A ghost's branches reach from 2 ghosts below to 2 ghosts above an edge node.
    reach = spacings[..., None] * np.arange(-2 * ghosts, 2 * ghosts + 1)
    return jnp.expm1(reach) / jnp.expm1(spacings[..., None] * np.array([[1], [-1]]))


def lay_out(
    periods: Periods,
    counts: Array,
    branching: Branching,
    spacings: Array,
    half_width: int,
    origin: Array,
    centre_offset: Array,
    moves_grid: bool = False,
    follows: bool = True,
) -> Layout:
    """Put a node on `origin` today, and the middle one about `centre_offset` above it.

    `centre_offset` is in log price, one per period. It changes only with the events that carry
    the values over to a new layout, if the tree `moves_grid`. Besides, the
    nodes drift, and if the band `follows` the forward its middle moves from node to node.
    """
    accrual, node_drift, probabilities, grids, local = branching
    ghosts = len(probabilities) - 1
    below = ghosts // 2
    spacing = spacings if len(spacings) == 1 else spacings[grids]
    counts = jnp.maximum(counts.astype(int), 1)

    pull = None
    if follows:  # by whole nodes, and at most one branch each step
        limits = -0.999 * below * spacing, 0.999 * spacing
        pull = jnp.clip(accrual.rate - accrual.div_yield - node_drift, *limits)
        centre_offset = centre_offset + sum_before(pull * counts)
        pull = lax.stop_gradient(pull / spacing)
    target = lax.stop_gradient(centre_offset / spacing)
    end = target if pull is None else target + pull * counts
    base, before = origin * jnp.exp(sum_before(node_drift * counts)), None
    if moves_grid:
        before = base * jnp.exp(jnp.roll(nearest_node(end) * spacing, 1))
    width = whole_vectors(half_width)
    discount, chances, first_chance, tilts = jnp.exp(-accrual.rate), None, None, None
    if local is not None:
        probabilities, gains, least = linear_probabilities(accrual, spacing)
        tilts = tuple(discount * gain for gain in gains)
        first = jnp.floor(target)
        chances = chance_of_moving(local, periods, counts, origin, spacing, least, first, width)
        first_chance = (2 * jnp.arange(len(counts)) + 0.5) * width - first
        fits = (abs(end - first) < width // 2).all() & (chances <= 1 + 1e-12).all()
    else:
        # With no vol, what is left of the drift is rounding, over a tiny spacing.
        least = -1e-12 - 1e-15 * abs(node_drift) / spacing
        fits = total(reduce(jnp.add, [1 - (p > least) for p in probabilities])) == 0
    move = Move(
        years=periods.length / counts,
        interest=-jnp.expm1(-accrual.rate),
        payout=-jnp.expm1(-accrual.div_yield),
        factors=tuple(jnp.exp(node_drift + spacing * (k - below)) for k in range(ghosts + 1)),
        weights=tuple(discount * probability for probability in probabilities),
    )
    table = Period(
        start=periods.start,
        steps=counts,
        takes_time=periods.length > SAME_DATE,
        kind=periods.kind,
        entry=periods.entry,
        grid=grids,
        spacing=spacing,
        base=base,
        node_drift=node_drift,
        target=target,
        pull=pull,
        centre_before=before,
        move=move,
        tilts=tilts,
        first_chance=first_chance,
    )
    return Layout(
        valid=fits,
        periods=table,
        spacings=spacings,
        ratios=jnp.exp(spacings[:, None] * (np.arange(width) - width // 2)),
        slopes=edge_slopes(spacings[:, None], ghosts),
        chances=chances,
    )


def left_by_dividends(spec: TreeSpec, market: Market, periods: Periods) -> Array | None:
    """The share of the forward that is left at the start of each period, if there are dividends.

    The band drops by as much, so that its log is the `centre_offset`.
    """
    if not any(dates.moves for dates in spec.dates):
        return None
    market, starts = lax.stop_gradient((market, periods.start))
    return market.left_by_dividends(spec.root, starts)
