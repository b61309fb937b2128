"""Figures. They need matplotlib, the `plot` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.core.whole_file import whole_file
from jaxtree.io.messages import printable

if TYPE_CHECKING:
    from jaxtree.measures.convergence import Convergence
    from jaxtree.measures.triangle import Node

ENDINGS = (".png", ".svg", ".pdf", ".jpg")
MOST_PANELS = 48

# With more steps, a tree's numbers would overlap.
MOST_LABELLED = 10

# The label and the format of each.
SHIFTS = {
    "spot_shift": ("spot shift", "+.3g"),
    "vol_shift": ("vol shift", "+.3g"),
    "days": ("days", "g"),
}


def check(path: Path | None) -> None:
    """Fail before the work, not after it, if a plot is asked for."""
    if path is None:
        return
    if find_spec("matplotlib") is None:
        raise InputError('--plot needs matplotlib: run pip install ".[plot]" in the jaxtree folder')
    if path.suffix.lower() not in ENDINGS or not path.parent.is_dir():
        raise InputError(
            f"--plot is '{path}': give a {', '.join(ENDINGS)} file in a folder that exists"
        )


@contextmanager
def figure(path: Path, title: str, rows: int, columns: int, width: float = 4) -> Iterator[Any]:
    """Yield a flat array of axes, and save them."""
    from matplotlib.figure import Figure

    page = Figure(figsize=(max(width * columns, 7), max(3.2 * rows, 4.5)), layout="constrained")
    axes = page.subplots(rows, columns, squeeze=False).ravel()
    page.suptitle(printable(title), parse_math=False)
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


def scenarios(path: Path, totals: list[dict[str, Any]]) -> int:
    """A panel for each underlying: a grid of two of the shifts. Return how many did not fit."""
    counts = {name: len({row[name] for row in totals}) for name in SHIFTS}
    across, down, apart = sorted(SHIFTS, key=lambda name: counts[name] == 1)
    panels: dict[str, list[dict[str, Any]]] = {}
    for row in totals:
        title = printable(row["underlying"] or "The book")
        if row[apart]:
            title += f", {SHIFTS[apart][0]} {row[apart]:{SHIFTS[apart][1]}}"
        panels.setdefault(title, []).append(row)
    shown = list(panels.items())[:MOST_PANELS]
    columns = min(len(shown), 3)
    with figure(path, "Profit and loss", -(-len(shown) // columns), columns, 5.5) as axes:
        for axis, (title, rows) in zip(axes, shown, strict=False):
            xs, ys = (sorted({row[name] for row in rows}) for name in (across, down))
            cells = {(row[down], row[across]): row["pnl"] for row in rows}
            grid = np.array([[cells[y, x] for x in xs] for y in ys], float)
            labels = (
                [f"{x:{SHIFTS[name][1]}}" for x in each]
                for name, each in ((across, xs), (down, ys))
            )
            _heat_map(axis, grid, *labels)
            whole = all(row["status"] == "ok" for row in rows)
            axis.set_title(title if whole else f"{title} (incomplete)", parse_math=False)
            axis.set(xlabel=SHIFTS[across][0], ylabel=SHIFTS[down][0])
        for axis in axes[len(shown) :]:
            axis.set_axis_off()
    return len(panels) - len(shown)


def _heat_map(axis: Any, grid: np.ndarray, across: list[str], down: list[str]) -> None:
    most = np.abs(np.nan_to_num(grid)).max() or 1
    image = axis.imshow(grid, "RdBu", vmin=-most, vmax=most, aspect="auto", origin="lower")
    axis.figure.colorbar(image)
    axis.grid(False)
    for ticks, labels in ((axis.set_xticks, across), (axis.set_yticks, down)):
        every = -(-len(labels) // 7)
        ticks(range(0, len(labels), every), labels[::every])
    for (y, x), pnl in np.ndenumerate(grid) if len(across) <= 7 and len(down) <= 11 else ():
        colour = "white" if abs(pnl) > 0.6 * most else "black"
        axis.text(
            x,
            y,
            f"{pnl:,.{0 if most > 100 else 2}f}",
            ha="center",
            va="center",
            size=8,
            color=colour,
        )


def bits(path: Path, words: np.ndarray, errors: dict[str, np.ndarray], tolerance: float) -> None:
    with figure(path, "Worst error against float64", 1, 1) as (axis,):
        for (rounding, error), marker in zip(errors.items(), "sx.", strict=True):
            axis.semilogy(words, error, marker=marker, label=rounding)
        axis.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
        axis.set(xlabel="word length, bits", ylabel="error")
        axis.legend()


def tree(path: Path, nodes: "dict[tuple[int, int], Node]", branches: int) -> None:
    """`nodes` are by step and then by place, from the lowest."""
    steps = max(step for step, _ in nodes)
    size = 1 + min(steps, MOST_LABELLED) // 4
    with figure(path, "Each node's spot and value", 1, 1, 5 + 2 * size) as (axis,):
        axis.figure.set_figheight(3 + 2 * size)
        for (step, place), node in nodes.items():
            for ahead in filter(None, (nodes.get((step + 1, place + k)) for k in range(branches))):
                axis.plot([node.time, ahead.time], [node.spot, ahead.spot], c="0.8", lw=1, zorder=1)
            if steps <= MOST_LABELLED:
                text, where = "\n".join(node.lines()), (node.time, node.spot)
                axis.annotate(text, where, (0, 6), textcoords="offset points", ha="center", size=8)
        colours = {"held": "tab:blue", "exercised": "tab:red", "knocked out": "black"}
        for fate, colour in colours.items():
            if own := [(node.time, node.spot) for node in nodes.values() if node.fate == fate]:
                axis.scatter(*zip(*own, strict=True), s=24, c=colour, label=fate, zorder=2)
        axis.set(xlabel="years", ylabel="spot", yscale="log")
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_formatter("{x:g}")
        axis.margins(0.08, 0.12)
        axis.grid(False)
        axis.legend(loc="upper left")


def convergence(path: Path, study: "Convergence") -> None:
    title = f"Error against a price of {study.reference:.8g}"
    with figure(path, title, 1, 2, 5.5) as (by_steps, by_time):
        for name, run in study.runs.items():
            errors = abs(run.errors)
            by_steps.loglog(run.steps, errors, ".-", lw=0.7, label=f"{name}, order {run.order:.2f}")
            by_time.loglog(1e6 * run.seconds, errors, ".")
        for axis, across in ((by_steps, "steps"), (by_time, "microseconds, once compiled")):
            if study.reference_error:
                axis.axhline(study.reference_error, c="grey", ls="--", label="the reference's own")
            axis.set(xlabel=across, ylabel="error")
            axis.xaxis.set_major_formatter("{x:,g}")
            axis.xaxis.set_minor_formatter(lambda x, _: f"{x:,g}" * (f"{x:e}"[0] in "25"))
        by_steps.legend()
