"""The default lattice for several assets: a trinomial tree along each independent factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxtree.core.features import Feature, Features
from jaxtree.core.nodes import Nodes, Offer, Walls
from jaxtree.core.terms import SAME_DATE
from jaxtree.lattices.base import LEAST_STEPS, LOOSE_TOLERANCE, Lattice, Trees
from jaxtree.lattices.combination import Richardson
from jaxtree.lattices.default.extrapolation import EXERCISE_ORDER
from jaxtree.lattices.several_assets.boundary import premium_beside_boundary
from jaxtree.lattices.several_assets.multinomial import most_steps
from jaxtree.lattices.several_assets.nodes import ProductNodes
from jaxtree.lattices.several_assets.ridge import READ_REACH, Ridge, RidgeRow, with_mean
from jaxtree.lattices.several_assets.space import (
    Space,
    Step,
    check_size,
    grid_ratios,
    lay_steps,
    make_moves,
    read_cube,
)
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.timeline import cut, fill, row
from jaxtree.lattices.tree import Passed, Slice, StepRules
from jaxtree.markets.correlated import CorrelatedMarket

# By the number of assets: the default steps, and how many standard deviations the nodes span.
SIZES = {1: (800, 6.0), 2: (400, 5.5), 3: (128, 5.5), 4: (40, 5.5), 5: (22, 4.0)}
MANY = (8, 4.0)

# Up to this many assets, a trade in doubt gets more steps unasked, and this is the tolerance.
MOST_REFINED, TOLERANCE = 3, 3e-5

# The slices, the spots and the work arrays of smoothing, as measured.
BYTES_PER_NODE = 120


class Product(Lattice):
    """What `Accurate` means for a `CorrelatedMarket`.

    In the coordinates of the Cholesky factors the assets are independent, so a step is one small
    matrix applied along each axis: work per node grows with the assets, not with the branches.
    Nodes are √(3 dt) apart in each factor. Where nothing is decided between two dates, all the
    steps between them are taken as one, with Gaussian weights. Kinks are smoothed as for one
    asset, and a second, coarser tree is used to extrapolate.

    Today's spots enter through a polynomial read. Vols and correlations move the nodes, which is
    sound because the smoothed values are smooth in them.
    """

    steps: int | None = eqx.field(static=True)
    assets: int = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True, default=None)

    extrapolates: ClassVar = True

    def honours(self) -> Features:
        return frozenset({Feature.SEVERAL_ASSETS})

    def title(self) -> str:
        return "the Accurate lattice of several assets"

    def tolerated(self) -> float:
        if self.steps is None and self.assets <= MOST_REFINED:
            return self.tolerance or TOLERANCE
        # Each further asset makes a lattice of the same size about three times less accurate.
        return self.tolerance or LOOSE_TOLERANCE * 3.0 ** (self.assets - 1)

    def without_tolerance(self) -> "Product":
        return self._with_steps(self.steps)

    def finer(self, heavy: bool) -> Sequence[Lattice]:
        """Twice the steps take 2^(1 + assets/2) times as long, so some must be asked for."""
        if self.steps is not None:
            return ()
        unasked = max(MOST_REFINED + 1 - self.assets, 0)
        factors = (2, 4) if self.tolerance else (2, 4)[:unasked]
        return [self._with_steps(factor * self._counts()[0]) for factor in factors]

    def _with_steps(self, steps: int | None) -> "Product":
        return Product(steps, self.assets, memory_limit=self.memory_limit)

    def _counts(self) -> tuple[int, int]:
        steps = self.steps or SIZES.get(self.assets, MANY)[0]
        return steps, math.ceil(steps / (4 if self.assets <= 2 else 2))

    def _half_width(self, steps: int) -> int:
        return max(math.ceil(SIZES.get(self.assets, MANY)[1] * math.sqrt(steps / 3)), 3)

    def trees(self, spec: TreeSpec, market: CorrelatedMarket) -> Trees[int]:
        def nodes(steps: int) -> int:
            return (2 * self._half_width(steps) + 1) ** self.assets

        fine, coarse = self._counts()
        simplex = most_steps(self.assets, self.memory_limit)
        otherwise = f"use Simplex with at most {simplex} steps" if simplex else "use fewer assets"
        check_size(nodes, BYTES_PER_NODE, fine, self.memory_limit, LEAST_STEPS, otherwise)
        extrapolation = ProductExtrapolation(spec, lax.stop_gradient(market), fine, coarse)
        return Trees((fine, coarse), partial(self.tree, spec, market), extrapolation)

    def tree(self, spec: TreeSpec, market: CorrelatedMarket, variant: int) -> "ProductTree":
        dates = [each.times for each in spec.dates]
        steps = variant if spec.stepwise else 1
        periods = cut(spec.today, spec.expiry, dates, spare=steps % 2 == 1)
        life = jnp.maximum(lax.stop_gradient(spec.expiry), 1e-12)
        counts = jnp.ceil(lax.stop_gradient(periods.length) / life * steps - 1e-6)
        timeline = fill(periods, counts, steps + sum(map(len, dates)) + bool(dates) * spec.stepwise)
        years, spacing = periods.length / timeline.counts, jnp.sqrt(3 * life / variant)

        half = self._half_width(variant)
        offsets = np.arange(-half, half + 1)
        weights = _weights(offsets - offsets[:, None], (years / spacing**2)[:, None, None])
        weights = weights / weights.sum(-1, keepdims=True)
        root = market.factor()[0]
        ridge = _ridge(spec, market)
        basis = (root if ridge is None else ridge.turned(root)) * spacing

        # The centre drifts so that every asset grows exactly as it should.
        growth = (market.rate - market.div_yields) * years[:, None]
        far = np.arange(-4 * half, 4 * half + 1)
        free = _weights(far, (years / spacing**2)[:, None])[:, None, None]
        moved = jnp.exp(jnp.minimum(basis[:, :, None] * far, 600))
        node_drift = growth - jnp.log((free * moved).sum(-1) / free.sum(-1)).sum(-1)
        factors = _branches(root, growth, years) if spec.stepwise else [jnp.exp(growth)]
        moves = make_moves(market, years, factors, [jnp.ones(()) / len(factors)] * len(factors))
        middle, across = spec.root, weights
        if ridge is not None:
            middle, carried = ridge.middle(spec.root, basis), ridge.carried(node_drift, basis)
            node_drift -= carried[:, None] * basis[:, 0]
            across = with_mean(weights, carried)
        steps_, final = lay_steps(timeline, middle, node_drift)
        side_branch = lax.stop_gradient(jnp.clip(years / spacing**2 / 2, 1e-12, 1 / 6))
        valid = jnp.array(True)
        on_ridge = None if ridge is None else ridge.laid(spec.root, basis, variant)
        return ProductTree(
            steps_, final, valid, moves, basis, across, weights, side_branch, on_ridge
        )


def _branches(root: Array, growth: Array, years: Array) -> list[Array]:
    """Two along each factor, with a step's mean and covariance. They tell what exercise gains."""
    reach = jnp.sqrt(len(root) * jnp.maximum(years, 1e-30))[:, None]
    raw = [jnp.exp(sign * reach * column) for column in root.T for sign in (-1, 1)]
    mean = sum(raw) / len(raw)
    return [each * jnp.exp(growth) / mean for each in raw]


def _ridge(spec: TreeSpec, market: CorrelatedMarket) -> Ridge | None:
    if spec.ridges is None:
        return None
    years = lax.stop_gradient(spec.expiry)
    return Ridge.nearest(spec.ridges, spec.root, market.factor()[0], years)


@dataclass
class ProductExtrapolation(Richardson):
    spec: TreeSpec
    market: CorrelatedMarket
    fine: int
    coarse: int

    def ratio(self, spots: Array) -> Array:
        # Where three kinks meet, the error falls only as spacing³.
        order = jnp.where(
            self.spec.exercisable, EXERCISE_ORDER, 2 if self.market.assets <= 2 else 1.5
        )
        return 1 + ((self.fine / self.coarse) ** order - 1) / self._regular()

    def _regular(self) -> ArrayLike:
        """The share of the gap that has an order. Exercise along a ridge ends between two nodes,
        which leaves each tree an error of either sign, and the coarse one's is best left out."""
        if (ridge := _ridge(self.spec, self.market)) is None:
            return 1.0
        return jnp.maximum(1 - ridge.chance * (1 - ridge.others), 1e-6)

    def seen_error(self, added: Array, fine: Array, spots: Array) -> Array:
        # With a great variance, what an asset is worth comes from paths beyond the nodes.
        deviations = self.market.vols * jnp.sqrt(lax.stop_gradient(self.spec.expiry))
        reach = SIZES.get(self.market.assets, MANY)[1]
        slowest_gain = math.sqrt(self.fine / self.coarse) - 1
        if (ridge := _ridge(self.spec, self.market)) is not None:
            # On the others the error falls as steps^-1/2, and so is more than was added by this.
            added *= (1 + ridge.others * 2 * math.sqrt(self.fine / self.coarse)) / self._regular()
        elif self.spec.offer_at is not None:
            # An offer that is not declared regular may have a ridge, with the order of the others.
            added *= jnp.where(self.spec.exercisable, (self.ratio(spots) - 1) / slowest_gain, 1)
        return jnp.maximum(added, (spots[:, 0] * ndtr(deviations - reach)).sum())

    def unseen_error(self, roughness: Array) -> float:
        return 1e-6 * self.coarseness()

    def coarseness(self) -> float:
        return 400 / self.fine


def _weights(offsets: np.ndarray, variance: Array) -> Array:
    """For a step whose variance is given in nodes. They are not yet normalised.

    A short step matches four moments on five branches, which are three at a variance of 1/3.
    """
    outer = variance * (3 * variance - 1) / 24
    side = variance / 2 - 4 * outer
    branches = [1 - 2 * (side + outer), side, outer]
    short = sum(weight * (abs(offsets) == k) for k, weight in enumerate(branches))
    return jnp.where(
        variance < 0.7, short, jnp.exp(-(offsets**2) / (2 * jnp.maximum(variance, 0.5)))
    )


class ProductTree(Space):
    # (periods, nodes, nodes): one step along the first axis, and along any other.
    first_weights: Array
    weights: Array
    side_branch: Array  # one per period
    on_ridge: RidgeRow | None

    def ratios(self) -> Array:
        width = self.weights.shape[-1]
        return grid_ratios(self.basis, width, width // 2)

    def nodes(self, step: Step, passed: Passed) -> Nodes:
        plain = super().nodes(step, passed)
        # As for one asset, the last step must first fill the dip of a smoothed payoff.
        is_last = plain.time + 1.5 * plain.move.years > self.final.time - SAME_DATE
        return ProductNodes(
            time=plain.time,
            spots=plain.spots,
            move=plain.move,
            passed=passed,
            basis=self.basis,
            side_branch=row(self.side_branch, step.period),
            exercising=~is_last,
            space=plain.space,
        )

    def step(
        self, later: Slice, spare: Slice, step: Step, passed: Passed, rules: StepRules
    ) -> Slice:
        values, assets = later.entries, len(self.basis)
        # Each product moves its axis to the end, so that after all of them the order is restored.
        for table in (self.first_weights, *[self.weights] * (assets - 1)):
            values = jnp.tensordot(values, row(table, step.period), (values.ndim - assets, 1))
        nodes = self.nodes(step, passed)
        held = rules.arithmetic.encode((1 - nodes.move.interest) * values)
        values = rules.decide(nodes, held, rules.arithmetic.narrow(nodes).exercise, takes_time=True)
        return Slice(rules.arithmetic.encode(values))

    def unseen_error(self, values: Array, offer: Offer) -> Array | None:
        if self.on_ridge is None:
            return None
        is_exercised = (values <= offer.value + 1e-12 * abs(offer.value)) & (offer.value > 0)
        in_any_state = is_exercised.reshape(-1, *values.shape[-len(self.basis) :]).any(0)
        return self.on_ridge.error(in_any_state)

    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        middle, coordinates = self.weights.shape[-1] // 2, self.coordinates(spots)
        read = read_cube(values, middle, READ_REACH, coordinates)
        if offers is None:
            return read
        on_nodes, paid = offers[0], offers[1].value
        premium, is_beside = premium_beside_boundary(values, on_nodes, middle, coordinates)
        read = jnp.where(is_beside, paid + premium, read)
        return jnp.where(read <= paid + 1e-12 * abs(paid), paid, read)
