"""`jaxtree calibrate` and `jaxtree surface`, which each save a market."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.cli import plots
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import InputError, InputWarning
from jaxtree.engine.trade import Trade
from jaxtree.io.messages import report
from jaxtree.markets.storage import save_market
from jaxtree.runtime.progress import Progress
from jaxtree.tables.chain_fit import ChainFit, calibrate_chain
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.quoted_vols import read_vols, warn_of_failures


def run_calibrate(
    pricer: Pricer, files: list[Path], options: dict[str, Any], output: Path, plot: Path | None
) -> int:
    """Fit and save; return how many rows could not be read."""
    _check_outputs(output, plot)
    with Progress("iterations", options["iterations"], log=True):
        fit = calibrate_chain(files, lattice=pricer.lattice, mesh=pricer.mesh, **options)
    save_market(output, fit.market, fit.clock)
    rounds, quotes = len(fit.losses) - 1, fit.quotes
    print(
        f"The fit {'converged' if fit.converged else 'had not converged'} after {rounds} "
        f"iterations: loss {fit.losses[0]:.3g} to {fit.losses.min():.3g}."
    )
    for name, group in (("Fitted", ~quotes["held_out"]), ("Held out", quotes["held_out"])):
        if group.any():
            share = quotes["inside"][group].mean()
            print(f"{name}: {share:.1%} of {group.sum()} quotes inside their spread.")
    if not fit.converged:
        ran_out = rounds >= options["iterations"]
        remedy = (
            "raise --iterations"
            if ran_out
            else "check --spot and --div-yield, or lower --smoothness"
        )
        report(f"warning: the surface was saved, but the fit had not converged: {remedy}")
    if plot:
        _plot_fit(plot, fit, pricer)
    return len(fit.failures)


def run_surface(file: Path, options: dict[str, Any], output: Path) -> int:
    """Return how many rows could not be read."""
    _check_outputs(output, None)
    quoted = read_vols(file, **options)
    warn_of_failures(quoted.failures)
    with warnings.catch_warnings(action="always", category=InputWarning):
        local = quoted.surface().local_vol()
    save_market(output, quoted.market.replace(vol=local), quoted.clock)
    print(
        f"Saved the local vol of {len(quoted.vols):,} vols at {len(set(quoted.expiries))} expiries."
    )
    return len(quoted.failures)


def _check_outputs(output: Path, plot: Path | None) -> None:
    plots.check(plot)
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"--output is '{output}': give a file in a folder that exists")


def _plot_fit(path: Path, fit: ChainFit, pricer: Pricer) -> None:
    quotes = fit.quotes
    options = Vanilla(quotes["right"], quotes["strike"], quotes["years"], quotes["exercise"])
    prices = np.array([quotes[name] for name in ("price", "bid", "ask")])
    line, bid, ask = pricer.vols(Trade(options, fit.market), prices).vol
    plots.smiles(
        path, fit.title, options.expiry, options.strike, options.right, line, bid, ask, "fitted"
    )
