"""An implicit solver of the Black-Scholes equation, for many columns of values at once.

Steps are TR-BDF2 (Bank and others, 1985), which damps kinks and is of second order. Exercise is
solved exactly at each stage, by policy iteration. The grid is stretched towards given prices.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

STAGE = 2 - np.sqrt(2)


def stretched_grid(
    low: float,
    high: float,
    crowds: Sequence[tuple[float, float]],
    levels: Sequence[float],
    cells: int,
    split: int,
) -> np.ndarray:
    """Prices from `low` to `high`, with a node on each of `levels`.

    Nodes crowd round each (price, width in log price) of `crowds`. There are about `cells` cells,
    each `split` into equal parts, so that grids are nested.
    """
    ends = np.log([low, high])

    def place(x: np.ndarray) -> np.ndarray:
        near = sum(np.arcsinh((x - np.log(price)) / width) for price, width in crowds)
        return near + 12 * x / np.ptp(ends)

    marks = np.unique([low, high, *(level for level in levels if low < level < high)])
    places = place(np.log(marks))
    counts = split * np.maximum(np.round(np.diff(places) / np.ptp(places) * cells), 1).astype(int)
    nodes = np.r_[0, np.cumsum(counts)]
    wanted = np.interp(np.arange(nodes[-1] + 1), nodes, places)
    under, over = (np.full(len(wanted), end) for end in ends)
    for _ in range(52):
        middle = (under + over) / 2
        short = place(middle) < wanted
        under, over = np.where(short, middle, under), np.where(short, over, middle)
    spots = np.exp(under)
    spots[nodes] = marks
    return spots


def generator(
    spots: np.ndarray, vols: np.ndarray, rates: np.ndarray, div_yield: float
) -> tuple[np.ndarray, ...]:
    """The three diagonals, as (nodes, columns). The end nodes take the values to be linear."""
    gaps, prices = np.diff(spots)[:, None], spots[:, None]
    under, over = np.r_[gaps[:1], gaps], np.r_[gaps, gaps[-1:]]
    variance, drift = (vols * prices) ** 2, (rates - div_yield) * prices
    down = (variance - drift * over) / (under * (under + over))
    up = (variance + drift * under) / (over * (under + over))
    down[0], up[0] = 0, drift[0] / over[0]
    down[-1], up[-1] = -drift[-1] / under[-1], 0
    return down, -down - up - rates, up


@njit(cache=True, fastmath=True, nogil=True, error_model="numpy")
def _solve(down, middle, up, years, known, floor, waiting, exercised, values, ratios):  # noqa: ANN001, ANN202
    """Solve (1 - years × generator) values = known, except where `floor` is worth more."""
    nodes, columns = values.shape
    for _ in range(50):
        for i in range(nodes):
            below = max(i - 1, 0)
            for k in range(columns):
                a = -years * down[i, k]
                pivot = 1 / (1 - years * middle[i, k] - a * ratios[below, k])
                ratio, value = -years * up[i, k] * pivot, (known[i, k] - a * values[below, k])
                ratios[i, k] = 0.0 if exercised[i, k] else ratio
                values[i, k] = floor[i, k] if exercised[i, k] else value * pivot
        for i in range(nodes - 2, -1, -1):
            for k in range(columns):
                values[i, k] -= ratios[i, k] * values[i + 1, k]
        changes = 0
        for i in range(len(waiting)):
            for k in range(columns // 2):
                if waiting[i, k]:
                    changes += known[i, k] != values[i, k + columns // 2]
                    known[i, k] = values[i, k + columns // 2]
        for i in range(len(floor)):
            below, above = max(i - 1, 0), min(i + 1, nodes - 1)
            for k in range(columns):
                sides = down[i, k] * values[below, k] + up[i, k] * values[above, k]
                held = (known[i, k] + years * sides) / (1 - years * middle[i, k])
                margin = floor[i, k] - held
                changes += (margin > 0) != exercised[i, k] and abs(margin) > 1e-12
                exercised[i, k] = margin > 0
        if changes == 0:
            return


@njit(cache=True, fastmath=True, nogil=True, error_model="numpy")
def roll(values, down, middle, up, floor, waiting, steps):  # noqa: ANN001, ANN201
    """The values before `steps`, given in years. A `floor` with no rows means no exercise.

    Where `waiting` is set, an entry of the first half of the columns copies that of the second.
    """
    values = values.copy()
    nodes, columns = values.shape
    known, stage, ratios = np.empty_like(values), np.zeros_like(values), np.zeros_like(values)
    exercised = np.zeros(values.shape, np.bool_)
    for years in steps:
        part = STAGE / 2 * years
        for i in range(nodes):
            below, above = max(i - 1, 0), min(i + 1, nodes - 1)
            for k in range(columns):
                sides = down[i, k] * values[below, k] + up[i, k] * values[above, k]
                known[i, k] = values[i, k] + part * (sides + middle[i, k] * values[i, k])
        _solve(down, middle, up, part, known, floor, waiting, exercised, stage, ratios)
        for i in range(nodes):
            for k in range(columns):
                known[i, k] = (stage[i, k] - (1 - STAGE) ** 2 * values[i, k]) / (
                    STAGE * (2 - STAGE)
                )
        _solve(down, middle, up, part, known, floor, waiting, exercised, values, ratios)
    return values
