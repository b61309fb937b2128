"""Fit a local vol to calls and puts in a few rounds, with one rollback of each in a round.

A round fits the forward pass, which gives every European price and its derivatives at once, to the
quotes less what the lattice added to that pass at the last round's surface: the premium for early
exercise, and the pass's own error.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxtree.core.arguments import padded_length
from jaxtree.core.terms import batch_shape, broadcast, on_host
from jaxtree.engine.conventions import with_conventions
from jaxtree.engine.forward_pass import ForwardGrid, european_prices
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import is_american, plain_option
from jaxtree.lattices.base import Lattice
from jaxtree.markets.local_vol import LocalVol
from jaxtree.measures.calibration.objective import Descent, Objective
from jaxtree.measures.calibration.unknowns import Unknowns, with_values
from jaxtree.measures.calls import raise_on_failure
from jaxtree.measures.price import measure_price
from jaxtree.runtime import settings
from jaxtree.runtime.programs import call_compiled
from jaxtree.runtime.run import run

# Levenberg-Marquardt steps in a round, and the share of the loss that one must gain.
MOST_STEPS, LEAST_GAIN = 20, 0.003
# How far a round may move a log vol, so that its grid stays stable.
LONGEST_MOVE = 0.4
# The columns of a Jacobian that are found at once, and so stay in a core's cache.
DIRECTIONS = 20
# An option that may be exercised early is too unlike a European if it is further in the money.
MOST_IN_THE_MONEY = 0.02


def suits_forward_pass(book: Trade, unknowns: Unknowns, used: np.ndarray) -> bool:
    option, market = plain_option(book), book.market
    names = {path.partition(".")[0] for path in unknowns.paths}
    if option is None or type(getattr(market, "vol", None)) is not LocalVol or batch_shape(market):
        return False
    if with_conventions(market) or "vol" not in names or names - {"vol", "rate", "div_yield"}:
        return False
    early = is_american(option) | (option.exercise_times is not None)
    deep = option.right * (market.spot - option.strike) > MOST_IN_THE_MONEY * market.spot
    return not np.any(used & ((early & deep) | (book.contract.expiry == 0)))


class ByForwardPass:
    def __init__(
        self,
        book: Trade,
        unknowns: Unknowns,
        objective: Objective,
        lattice: Lattice,
        mesh: Mesh | None,
    ) -> None:
        self.unknowns, self.objective, self.lattice, self.mesh = unknowns, objective, lattice, mesh
        self.strategy = book.strategy
        whole = broadcast((on_host(book.contract), np.zeros(objective.used.shape)))[0]
        self.options = jax.tree.map(lambda leaf: leaf[objective.used], whole)
        self.count = count = len(objective.mids)
        terms = self.options.right, self.options.strike, self.options.expiry
        self.padded = tuple(np.pad(x, (0, padded_length(count) - count), "edge") for x in terms)

    def descend(
        self, rounds: int, tolerance: float, callback: Callable[[int, float], None]
    ) -> Descent:
        point = self.unknowns.start
        prices = self._rolled_back(point)
        raise_on_failure(Trade(self.options, self.unknowns.market(point)), self.lattice, prices)
        losses, settled = [self.objective.loss(point, prices)], False
        while len(losses) <= rounds and not settled:
            move, foreseen = self._best_move(point, prices)
            # A round that was held back has further to go than its gain shows.
            held_back = abs(move).max() > 0.9 * LONGEST_MOVE
            enough = tolerance * losses[-1] * (0.2 if held_back else 1) + 1e-12 * losses[0]
            if len(losses) > 1 and losses[-1] - foreseen <= enough:
                return Descent(point, prices, losses, True)
            for share in (1, 0.4, 0.1):
                trial = self._rolled_back(point + share * move)
                if (loss := self.objective.loss(point + share * move, trial)) < losses[-1]:
                    point, prices = point + share * move, trial
                    break
            losses.append(min(loss, losses[-1]))
            callback(len(losses) - 1, losses[-1])
            settled = losses[-2] - losses[-1] <= enough
        return Descent(point, prices, losses, settled)

    def _rolled_back(self, point: np.ndarray) -> np.ndarray:
        book = Trade(self.options, self.unknowns.market(point), strategy=self.strategy)
        return run(measure_price, book, self.lattice.without_tolerance(), self.mesh).price

    def _best_move(self, start: np.ndarray, true_prices: np.ndarray) -> tuple[np.ndarray, float]:
        """And the loss after it. A Jacobian costs a hundred passes, so a round has only one."""
        grid = ForwardGrid.of(on_host(self.unknowns.market(start)), self.options.expiry)
        correction = true_prices - self._forward(_prices, start, grid)
        jacobian = self._jacobian(start, grid)
        point, here, damping = start, self.objective.at(start, true_prices, jacobian), 1e-2
        for _ in range(MOST_STEPS):
            stiffness = damping * here.loss + 1e-12 * here.curvature.trace() + 1e-300
            step = np.linalg.solve(here.curvature + stiffness * np.eye(len(point)), -here.gradient)
            trial = np.clip(point + step, start - LONGEST_MOVE, start + LONGEST_MOVE)
            prices = self._forward(_prices, trial, grid)
            there = self.objective.at(trial, prices + correction, jacobian)
            if not there.loss < here.loss:
                damping *= 10
                continue
            gain, point, here, damping = here.loss - there.loss, trial, there, damping / 4
            if gain < LEAST_GAIN * here.loss:
                break
        return point - start, here.loss

    def _jacobian(self, point: np.ndarray, grid: ForwardGrid) -> np.ndarray:
        slopes = np.diag(self.unknowns.slopes(point))
        blocks = np.pad(slopes, [(0, -len(point) % DIRECTIONS), (0, 0)]).reshape(
            -1, DIRECTIONS, len(point)
        )
        with ThreadPoolExecutor(settings.cores()) as pool:
            columns = pool.map(partial(self._forward, _changes, point, grid), blocks)
            return np.hstack(list(columns))[:, : len(point)]

    def _forward(
        self, function: Any, point: np.ndarray, grid: ForwardGrid, *more: Any
    ) -> np.ndarray:
        paths, market = self.unknowns.paths, self.unknowns.market(point)
        name = function.__name__, paths
        return call_compiled(partial(function, paths), name, market, grid, self.padded, *more)[
            : self.count
        ]


def _prices(_: Any, market: Any, grid: ForwardGrid, terms: tuple[Array, ...]) -> Array:
    return european_prices(market, grid, *terms)


def _changes(
    paths: tuple[str, ...],
    market: Any,
    grid: ForwardGrid,
    terms: tuple[Array, ...],
    directions: Array,
) -> Array:
    """The derivatives of the prices along each direction in the fields at `paths`."""
    values, unravel = ravel_pytree([attrgetter(path)(market) for path in paths])

    def prices(values: Array) -> Array:
        return european_prices(with_values(market, paths, unravel(values)), grid, *terms)

    return jax.vmap(lambda along: jax.jvp(prices, (values,), (along,))[1], out_axes=1)(directions)
