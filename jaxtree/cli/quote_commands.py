"""The flags and the help of the commands that take quotes. JAX is imported only once one runs."""

from pathlib import Path
from typing import Annotated

import typer

from jaxtree.cli import flags
from jaxtree.cli.flags import flag
from jaxtree.io.output import Output


def chain(
    files: flags.Chains,
    rate: Annotated[str | None, flags.RATE] = None,
    spot: flags.ChainSpots = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    dividends: flags.Dividends = None,
    div_yield: Annotated[
        str | None,
        flag(
            "Dividend yield or foreign rate; 0 if not given. Or implied: for each underlying, date "
            "and expiry, that at which call and put vols agree near the money.",
            metavar="NUMBER",
        ),
    ] = None,
    dividend_model: flags.DividendModel = None,
    underlying_type: flags.UnderlyingType = None,
    desk_units: flags.DeskUnits = False,
    exercise: flags.ChainExercise = None,
    expiry: flags.ChainExpiry = None,
    underlying: flags.Underlying = None,
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    strikes_in: flags.StrikesIn = None,
    prices_in: flags.PricesIn = None,
) -> None:
    """Give the implied vols and Greeks of every contract in an option chain.

    A quote with no vol gets the reason as its status, and is no error. The files may hold many
    underlyings and dates; --as-of then selects one date.
    """
    from jaxtree.cli import plots
    from jaxtree.cli.chain import write_chain
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.chains.vols import chain_vols

    Output(output, form).protect(files, plot)
    plots.check(plot)
    pricer = start(choose_lattice("accurate", steps, tolerance=tolerance), device, cores)
    terms = flags.given(rate=rate, spot=spot, div_yield=div_yield, dividends=dividends)
    terms |= flags.given(exercise=exercise, expiry=expiry, underlying=underlying)
    terms |= flags.timing(as_of, day_count, expiry_time, calendar)
    terms |= flags.reading(encoding, decimal, day_first, sheet, columns)
    terms |= flags.given(dividend_model=dividend_model, underlying_type=underlying_type)
    terms |= flags.given(strikes_in=strikes_in, prices_in=prices_in)
    vols = chain_vols(
        files,
        desk_units=desk_units,
        into="parts",
        lattice=pricer.lattice,
        mesh=pricer.mesh,
        **terms,
    )
    raise typer.Exit(1 if write_chain(vols, Output(output, form), plot) else 0)


def calibrate(
    files: flags.Chains,
    output: flags.MarketFile,
    rate: Annotated[str | None, flags.RATE] = None,
    spot: flags.ChainSpots = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    dividends: flags.Dividends = None,
    div_yield: Annotated[
        str | None,
        flag(
            "Dividend yield or foreign rate, or implied, to hold fixed. Fitted if not given.",
            metavar="NUMBER",
        ),
    ] = None,
    underlying_type: flags.UnderlyingType = None,
    quoted_as: Annotated[
        str | None, flag("price or vol. By default vol, if the file has vols and no prices.")
    ] = None,
    delta_type: flags.DeltaType = None,
    exercise: flags.ChainExercise = None,
    expiry: flags.ChainExpiry = None,
    underlying: flags.Underlying = None,
    min_days: Annotated[int, flag("The shortest expiry to fit; 14 if not given.")] = 14,
    max_days: Annotated[int, flag("The longest expiry to fit; 366 if not given.")] = 366,
    hold_out: Annotated[
        float, flag("The share of quotes to leave out, as a test.", min=0, max=0.9)
    ] = 0,
    smoothness: Annotated[
        float, flag("The penalty on a rough surface; 3 if not given.", min=0)
    ] = 3,
    iterations: Annotated[int, flag("The most iterations; 60 if not given.", min=1)] = 60,
    steps: flags.Steps = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    plot: flags.Plot = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    strikes_in: flags.StrikesIn = None,
    prices_in: flags.PricesIn = None,
) -> None:
    """Fit a local vol surface and perhaps a yield to a chain's out-of-the-money quotes.

    `jaxtree price --market FILE` then prices any one-asset product on it.
    """
    from jaxtree.cli.calibrate import run_calibrate
    from jaxtree.cli.setup import choose_lattice, start

    Output(output, None).protect(files, plot)
    pricer = start(choose_lattice("accurate", steps), device, cores)
    terms = flags.given(rate=rate, spot=spot, dividends=dividends, div_yield=div_yield)
    terms |= flags.given(
        underlying_type=underlying_type, quoted_as=quoted_as, delta_type=delta_type
    )
    terms |= flags.given(exercise=exercise, expiry=expiry, underlying=underlying)
    terms |= flags.timing(as_of, day_count, expiry_time, calendar)
    terms |= flags.reading(encoding, decimal, day_first, sheet, columns)
    terms |= flags.given(strikes_in=strikes_in, prices_in=prices_in)
    terms |= {"min_days": min_days, "max_days": max_days, "hold_out": hold_out}
    terms |= {"smoothness": smoothness, "iterations": iterations}
    raise typer.Exit(1 if run_calibrate(pricer, files, terms, output, plot) else 0)


def surface(
    file: Annotated[
        Path, typer.Argument(help="An expiry, a strike or a delta, and a vol on each row.")
    ],
    output: flags.MarketFile,
    spot: Annotated[str | None, flags.SPOT] = None,
    rate: Annotated[str | None, flags.RATE] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    underlying_type: flags.UnderlyingType = None,
    delta_type: flags.DeltaType = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
) -> None:
    """Save the local vol that reprices a table of implied vols, and say where it has an arbitrage.

    `jaxtree price --market FILE` then prices any one-asset product on it.
    """
    from jaxtree.cli.calibrate import run_surface

    Output(output, None).protect([file])
    options = flags.given(spot=spot, rate=rate, div_yield=div_yield)
    options |= flags.given(underlying_type=underlying_type, delta_type=delta_type)
    options |= flags.timing(as_of, day_count, expiry_time, calendar)
    options |= flags.reading(encoding, decimal, day_first, sheet, columns)
    raise typer.Exit(1 if run_surface(file, options, output) else 0)
