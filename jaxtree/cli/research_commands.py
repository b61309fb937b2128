"""The commands that look into one trade. JAX is imported only once one runs."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxtree.cli import flags
from jaxtree.cli.flags import flag
from jaxtree.core.checks import InputError
from jaxtree.io.messages import report
from jaxtree.io.output import Output

if TYPE_CHECKING:
    import numpy as np

MOST_COUNTS = 10_000

Product = Annotated[str | None, flag("As in a book. By default the other flags show it.")]
BarrierType = Annotated[str | None, flag("down-, up- or double-, and then in or out.")]
Lower = Annotated[str | None, flag("A barrier under the spot.", metavar="NUMBER")]
Upper = Annotated[str | None, flag("A barrier over the spot.", metavar="NUMBER")]
Fixings = Annotated[str | None, flag("An Asian's dates: 0.25,0.5,0.75,1.")]
Fields = Annotated[
    list[str] | None,
    flag("Any other field of a book; repeat for each.", "--field", metavar="NAME=VALUE"),
]


def tree(
    spot: Annotated[str, flags.SPOT],
    expiry: Annotated[str, flags.EXPIRY],
    rate: Annotated[str, flags.RATE],
    right: Annotated[str | None, flags.RIGHT] = None,
    strike: flags.Strike = None,
    vol: Annotated[str | None, flags.VOL] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    exercise: Annotated[str | None, flags.EXERCISE] = None,
    exercise_times: flags.ExerciseTimes = None,
    product: Product = None,
    barrier_type: BarrierType = None,
    lower: Lower = None,
    upper: Upper = None,
    fixings: Fixings = None,
    others: Fields = None,
    steps: Annotated[int, flag("Time steps, at most 50; 3 if not given.")] = 3,
    lattice: Annotated[
        str | None, flag("A binomial or trinomial scheme, as for `price`; crr if not given.")
    ] = None,
    stretch: flags.Stretch = None,
    up: Annotated[float | None, flag("The factor of a move up, in place of a vol: 1.2.")] = None,
    down: Annotated[float | None, flag("That of a move down; 1/up if not given.")] = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
) -> None:
    """Show every node of a small tree: as a triangle, or with --format or --output as rows."""
    from jaxtree.cli import plots
    from jaxtree.cli.one_trade import trade_of_flags
    from jaxtree.cli.setup import choose_lattice
    from jaxtree.lattices.textbook.up_down import UpDown
    from jaxtree.measures import tree_nodes, triangle
    from jaxtree.reading.timing import Timing

    results = _checked(Output(output, form), plot)
    if up is None:
        if down is not None:
            raise InputError("--down is given without --up: give both")
        chosen = choose_lattice(lattice or "crr", steps, stretch)
    else:
        if both := flags.given(vol=vol, lattice=lattice, stretch=stretch):
            raise InputError(f"--up sets the moves, so --{min(both)} has no use: leave one out")
        chosen, vol = UpDown(steps, up, down), "0"
    fields = flags.given(right=right, strike=strike, expiry=expiry, product=product)
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    fields |= flags.given(exercise=exercise, exercise_times=exercise_times, fixings=fixings)
    fields |= flags.given(barrier_type=barrier_type, lower=lower, upper=upper)
    timing = Timing.take(flags.timing(as_of, day_count, expiry_time, calendar))
    trade = trade_of_flags(fields, others, timing)
    nodes = tree_nodes.tree(trade.contract, trade.market, chosen)
    if output is form is None:
        results.print(str(nodes))
    else:
        _write(results, nodes.to_dict())
    if plot:
        plots.tree(plot, triangle.nodes_of(nodes), 2 if nodes.p_middle is None else 3)


def converge(
    expiry: Annotated[str, flags.EXPIRY],
    rate: Annotated[str, flags.RATE],
    spot: Annotated[str | None, flags.SPOT] = None,
    right: Annotated[str | None, flags.RIGHT] = None,
    strike: flags.Strike = None,
    vol: Annotated[str | None, flags.VOL] = None,
    div_yield: Annotated[str | None, flags.DIV_YIELD] = None,
    exercise: Annotated[str | None, flags.EXERCISE] = None,
    exercise_times: flags.ExerciseTimes = None,
    product: Product = None,
    barrier_type: BarrierType = None,
    lower: Lower = None,
    upper: Upper = None,
    fixings: Fixings = None,
    others: Fields = None,
    schemes: Annotated[
        list[str] | None,
        flag(
            "Schemes, as for `price`, with commas or one at a time. By default accurate,crr,boyle.",
            "--lattice",
            "--schemes",
        ),
    ] = None,
    steps: Annotated[
        str | None,
        flag("A list, or FIRST:LAST:COUNT, as in 10:1009:1000. By default 24 from 16 to 500."),
    ] = None,
    reference: Annotated[
        float | None, flag("The true price. By default the default lattice's, finely resolved.")
    ] = None,
    as_of: flags.AsOf = None,
    day_count: flags.DayCount = None,
    expiry_time: flags.ExpiryTime = None,
    calendar: flags.Calendar = None,
    form: flags.Form = None,
    output: flags.OutputFile = None,
    plot: flags.Plot = None,
) -> None:
    """Give one trade's error against the steps and against time, and each scheme's order.

    The exit status is 1 if a scheme refused some count. The rest are still written.
    """
    from jaxtree.cli import plots
    from jaxtree.cli.one_trade import trade_of_flags
    from jaxtree.measures import convergence
    from jaxtree.reading.timing import Timing

    results = _checked(Output(output, form), plot)
    fields = flags.given(right=right, strike=strike, expiry=expiry, product=product)
    fields |= flags.given(spot=spot, rate=rate, vol=vol, div_yield=div_yield)
    fields |= flags.given(exercise=exercise, exercise_times=exercise_times, fixings=fixings)
    fields |= flags.given(barrier_type=barrier_type, lower=lower, upper=upper)
    timing = Timing.take(flags.timing(as_of, day_count, expiry_time, calendar))
    trade = trade_of_flags(fields, others, timing)
    options = flags.given(
        schemes=schemes and ",".join(schemes).replace("-", "_").split(","),
        steps=steps and _counts(steps),
        reference=reference,
    )
    study = convergence.converge(trade.contract, trade.market, **options)
    _write(results, study.to_dict())
    if study.reference_error:
        report(
            f"Errors are from {study.reference:.10g}, itself within {study.reference_error:.1g}."
        )
    if plot:
        plots.convergence(plot, study)
    raise typer.Exit(1 if any(any(run.messages) for run in study.runs.values()) else 0)


def _counts(text: str) -> list[int]:
    from jaxtree.io.ranges import read_range

    try:
        return list(dict.fromkeys(map(round, read_range(text, int, MOST_COUNTS))))
    except ValueError:
        raise InputError(
            f"--steps is '{text}': give whole numbers with commas, or FIRST:LAST:COUNT with a "
            f"count from 2 to {MOST_COUNTS:,}"
        ) from None


def _checked(output: Output, plot: Path | None) -> Output:
    from jaxtree.cli import plots

    output.protect([], plot)
    plots.check(plot)
    return output


def _write(output: Output, columns: "dict[str, np.ndarray]") -> None:
    def cell(value: object) -> object:
        return None if isinstance(value, float) and math.isnan(value) else value

    output.write(list(columns), [[list(map(cell, each.tolist())) for each in columns.values()]])
