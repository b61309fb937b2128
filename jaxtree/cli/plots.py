"""Figures. They need matplotlib, the `plot` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.io.whole_file import whole_file

ENDINGS = (".png", ".svg", ".pdf", ".jpg")
MOST_PANELS = 48


def check(path: Path) -> None:
    """Fail before the work, not after it."""
    if find_spec("matplotlib") is None:
        raise InputError('--plot needs matplotlib: run pip install ".[plot]" in the jaxtree folder')
    if path.suffix.lower() not in ENDINGS or not path.parent.is_dir():
        raise InputError(
            f"--plot is '{path}': give a {', '.join(ENDINGS)} file in a folder that exists"
        )


@contextmanager
def figure(path: Path, title: str, rows: int, columns: int) -> Iterator[Any]:
    """Yield a flat array of axes, and save them."""
    from matplotlib.figure import Figure

    page = Figure(figsize=(max(4 * columns, 7), max(3.2 * rows, 4.5)), layout="constrained")
    axes = page.subplots(rows, columns, squeeze=False).ravel()
    page.suptitle(title, parse_math=False)
    for axis in axes:
        axis.grid(alpha=0.3)
    yield axes
    with whole_file(path, "wb") as file:
        page.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def sweep(path: Path, columns: dict[str, np.ndarray], title: str) -> None:
    strikes = columns["strike"]
    order = np.argsort(strikes)
    with figure(path, title, 2, 3) as axes:
        for axis, name in zip(axes, list(columns)[1:], strict=True):
            axis.plot(strikes[order], columns[name][order], marker="." if len(order) < 30 else None)
            axis.set(xlabel="strike", title=name)


def smiles(
    path: Path,
    title: str,
    years: np.ndarray,
    strikes: np.ndarray,
    signs: np.ndarray,
    line: np.ndarray,
    bid: np.ndarray,
    ask: np.ndarray,
    label: str = "mid",
) -> None:
    """One panel per expiry: a line of vols, and a bar from the bid's to the ask's."""
    # Quotes of one expiry may be stamped minutes apart, and two expiries of a day are hours apart.
    order = np.argsort(years)
    panels = np.split(order, np.flatnonzero(np.diff(years[order]) > 3 / 24 / 365) + 1)
    panels = [rows[np.argsort(strikes[rows])] for rows in panels[:MOST_PANELS] if len(rows)]
    columns = min(max(len(panels), 1), 4)
    title = ": ".join(filter(None, (title, "Implied vols of out-of-the-money options")))
    with figure(path, title, max(-(-len(panels) // columns), 1), columns) as axes:
        for axis, rows in zip(axes, panels, strict=False):
            for sign, right, colour in ((-1, "puts", "tab:orange"), (1, "calls", "tab:green")):
                own = rows[signs[rows] == sign]
                bars = strikes[own], 100 * bid[own], 100 * ask[own]
                axis.vlines(*bars, colour, label=f"{right}, bid to ask", lw=3)
            axis.plot(strikes[rows], 100 * line[rows], lw=1, marker=".", ms=2, label=label)
            days = f"{years[rows[0]] * 365:.1f}".removesuffix(".0")
            axis.set(title=f"{days} days", xlabel="strike", ylabel="vol, %")
        for axis in axes[len(panels) :]:
            axis.set_axis_off()
        if panels:
            axes[0].legend()


def bits(path: Path, words: np.ndarray, errors: dict[str, np.ndarray], tolerance: float) -> None:
    with figure(path, "Worst error against float64", 1, 1) as (axis,):
        for (rounding, error), marker in zip(errors.items(), "sx.", strict=True):
            axis.semilogy(words, error, marker=marker, label=rounding)
        axis.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
        axis.set(xlabel="word length, bits", ylabel="error")
        axis.legend()
