"""Fit a market to quotes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.base import Contract
from jaxtree.core.arguments import numbers, single_choice
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers, batch_shape
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.markets.base import AnyMarket
from jaxtree.measures.calibration.by_forward_pass import ByForwardPass, suits_forward_pass
from jaxtree.measures.calibration.by_gradients import ByGradients
from jaxtree.measures.calibration.objective import Objective, Quotes
from jaxtree.measures.calibration.unknowns import Unknowns
from jaxtree.measures.calls import prepare
from jaxtree.measures.price import price
from jaxtree.runtime.progress import Progress


class Calibration(NamedTuple):
    """The result of `calibrate`, which describes its fields."""

    market: Any
    residuals: np.ndarray
    losses: np.ndarray
    converged: bool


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
    """Fit some fields of a market to quotes, by least squares.

    The loss is the mean of `weights` × residual². Quotes that are NaN, crossed or of no weight are
    left out.

    A local vol is fitted through a forward pass if the contracts are calls and puts, no American
    is in the money and no optimiser is given. An iteration is then one of a few rounds, and it
    stops once one of them gains less than `tolerance`.

    Args:
        quotes: Prices, which broadcast with the book.
        contract: What was quoted.
        market: Where the fit starts.
        fit: The names of the fields to fit. A curve or surface is fitted at all its pillars, and
            dividends in their amounts. Vols stay positive, and `corr` a correlation matrix.
        quoted_as: "vol" if `quotes`, `bid` and `ask` are flat vols in the market given.
        bid: With `ask`, it has residuals counted in half-spreads. They then grow only linearly
            beyond the spread, so that a stale quote cannot drag the fit.
        ask: See `bid`.
        weights: One for each quote.
        positive: Further fields to keep positive, by fitting their logs.
        smoothness: Multiplies the mean squared difference between neighbouring pillars (second
            differences, along spots).
        optimizer: Any of optax's. The default is L-BFGS, rescaled by the Gauss-Newton matrix.
        iterations: The most to take.
        tolerance: It stops once three iterations gain less than this share of the loss.
        lattice: As for `price`.
        mesh: As for `price`.
        callback: Called with the count and the loss after each iteration.

    Returns:
        The fitted `market`; `residuals`, each price less its quote, or NaN if it was left out;
        `losses`, at the start and after each iteration; and `converged`. That is false if the fit
        did not move or did not settle, if the median residual is over two half-spreads, or without
        spreads if the RMS residual is over a fifth of the RMS quote.

    Example:
        >>> calls, start = jt.Vanilla("call", 100, [0.5, 1]), jt.Market(100, 0.05, vol=0.2)
        >>> fit = jt.calibrate([8.26, 12.34], calls, start, fit="vol")
        >>> print(fit.market.vol.round(3), fit.converged)
        0.25 True
    """
    book, lattice = prepare(Trade(contract, market), lattice)
    if single_choice("quoted_as", quoted_as, ("price", "vol")) == "vol":
        quotes, bid, ask = (_at_vols(x, book, lattice, mesh) for x in (quotes, bid, ask))
    unknowns = Unknowns(market, [fit] if isinstance(fit, str) else list(fit), positive)
    given = Quotes.of(quotes, bid, ask, weights)
    objective = Objective(given, batch_shape((book, given)), unknowns.differences(), smoothness)
    as_given = Trade(contract, market, strategy=book.strategy)
    problem = as_given, unknowns, objective, lattice, mesh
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
