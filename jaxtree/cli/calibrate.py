"""`jaxtree calibrate`: a local vol surface and an implied yield from a chain."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.engine import Engine
from jaxtree.cli.progress import Reporter, progress
from jaxtree.core.checks import InputError
from jaxtree.io.cells import DAYS_IN_YEAR
from jaxtree.io.messages import report
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.markets.storage import save_market
from jaxtree.measures.calibration import calibrate
from jaxtree.measures.price import measure_price
from jaxtree.tables.chain import Quoted, implied_vols, out_of_the_money

# The surface's spots, in at-the-money standard deviations at the last expiry.
KNOTS = np.array([-3, -2, -1.35, -0.9, -0.6, -0.36, -0.17, 0, 0.17, 0.36, 0.6, 0.9, 1.35, 2])
FIT_STEPS = 112


@dataclasses.dataclass(frozen=True)
class FitFlags:
    min_days: int
    max_days: int
    hold_out: float
    smoothness: float
    iterations: int


def run_calibrate(
    engine: Engine, chain: Quoted, flags: FitFlags, output: Path, plot: Path | None
) -> int:
    """Fit and save; return how many rows could not be read."""
    if plot:
        plots.check(plot)
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"--output is '{output}': give a file in a folder that exists")
    reporter = Reporter()
    for quote in chain.quotes:
        if quote.fault:
            reporter.failure(f"{quote.source}: {quote.fault}")
    days = np.round(chain.contracts.expiry * DAYS_IN_YEAR)
    chosen = out_of_the_money(chain) & (days >= flags.min_days) & (days <= flags.max_days)
    vols, _ = implied_vols(engine, chain, np.where(chosen, chain.mid, np.nan), lambda _: None)
    held_out = chosen & (np.random.default_rng(0).random(len(days)) < flags.hold_out)
    (rows,) = np.nonzero(chosen & ~held_out & np.isfinite(vols))
    if not len(rows):
        raise InputError(
            "no out-of-the-money quote has a bid and a vol: check --spot, --min-days and --max-days"
        )

    contracts: Any = chain.book(rows, 0.0).contract
    with progress("iterations", flags.iterations) as done:
        fit = calibrate(
            chain.mid[rows],
            contracts,
            first_guess(chain.market, contracts.strike, contracts.expiry, vols[rows]),
            ("vol", "div_yield"),
            bid=chain.bid[rows],
            ask=chain.ask[rows],
            smoothness=flags.smoothness,
            iterations=flags.iterations,
            tolerance=0.05,
            lattice=Accurate(FIT_STEPS) if engine.automatic else engine.lattice,
            mesh=engine.mesh,
            callback=lambda *_: done(1),
        )
    save_market(output, fit.market, chain.as_of)

    # The fit is judged on the lattice that will price with it.
    model = np.full(len(days), np.nan)
    book = chain.book(np.flatnonzero(chosen), 0.0)._replace(market=fit.market)
    model[chosen] = engine.measure(measure_price, book, lambda _: None)["price"]
    inside = (model >= chain.bid) & (model <= chain.ask)
    ending = "converged" if fit.converged else "had not converged (see --iterations)"
    print(
        f"The fit {ending} after {len(fit.losses) - 1} iterations: "
        f"loss {fit.losses[0]:.3g} to {fit.losses.min():.3g}."
    )
    for name, group in (("Fitted", chosen & ~held_out), ("Held out", held_out)):
        if group.any():
            print(
                f"{name}: {inside[group].mean():.1%} of {group.sum()} quotes inside their spread."
            )
    if not fit.converged:
        report("warning: the surface was saved, but the fit had not converged")
    if plot:
        line, bid, ask = (
            implied_vols(engine, chain, np.where(chosen, x, np.nan), lambda _: None)[0]
            for x in (model, chain.bid, chain.ask)
        )
        plots.smiles(plot, chain, chosen, line, bid, ask, label="fitted")
    return reporter.finish()


def first_guess(
    market: Market, strikes: np.ndarray, expiries: np.ndarray, vols: np.ndarray
) -> Market:
    """Flat in the spot, at the forward vols of the strikes nearest the money."""
    times = np.unique(expiries)
    away = abs(np.log(strikes / market.spot))
    money = np.array([vols[np.where(expiries == time, away, np.inf).argmin()] for time in times])
    forward = np.diff(money**2 * times, prepend=0) / np.diff(times, prepend=0)
    levels = np.sqrt(np.maximum(forward, money**2 / 4))
    spots = market.spot * np.exp(KNOTS * money[-1] * np.sqrt(times[-1]))
    surface = LocalVol(times, spots, np.outer(levels, np.ones(len(spots))))
    pillars = times[::-3][::-1]  # the yield changes slowly, and each pillar costs steps
    return dataclasses.replace(
        market, vol=surface, div_yield=Curve(pillars, market.div_yield + 0 * pillars)
    )
