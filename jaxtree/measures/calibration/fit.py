"""Fit a market to quotes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.base import Contract
from jaxtree.core.arguments import numbers, single_choice
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers, batch_shape
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.markets.market import AnyMarket
from jaxtree.measures.calibration.by_forward_pass import ByForwardPass, suits_forward_pass
from jaxtree.measures.calibration.by_gradients import ByGradients
from jaxtree.measures.calibration.objective import Objective, Quotes
from jaxtree.measures.calibration.unknowns import Unknowns
from jaxtree.measures.calls import prepare
from jaxtree.measures.price import price
from jaxtree.runtime.progress import Progress


class Calibration(NamedTuple):
    market: Any
    residuals: np.ndarray  # price less quote; NaN where a quote was left out
    losses: np.ndarray  # at the start, then after each iteration
    converged: bool  # whether it moved, stopped at the bottom of the loss, and is near the quotes


@in_float64
def calibrate(
    quotes: Numbers,
    contract: Contract,
    market: AnyMarket,
    fit: str | Sequence[str] = "vol",
    *,
    quoted_as: str = "price",
    bid: Numbers | None = None,
    ask: Numbers | None = None,
    weights: Numbers = 1.0,
    positive: Sequence[str] = (),
    smoothness: float = 0.0,
    optimizer: Any = None,
    iterations: int = 200,
    tolerance: float = 1e-6,
    lattice: Lattice | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Calibration:
    """Fit the fields of `market` that `fit` names, starting from their values there.

    A curve or surface is fitted at all its pillars, and dividends in their amounts. Vols, and any
    fields named in `positive`, are fitted by their logs. `corr` stays a correlation matrix.

    If `quoted_as` is "vol", then `quotes`, `bid` and `ask` are flat vols in the market given.

    The loss is the mean of `weights` × residual². Given `bid` and `ask`, residuals are counted in
    half-spreads, and grow only linearly beyond the spread, so that a stale quote cannot drag the
    fit. Quotes that are NaN, crossed or of no weight are left out. `smoothness` multiplies the
    mean squared difference between neighbouring pillars (second differences, along spots).

    `optimizer` is any optax optimiser. The default is L-BFGS, on parameters rescaled by the
    Gauss-Newton matrix. It stops once three iterations gain less than `tolerance` of the loss.

    A local vol is instead fitted through a forward pass, if the contracts are calls and puts, no
    American is in the money and no optimiser is given. An iteration is then one of a few rounds,
    and it stops once one of them gains less than `tolerance`.

    It is not `converged` if the median residual is over two half-spreads, or without spreads if the
    RMS residual is over a fifth of the RMS quote.
    """
    book, lattice = prepare(Trade(contract, market), lattice)
    if single_choice("quoted_as", quoted_as, ("price", "vol")) == "vol":
        quotes, bid, ask = (_at_vols(x, book, lattice, mesh) for x in (quotes, bid, ask))
    unknowns = Unknowns(market, [fit] if isinstance(fit, str) else list(fit), positive)
    given = Quotes.of(quotes, bid, ask, weights)
    objective = Objective(given, batch_shape((book, given)), unknowns.differences(), smoothness)
    problem = Trade(contract, market), unknowns, objective, lattice, mesh
    with Progress("iterations", iterations) as progress:

        def after_iteration(count: int, loss: float) -> None:
            progress.advance()
            if callback:
                callback(count, loss)

        if optimizer is None and suits_forward_pass(book, unknowns, objective.used):
            end = ByForwardPass(*problem).descend(iterations, tolerance, after_iteration)
        else:
            end = ByGradients(*problem).descend(optimizer, iterations, tolerance, after_iteration)
    has_moved = not np.allclose(end.point, unknowns.start, 0, 1e-12) or objective.is_exact(
        end.prices
    )
    converged = end.settled and has_moved and not objective.misses_badly(end.prices)
    residuals = objective.residuals(end.prices)
    return Calibration(unknowns.market(end.point), residuals, np.array(end.losses), bool(converged))


def _at_vols(vols: Numbers | None, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Any:
    """The price at each flat vol. NaN stays NaN."""
    if vols is None:
        return None
    vols = np.asarray(numbers("quotes", vols))
    market = book.market.replace(vol=np.where(np.isnan(vols), 0, vols))
    return np.asarray(price(book.contract, market, lattice, mesh=mesh)) + 0 * vols
