"""Ask for the trades of a kind in its own way, and judge the answers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxtree as jt
from experiments.validation.crossed.kinds import Kind, covering
from experiments.validation.crossed.trades import BOOK_SIZE, Drawer
from experiments.validation.crossed.ways import WAYS, Answer
from experiments.validation.model import Trade
from experiments.validation.reference import Reference, reference, references, sizes
from experiments.validation.study import GREEKS_TOLERANCE, limit_for

HEADER = (
    *("Trades with", "Trades", "Median price error", "Worst price error", "Worst Greek"),
    *("Silent misses", "Warnings"),
)

TITLES = {
    ("product", "vanilla"): "A call or a put",
    ("product", "digital"): "A digital",
    ("product", "knock-out"): "A knock-out",
    ("product", "knock-in"): "A knock-in",
    ("product", "touch"): "A touch",
    ("product", "asian"): "An Asian",
    ("product", "lookback"): "A lookback",
    ("assets", 2): "Two assets",
    ("assets", 3): "Three assets",
    ("strike", "floating"): "A floating strike",
    ("seasoned", True): "A past average or extreme",
    ("exercise", "american"): "American exercise",
    ("exercise", "bermudan"): "Bermudan exercise",
    ("watching", "dates"): "Monitoring dates",
    ("watching", "window"): "A barrier's window",
    ("cash_dividends", True): "Cash dividends",
    ("proportional_dividends", True): "Proportional dividends",
    ("rate_curves", True): "Rate and yield curves",
    ("vol", "curve"): "A vol curve",
    ("vol", "local"): "A local vol",
    ("day_count", "business"): "Business days",
    ("lag", "settlement"): "A settlement lag",
    ("lag", "delivery"): "A later delivery",
    ("way", "alone"): "Asked for alone",
    ("way", "book"): "In `price_book`",
    ("way", "sweep"): "In a sweep",
    ("way", "smile"): "On a smile of 300 strikes",
    ("way", "risk"): "In a scenario of `risk`",
    ("way", "jit"): "Under `jit`",
}


class Sample(NamedTuple):
    kind: Kind
    seed: tuple[int, int]
    size: int  # in books

    def books(self) -> list[list[Trade]]:
        drawer = Drawer(self.kind, np.random.default_rng(self.seed))
        return [drawer.book() for _ in range(self.size)]


class Outcome(NamedTuple):
    """Errors are the worst of the answers that came with no warning."""

    kind: Kind
    trade: Trade
    price_error: float
    greeks_error: float
    warned: bool

    @property
    def severity(self) -> float:
        """It is a miss above 1."""
        return max(
            self.price_error / limit_for(self.trade), self.greeks_error / GREEKS_TOLERANCE / 2
        )

    @property
    def missed(self) -> bool:
        return not self.severity <= 1


def samples(seed: int, trades: int) -> list[Sample]:
    """With at least so many trades in all, and a book of each kind."""
    kinds = covering(np.random.default_rng(seed))
    weights = np.array([kind.weight for kind in kinds])
    books = np.ceil(trades / BOOK_SIZE * weights / weights.sum()).astype(int)
    return [Sample(kind, (seed, k), int(books[k])) for k, kind in enumerate(kinds)]


def judged(kind: Kind, trade: Trade, answers: Sequence[Answer], right: Reference) -> Outcome:
    typical, prices, greeks = sizes(trade, right.values), [0.0], [0.0]
    for answer in (each for each in answers if not each.warned):
        for name, found in answer.numbers.items():
            error = np.max(abs(found - right.values[name]) / typical[name])
            (prices if name == "price" else greeks).append(np.nan_to_num(error, nan=np.inf))
    warned = any(each.warned for each in answers)
    return Outcome(kind, trade, float(max(prices)), float(max(greeks)), warned)


def examine(sample: Sample, folder: Path) -> list[Outcome]:
    """Where an answer is half way to a miss, the solver is asked again on grids twice as fine."""
    kind, random, outcomes = sample.kind, np.random.default_rng([*sample.seed, 1]), []
    for book in sample.books():
        asked = WAYS[kind.way](book, random)
        for trade, answers, right in zip(book, asked, references(book, folder), strict=True):
            outcome = judged(kind, trade, answers, right)
            if outcome.severity > 0.5:
                outcome = judged(kind, trade, answers, reference(trade, split=2))
            outcomes.append(outcome)
    return outcomes


def summary(title: str, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
    """A row under `HEADER`."""
    prices = [each.price_error for each in outcomes]
    return (
        title,
        f"{len(outcomes):,}",
        f"{np.median(prices):.0e}",
        f"{max(prices):.1e}",
        f"{max(each.greeks_error for each in outcomes):.1%}",
        str(sum(each.missed for each in outcomes)),
        str(sum(each.warned for each in outcomes)),
    )


def rows_by_feature(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, ...]]:
    """A trade counts in the row of each feature that it has."""
    for (name, level), title in TITLES.items():
        yield summary(title, [each for each in outcomes if getattr(each.kind, name) == level])


def set_up_a_worker() -> None:
    jax.config.update("jax_enable_x64", True)
    jt.configure(progress=False, cores=1, optimise=True)
