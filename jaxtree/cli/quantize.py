"""`jaxtree quantize`."""

from pathlib import Path

import numpy as np

from jaxtree.arithmetic.fixed_point import MOST_BITS, ROUNDINGS
from jaxtree.cli import plots
from jaxtree.io.messages import report
from jaxtree.io.output import Output
from jaxtree.tables.word_lengths import WordLengths


def write_word_lengths(
    found: WordLengths, tolerance: float, output: Output, plot: Path | None
) -> None:
    columns = found.to_dict()
    cells = [[x if x < np.inf else None for x in each.tolist()] for each in columns.values()]
    output.write(list(columns), [cells])
    if plot:
        plots.bits(plot, found.word_bits, found.errors, tolerance)
    if (best := found.narrowest) is None:
        least = min(map(min, found.errors.values()))
        report(
            f"No format of up to {MOST_BITS} bits is within {tolerance:g}: the best is {least:.2g}."
        )
        return
    rounding = ROUNDINGS[int(best.rounding)]
    (error,) = found.errors[rounding][found.word_bits == best.word_bits]
    report(
        f"The narrowest format within {tolerance:g} is --arithmetic "
        f"{best.word_bits:g}.{best.frac_bits:g} --rounding {rounding}, "
        f"with a worst error of {error:.2g}."
    )
