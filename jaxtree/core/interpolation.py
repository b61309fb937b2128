"""Read values between the nodes of a band.

Polynomials are in √S, so that both cash and stock are read exactly however wide the spacing.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.nodes import Offer, Walls
from jaxtree.core.slicing import computed_once, read_run, write

POINTS = 6

# How many nodes past a wall the values inside it are continued, for smoothing across it.
PAST_WALL = 3

# The weights of the first nodes of an integral, by Gregory's rule.
GREGORY = np.array([3 / 8, 7 / 6, 23 / 24, 1])


class Stencil(NamedTuple):
    """Six nodes in a row and a spot, as √S over that of the first node, less 1."""

    knots: Sequence[Array] | Array
    at: Array
    per_gap: Callable[[int, int], Array]  # 1 / (knots[k + apart] - knots[k]), from k and apart


class LogGrid(NamedTuple):
    """The layout of a slice: its middle price, its spacing in log price and its node count."""

    centre: Array
    spacing: Array
    width: int

    def locate(self, spots: Array) -> Array:
        """The position of each spot in nodes. It carries no derivative."""
        return lax.stop_gradient(jnp.log(spots / self.centre) / self.spacing + self.width // 2)

    def price(self, node: Array | np.ndarray | int) -> Array:
        return self.centre * jnp.exp(self.spacing * (node - self.width // 2))

    def cell(self, spots: Array) -> Array:
        # A spot on a node, as at the money, must not get its stencil by how it was rounded.
        return lax.clamp(0.0, self.locate(spots) + 1e-8, self.width - 2.0).astype(int)

    def rough_cell(self, spots: Array) -> Array:
        """It may be the next one, just below a node. XLA vectorises only a float32 logarithm."""
        logs = jnp.log(lax.stop_gradient(spots / self.centre).astype(jnp.float32)).astype(float)
        place = logs / lax.stop_gradient(self.spacing) + self.width // 2
        return lax.clamp(0.0, place + 1e-4, self.width - 2.0).astype(int)

    def spacing_at(self, spots: Array) -> Array:
        return self.spacing

    def stencil(self, start: Array, spots: Array) -> Stencil:
        knots = jnp.expm1(self.spacing / 2 * np.arange(POINTS))
        # Knots are in geometric progression, so each gap between two is a product.
        shrink, inverse = jnp.unstack(1 / (1 + knots)), jnp.unstack(1 / knots[1:])
        at = computed_once(jnp.sqrt(spots / self.price(start))) - 1
        return Stencil(knots, at, lambda k, apart: shrink[k] * inverse[apart - 1])


class PriceGrid(NamedTuple):
    """A `LogGrid` whose spacing changes gradually from node to node."""

    prices: Array

    @property
    def width(self) -> int:
        return len(self.prices)

    def locate(self, spots: Array) -> Array:
        cell = self.cell(spots)
        return lax.stop_gradient(cell + jnp.log(spots / self.price(cell)) / self.spacing_at(spots))

    def price(self, node: Array | np.ndarray | int) -> Array:
        return take(self.prices, jnp.asarray(node))

    def cell(self, spots: Array) -> Array:
        return cell_of(self.prices[:-1], spots)

    def rough_cell(self, spots: Array) -> Array:
        return self.cell(spots)

    def spacing_at(self, spots: Array) -> Array:
        cell = self.cell(spots)
        return jnp.log(self.price(cell + 1) / self.price(cell))

    def stencil(self, start: Array, spots: Array) -> Stencil:
        first, *others = roots = six_in_a_row(jnp.sqrt(self.prices), start)
        knots = [0 * first, *(root / first - 1 for root in others)]
        at = jnp.sqrt(spots) / first - 1
        return Stencil(knots, at, lambda k, apart: first / (roots[k + apart] - roots[k]))


Grid = LogGrid | PriceGrid


def cell_of(marks: Array, at: Array) -> Array:
    """The last of the rising `marks` that each point has reached, or 0."""
    marks, at = lax.stop_gradient((marks, at))

    def halve(k: Array, cell: Array) -> Array:
        ahead = cell + (1 << bits - 1 >> k)
        return jnp.where((ahead < len(marks)) & (take(marks, ahead) <= at), ahead, cell)

    bits = max((len(marks) - 1).bit_length(), 1)
    return lax.fori_loop(0, bits, halve, jnp.zeros(jnp.shape(at), int))


def take(values: Array, nodes: Array) -> Array:
    """Entries of the last axis. The leading axes of the two broadcast against each other."""
    if values.ndim == 1:
        return values.at[nodes].get(mode="clip", wrap_negative_indices=False)
    if nodes.ndim == 1:
        return jnp.take(values, nodes, -1, mode="clip")
    nodes = jnp.broadcast_to(nodes, (*values.shape[:-1], nodes.shape[-1]))
    return jnp.take_along_axis(values, nodes, -1, mode="clip")


def six_in_a_row(values: Array, start: Array) -> list[Array]:
    return [take(values, start + k) for k in range(POINTS)]


def polynomial(
    log_grid: Grid, heights: list[Array], start: Array, spots: Array, lower: Array | None = None
) -> Array:
    """The polynomial through six nodes in a row from `start`, in Newton's form.

    Where `lower` is not negative, it is instead that share of the polynomial through the lower
    five nodes, and the rest of that through the upper five.
    """
    knots, at, per_gap = log_grid.stencil(start, spots)
    table = [heights]
    for order in range(POINTS - 2):
        pairs = enumerate(pairwise(table[-1]))
        table.append([(high - low) * per_gap(k, order + 1) for k, (low, high) in pairs])
    share = 1 - at * per_gap(0, POINTS - 1)
    if lower is not None:
        share = jnp.where(lower < 0, share, lower)
    terms = [*(differences[1] for differences in table), table[-1][0] - table[-1][1]]
    if at.size == 1:  # or XLA would compile the table anew for each derivative in the spot
        terms = list(jnp.unstack(computed_once(jnp.stack(terms))))
    total = terms[-2] + share * terms[-1]
    for order in reversed(range(POINTS - 2)):
        total = terms[order] + (at - knots[order + 1]) * total
    return total


def interpolate(
    log_grid: Grid, values: Array, spots: Array, walls: Walls | None = None, extend: bool = False
) -> Array:
    """Sixth-order interpolation of values that are smooth, or smooth between `walls`.

    Spots must lie within the nodes, unless `extend` continues the end cells linearly.
    """
    if not extend:
        return _within(log_grid, values, spots, log_grid.cell(spots), walls)
    first, last = (log_grid.price(node) for node in (0, log_grid.width - 1))
    low, high = first, last
    if walls is not None and walls.lower is not None:
        low = jnp.clip(
            walls.lower * jnp.exp(-PAST_WALL * log_grid.spacing_at(walls.lower)), first, last
        )
    within = jnp.where(spots < low, low, jnp.where(spots > high, high, spots))
    under = (values[..., :1] - values[..., 1:2]) / (first - log_grid.price(1))
    over = (values[..., -1:] - values[..., -2:-1]) / (last - log_grid.price(log_grid.width - 2))
    beyond = jnp.where(spots < first, under * (spots - first), over * jnp.maximum(spots - last, 0))
    return _within(log_grid, values, within, log_grid.rough_cell(within), walls) + beyond


def _within(grid: Grid, values: Array, spots: Array, cell: Array, walls: Walls | None) -> Array:
    start = computed_once(_keep_inside(grid, cell - 2, spots, walls))
    smooth = polynomial(grid, six_in_a_row(values, start), start, spots)
    return _in_narrow_corridor(grid, values, spots, walls, smooth)


def interpolate_stably(log_grid: LogGrid, values: Array, spots: Array) -> Array:
    """`interpolate`, continued linearly at both ends, for values that are read over and over.

    A polynomial that leans to one side at an end amplifies ripples there a little at each reading,
    and so without bound. With the straight lines laid out as nodes, every other one is centred.
    """
    ghosts = np.arange(1, POINTS - 1)

    def beyond(edge: Array, inner: Array, outward: Array) -> Array:
        return edge + (inner - edge) * (jnp.expm1(outward * ghosts) / jnp.expm1(-outward))

    under = beyond(values[..., :1], values[..., 1:2], -log_grid.spacing)[..., ::-1]
    over = beyond(values[..., -1:], values[..., -2:-1], log_grid.spacing)
    longer = computed_once(jnp.concatenate([under, values, over], -1))
    return interpolate(log_grid._replace(width=longer.shape[-1]), longer, spots, extend=True)


def _span(log_grid: Grid, walls: Walls) -> tuple[Array, Array]:
    """The nodes nearest the two walls."""
    ends = (walls.lower, -1), (walls.upper, log_grid.width)
    first, last = (
        jnp.asarray(end)
        if wall is None
        else jnp.round(jnp.clip(log_grid.locate(wall), -9, log_grid.width + 9)).astype(int)
        for wall, end in ends
    )
    return first, last


def _keep_inside(log_grid: Grid, start: Array, spots: Array, walls: Walls | None) -> Array:
    """Move six nodes so that they lie in the band, and do not straddle a wall near the spot."""
    if walls is not None:
        first, last = _span(log_grid, walls)
        near = walls.depth(spots) > -(PAST_WALL + 0.5) * log_grid.spacing_at(spots)
        start = jnp.where(
            near & (last - first >= POINTS - 1), jnp.clip(start, first, last - POINTS + 1), start
        )
    return lax.clamp(0, start, log_grid.width - POINTS)


def _in_narrow_corridor(
    log_grid: Grid, values: Array, spots: Array, walls: Walls | None, smooth: Array
) -> Array:
    """Between walls too close for six nodes a value has long since become all but linear.

    The exception is one that the walls hand on to a smooth value, as a knock-in's to its vanilla.
    That bends alike on all six nodes, and the `smooth` polynomial across the walls stands.
    """
    if walls is None or walls.corridor is None:
        return smooth
    first, last = _span(log_grid, walls)
    cell = log_grid.cell(spots)
    share = (spots / log_grid.price(cell) - 1) / jnp.expm1(log_grid.spacing_at(spots))
    linear = (1 - share) * take(values, cell) + share * take(values, cell + 1)
    start = lax.clamp(0, cell - 2, log_grid.width - POINTS)
    points = [(log_grid.price(start + k), take(values, start + k)) for k in range(POINTS)]
    slopes = [(high - low) / (right - left) for (left, low), (right, high) in pairwise(points)]
    bends = [lax.stop_gradient(high - low) for low, high in pairwise(slopes)]
    alike = reduce(jnp.logical_and, [abs(a - b) < abs(a + b) / 2 for a, b in pairwise(bends)])
    narrow = (last - first < POINTS - 1) & (walls.depth(spots) > 0)
    return jnp.where(narrow & ~alike, linear, smooth)


def table_weights(knots: Array, at: Array, points: int) -> tuple[Array, list[Array]]:
    """The first of the nearest `points` of any rising knots, and the weight of each in the
    polynomial through them. It is flat beyond the knots."""
    at = jnp.clip(at, knots[0], knots[-1])
    cell = jnp.searchsorted(knots, at, method="scan_unrolled") - 1
    start = jnp.clip(cell - (points // 2 - 1), 0, len(knots) - points)
    near = [knots[start + k] for k in range(points)]
    factors = [[(at - x) / (own - x) for x in near if x is not own] for own in near]
    return start, [reduce(jnp.multiply, each) for each in factors]


def is_exercised(values: Array, offer: Offer, spot: Array) -> Array:
    rounding = 4 * jnp.finfo(values.dtype).eps * (abs(offer.value) + spot)
    return (offer.gain > 0) & (values - offer.value <= rounding + 1e-9 * offer.gain)


def interpolate_exercisable(
    log_grid: Grid,
    node_spots: Array,
    values: Array,
    spots: Array,
    offers: tuple[Offer, Offer],
    walls: Walls | None,
) -> Array:
    """`interpolate` for values with an early-exercise boundary.

    Gamma jumps there, so the polynomial must keep to one side. The premium over exercise grows
    as the square of the distance from the boundary, so its square root is smooth and crosses
    zero exactly there.
    """
    on_nodes, at_spots = offers
    premium = values - on_nodes.value
    exercised = is_exercised(values, on_nodes, node_spots)
    # A premium far above the gain from exercise is not quadratic: the payoff has a peak there.
    marks = jnp.where(exercised, 1.0, jnp.where(premium < 8 * on_nodes.gain, 2.0, 0.0))
    if walls is not None:
        first, last = _span(log_grid, walls)
        # The premium rises from a wall in a line, so that is no boundary. It may close a region.
        node = np.arange(log_grid.width)
        on_wall = (node == first) | (node == last)
        marks = jnp.where((node > first) & (node < last), marks, -1.0 * (on_wall & exercised))
    marks = write(jnp.zeros((*marks.shape[:-1], log_grid.width + 8)), computed_once(marks), 3)
    near = {k: read_run(marks, 3 + k, log_grid.width) for k in range(-3, 5)}

    # For each cell the nearest boundary wins, and says where the six nodes start and which way
    # the premium rises. One number holds both, and whether the cell is inside the region.
    stencils = jnp.full(near[0].shape, 3.0 + 8)
    for gap in (3, 2, 1, 0):
        for sign, edge, offset in ((1, -gap, 1 - gap), (-1, gap + 1, gap - 5)):
            found = (near[edge] == 1) & (near[edge + sign] == 2)
            stencils = jnp.where(found, offset + 5 + 8 * (sign + 1), stencils)
    stencils = computed_once(
        stencils + 32 * ((abs(near[0]) == 1) & (abs(near[1]) == 1) & (near[0] + near[1] >= 0))
    )
    cell = computed_once(log_grid.cell(spots))
    stencil = computed_once(take(stencils, cell)).astype(int)
    start, side, within = cell + (stencil & 7) - 5, (stencil >> 3 & 3) - 1, stencil >= 32
    if walls is not None:
        side = jnp.where((start >= first) & (start + POINTS - 1 <= last), side, 0)
        start = jnp.where(side == 0, cell - 2, start)
    start = _keep_inside(log_grid, start, spots, walls)

    roots = jnp.sqrt(jnp.where(premium > 0, premium, 1e-300))
    both = write(jnp.zeros((*roots.shape[:-1], 2 * log_grid.width)), values.astype(float), 0)
    both = write(both, roots, log_grid.width)
    start, side = computed_once(start), computed_once(side)
    heights = six_in_a_row(both, start + log_grid.width * abs(side))

    # The innermost node fades out as the boundary nears it, so that the price has no jump.
    inner, outer = (
        lax.stop_gradient(jnp.where(side > 0, heights[k], heights[-1 - k])) for k in (0, 1)
    )
    trust = inner / jnp.maximum(outer - inner, inner)
    lower = jnp.where(side == 0, -1, jnp.where(side > 0, trust, 1 - trust))
    read = polynomial(log_grid, heights, start, spots, lower)

    held = jnp.where(
        side == 0,
        _in_narrow_corridor(log_grid, values, spots, walls, read),
        at_spots.value + read * read,
    )
    inside = within | ((side != 0) & (read < 0))
    return jnp.where(inside | (held < at_spots.value), at_spots.value, held)
