"""`jaxtree calibrate`."""

from pathlib import Path

import numpy as np

from jaxtree.cli import plots
from jaxtree.cli.reporter import Reporter
from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
from jaxtree.markets.storage import save_market
from jaxtree.runtime.progress import Progress
from jaxtree.tables.chains.chain import Chain
from jaxtree.tables.chains.snapshot import Snapshot
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.chains.vols import implied_vols
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.surface import FitOptions, fit_surface


def run_calibrate(
    pricer: Pricer,
    files: list[Path],
    terms: ChainTerms,
    options: FitOptions,
    output: Path,
    plot: Path | None,
) -> int:
    """Fit and save; return how many rows could not be read."""
    if plot:
        plots.check(plot)
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"--output is '{output}': give a file in a folder that exists")
    chain, reporter = Snapshot.of(Chain(files, terms, pricer, fits_yield=True)), Reporter()
    for failure in chain.failures:
        reporter.failure(failure)
    with Progress("iterations", options.iterations, log=True):
        fit, chosen, held_out, model = fit_surface(chain, pricer, options)
    save_market(output, fit.market, chain.clock)

    inside = (model >= chain.rows.bid) & (model <= chain.rows.ask)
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
        rows = chain.rows.take(chosen)
        prices = np.array([model[chosen], rows.bid, rows.ask])
        line, bid, ask = implied_vols(chain.book(chosen), pricer, prices)[0]
        title = f"{rows.underlying[0]} {rows.day[0]}".strip()
        plots.smiles(plot, title, rows.years, rows.strike, rows.sign, line, bid, ask, "fitted")
    return reporter.finish()
