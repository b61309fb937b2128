"""Research experiments. Each module has `run(folder, quick)`, which yields Markdown and may save
figures in the folder. All but `method` and `constants` use only the public interface, so copy one
as a starting point."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxtree as jt
from experiments.harness import table

PRINTED = json.loads((Path(__file__).parent / "printed.json").read_text())["figures"]


BINOMIAL = ("crr", "crr_exact_moments", "jarrow_rudd", "jarrow_rudd_equal", "tian", "additive")
TEXTBOOK = dict.fromkeys((*BINOMIAL, "leisen_reimer"), jt.Binomial)
TEXTBOOK |= dict.fromkeys(("boyle", "two_half_steps"), jt.Trinomial)


@contextmanager
def figure(path: Path, **labels: Any) -> Iterator[Any]:
    page = Figure(figsize=(7.5, 4.6), layout="constrained")
    axis = page.subplots()
    axis.grid(alpha=0.3)
    yield axis
    axis.set(**labels)
    axis.legend(fontsize=8)
    page.savefig(path, dpi=110)


def verdicts(prefix: str, ours: Callable[[dict[str, Any]], float | None]) -> str:
    """Each printed figure beside ours. It is an error if ours is not what it should be."""
    rows = []
    for printed in PRINTED:
        if not printed["id"].startswith(prefix) or (value := ours(printed)) is None:
            continue
        text = printed["printed_text"]
        if band := printed.get("statistical_check"):
            expected, tolerance = band["centre"], band["half_width"]
            inside = abs(float(text) - expected) <= tolerance
            verdict = (
                f"{'within' if inside else 'outside'} ±{tolerance:.3f} of the mean orientation"
            )
        elif printed["status"] == "erratum":
            expected, tolerance, verdict = printed["right_value"], printed["abs_tol"], "**wrong**"
        else:
            expected, tolerance, verdict = float(text), printed["abs_tol"], "reproduces"
        if not abs(value - expected) <= tolerance:
            raise AssertionError(f"{printed['id']} is {value}, not {expected} ± {tolerance}")
        rows.append((printed["id"].partition(".")[2], text, f"{value:.12g}", verdict))
    return table(("Figure", "Printed", "Ours", "Verdict"), rows)
