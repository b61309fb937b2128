"""The flags and the help of the commands that take trades. JAX is imported only once one runs."""

import os
from pathlib import Path
from typing import Annotated

import typer

from jaxtree.cli import flags
from jaxtree.cli.flags import flag
from jaxtree.core.checks import InputError
from jaxtree.io.output import Output


def sweep(
    right: Annotated[str, flags.RIGHT],
    spot: Annotated[str, flags.SPOT],
    strikes: Annotated[str, flag("FIRST:LAST:COUNT, as in 70:130:61, or a list: 90,100,110.")],
    expiry: Annotated[str, flags.EXPIRY],
    rate: Annotated[str, flags.RATE],
    vol: Annotated[str, flags.VOL],
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    exercise: Annotated[str, flags.EXERCISE] = "european",
    exercise_times: flags.ExerciseTimes = None,
    underlying_type: flags.UnderlyingType = None,
    model: flags.Model = None,
    desk_units: flags.DeskUnits = False,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    lattice: flags.LatticeName = "accurate",
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    stretch: flags.Stretch = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
) -> None:
    """Print prices and Greeks for a sweep of strikes."""
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.cli.sweep import run_sweep
    from jaxtree.reading.timing import Timing

    fields = flags.given(
        right=right, exercise=exercise, exercise_times=exercise_times, expiry=expiry
    )
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    fields |= flags.given(underlying_type=underlying_type, model=model)
    pricer = start(choose_lattice(lattice, steps, stretch, tolerance=tolerance), device, cores)
    timing = Timing.take(flags.timing(as_of, day_count, expiry_time, calendar))
    run_sweep(pricer, strikes, fields, timing, desk_units, Output(output, form), plot)


def price(
    file: flags.Book,
    greeks: Annotated[bool, flag("Add delta, gamma, vega, rho and theta.", "--greeks")] = False,
    implied: flags.Implied = False,
    desk_units: flags.DeskUnits = False,
    right: Annotated[str | None, flags.RIGHT] = None,
    exercise: flags.BookExercise = None,
    spot: flags.BookSpots = None,
    strike: flags.Strike = None,
    expiry: Annotated[str | None, flags.EXPIRY] = None,
    rate: Annotated[str | None, flags.RATE] = None,
    vol: Annotated[str | None, flags.VOL] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    dividends: flags.Dividends = None,
    dividend_model: flags.DividendModel = None,
    underlying_type: flags.UnderlyingType = None,
    model: flags.Model = None,
    market: flags.SavedMarket = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    lattice: flags.LatticeName = "accurate",
    steps: flags.Steps = None,
    tolerance: flags.Tolerance = None,
    stretch: flags.Stretch = None,
    memory_limit: flags.MemoryLimit = 4,
    arithmetic: Annotated[
        str, flag("float64 (the default), float32, or fixed point as WORD.FRACTION bits: 32.20.")
    ] = "float64",
    rounding: Annotated[str | None, flag("truncate, half_up or half_even (the default).")] = None,
    overflow: flags.Overflow = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    coordinator: Annotated[str | None, flag("HOST:PORT of process 0, to share the book.")] = None,
    processes: Annotated[int, flag("How many processes share it.")] = 1,
    process_id: Annotated[int, flag("Which this is, from 0. Only process 0 writes.")] = 0,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    strikes_in: flags.StrikesIn = None,
    prices_in: flags.PricesIn = None,
) -> None:
    """Price a book, one trade per row. Flags fill the fields that a row leaves out.

    The exit status is 0 if every row was priced, 1 if some were not (the rest are still written)
    and 2 if the file or the flags could not be used.
    """
    from jaxtree.cli.results import write_results
    from jaxtree.cli.setup import choose_arithmetic, choose_lattice, start
    from jaxtree.runtime.hosts import Disagreement, ending_together
    from jaxtree.tables.priced_book import price_book

    fields = flags.given(right=right, exercise=exercise, strike=strike, expiry=expiry)
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    fields |= flags.given(dividends=dividends, strikes_in=strikes_in, prices_in=prices_in)
    fields |= flags.given(
        dividend_model=dividend_model, underlying_type=underlying_type, model=model
    )
    if coordinator is None and (processes, process_id) != (1, 0):
        raise InputError("--processes is given without --coordinator: give its HOST:PORT")
    pricer = start(
        choose_lattice(lattice, steps, stretch, memory_limit, tolerance),
        device,
        cores,
        choose_arithmetic(arithmetic, rounding, overflow),
        (coordinator, processes, process_id) if coordinator else None,
    )
    fields |= flags.timing(as_of, day_count, expiry_time, calendar)
    fields |= flags.reading(encoding, decimal, day_first, sheet, columns) | pricer._asdict()
    try:
        with ending_together(pricer.mesh):
            results = Output(Path(os.devnull) if process_id else output, form)
            results.protect([file, market])
            priced = price_book(
                file,
                greeks=greeks,
                implied=implied,
                desk_units=desk_units,
                into="parts",
                market=market,
                **fields,
            )
            failures = write_results(priced, results)
    except Disagreement as error:
        raise InputError(str(error)) from None
    raise typer.Exit(1 if failures else 0)


def compile_ahead(
    file: Annotated[
        Path | None,
        typer.Argument(help="A book whose kinds of trade to compile, in place of the usual work."),
    ] = None,
    shared: Annotated[
        bool, flag("Keep them in the installation, for all its users.", "--shared")
    ] = False,
    market: flags.SavedMarket = None,
    as_of: flags.AsOf = None,
    lattice: flags.LatticeName = "accurate",
    steps: flags.Steps = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
) -> None:
    """Compile programs ahead, so that later runs need not wait."""
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.ahead import precompile

    pricer = start(choose_lattice(lattice, steps), device, cores)
    options = flags.given(market=market, as_of=as_of)
    folder, compiled, found = precompile(file, shared=shared, lattice=pricer.lattice, **options)
    print(f"{compiled + found} programs are in {folder}, of which {compiled} were compiled now")


def risk(
    file: flags.Book,
    spot_shifts: Annotated[
        str | None,
        flag(
            "Shares of the spot: -10%,0,10%, or FIRST:LAST:COUNT, as in -20%:20%:21.",
            metavar="LIST",
        ),
    ] = None,
    vol_shifts: Annotated[
        str | None,
        flag("Added to every vol: 0.05 is five points. A list or a range.", metavar="LIST"),
    ] = None,
    days: Annotated[
        str | None, flag("Calendar days that pass. A list or a range.", metavar="LIST")
    ] = None,
    by: Annotated[
        str | None,
        flag(
            "position, underlying or both. By default both, or underlying if there are scenarios."
        ),
    ] = None,
    greeks: Annotated[bool, flag("Without Greeks it is about four times as fast.")] = True,
    desk_units: flags.DeskUnits = False,
    multiplier: Annotated[
        list[str] | None,
        flag("For contracts that have none; or repeat it for each.", metavar="[TICKER=]NUMBER"),
    ] = None,
    exercise: flags.BookExercise = None,
    spot: Annotated[
        list[str] | None,
        flag("For rows with no spot and no stock row; repeat for each.", metavar="[TICKER=]NUMBER"),
    ] = None,
    rate: Annotated[str | None, flags.RATE] = None,
    vol: Annotated[
        str | None, flag("For rows with no vol, and no mark that gives one.", metavar="NUMBER")
    ] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    dividends: flags.Dividends = None,
    dividend_model: flags.DividendModel = None,
    underlying_type: flags.UnderlyingType = None,
    model: flags.Model = None,
    market: flags.SavedMarket = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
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
    """Give the value and Greeks of positions, and their profit or loss under scenarios.

    Rows have a quantity and a multiplier. A mark gives a row its vol, and a stock row gives its
    underlying's spot. The exit status is 1 if a position could not be priced.
    """
    from jaxtree.cli import plots
    from jaxtree.cli.risk import write_risk
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.risk.report import risk

    options = flags.given(spot_shifts=spot_shifts, vol_shifts=vol_shifts, days=days)
    Output(output, form).protect([file, market], plot)
    if plot:
        if not options or by == "position":
            raise InputError(
                "--plot draws the totals of scenarios: give --spot-shifts, and no --by"
            )
        plots.check(plot)
    pricer = start(choose_lattice("accurate", steps, tolerance=tolerance), device, cores)
    options |= flags.given(by=by, greeks=greeks, desk_units=desk_units, multiplier=multiplier)
    options |= flags.given(exercise=exercise, spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    options |= flags.given(dividends=dividends, dividend_model=dividend_model, market=market)
    options |= flags.given(underlying_type=underlying_type, model=model)
    options |= flags.given(strikes_in=strikes_in, prices_in=prices_in)
    options |= flags.timing(as_of, day_count, expiry_time, calendar)
    options |= flags.reading(encoding, decimal, day_first, sheet, columns)
    results = risk(file, into="parts", lattice=pricer.lattice, mesh=pricer.mesh, **options)
    raise typer.Exit(1 if write_risk(results, Output(output, form), plot) else 0)


def quantize(
    file: flags.Book,
    tolerance: Annotated[float, flag("The largest error to allow, against float64.", min=0)],
    lattice: Annotated[str, flag("A textbook lattice, as for `price`; crr if not given.")] = "crr",
    steps: Annotated[int, flag("Time steps; 500 if not given.")] = 500,
    stretch: flags.Stretch = None,
    memory_limit: flags.MemoryLimit = 4,
    overflow: flags.Overflow = None,
    implied: flags.Implied = False,
    right: Annotated[str | None, flags.RIGHT] = None,
    exercise: flags.BookExercise = None,
    spot: flags.BookSpots = None,
    strike: flags.Strike = None,
    expiry: Annotated[str | None, flags.EXPIRY] = None,
    rate: Annotated[str | None, flags.RATE] = None,
    vol: Annotated[str | None, flags.VOL] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    dividends: flags.Dividends = None,
    dividend_model: flags.DividendModel = None,
    underlying_type: flags.UnderlyingType = None,
    model: flags.Model = None,
    market: flags.SavedMarket = None,
    device: flags.Device = None,
    cores: flags.Cores = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
    folder: Annotated[
        Path | None, flag("Write golden vectors for $readmemh here.", "--hex")
    ] = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    day_first: flags.DayFirst = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    strikes_in: flags.StrikesIn = None,
    prices_in: flags.PricesIn = None,
) -> None:
    """Find the narrowest fixed-point format that prices a book within a tolerance.

    Flags fill the fields that a row leaves out. The exit status is 1 if no format of up to 64 bits
    is within the tolerance.
    """
    from jaxtree.cli import plots
    from jaxtree.cli.quantize import write_word_lengths
    from jaxtree.cli.setup import choose_lattice, start
    from jaxtree.tables.word_lengths import quantize

    Output(output, form).protect([file, market], plot)
    plots.check(plot)
    pricer = start(choose_lattice(lattice, steps, stretch, memory_limit), device, cores)
    options = flags.given(right=right, exercise=exercise, strike=strike, expiry=expiry)
    options |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield, market=market)
    options |= flags.given(dividends=dividends, dividend_model=dividend_model, model=model)
    options |= flags.given(underlying_type=underlying_type, overflow=overflow, vectors=folder)
    options |= flags.given(strikes_in=strikes_in, prices_in=prices_in, implied=implied)
    options |= flags.timing(as_of, day_count, expiry_time, calendar)
    options |= flags.reading(encoding, decimal, day_first, sheet, columns)
    found = quantize(file, tolerance, pricer.lattice, mesh=pricer.mesh, **options)
    write_word_lengths(found, tolerance, Output(output, form), plot)
    raise typer.Exit(1 if found.narrowest is None else 0)
