"""`jaxtree calibrate`."""

from pathlib import Path

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.reporter import Reporter
from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
from jaxtree.markets.storage import save_market
from jaxtree.runtime.progress import Progress
from jaxtree.tables.chain import Quoted, implied_vols
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.surface import FitOptions, fit_surface


def run_calibrate(
    pricer: Pricer, chain: Quoted, options: FitOptions, output: Path, plot: Path | None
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
    with Progress("iterations", options.iterations, log=True):
        fit, chosen, held_out, model = fit_surface(chain, pricer, options)
    save_market(output, fit.market, chain.as_of)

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
        prices = np.where(chosen, [model, chain.bid, chain.ask], np.nan)
        line, bid, ask = implied_vols(chain, pricer, prices)[0]
        plots.smiles(plot, chain, chosen, line, bid, ask, label="fitted")
    return reporter.finish()
