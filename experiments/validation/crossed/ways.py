"""The ways in which a user may ask for the prices and Greeks of a small book."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import jaxtree as jt
from experiments.validation.crossed.history import earlier
from experiments.validation.model import Trade, is_local
from experiments.validation.reference import GREEKS, sizes
from experiments.validation.study import GREEKS_TOLERANCE, tolerance_for
from experiments.validation.terms import clock_of, market_of, own_fields, terms
from jaxtree.measures.greeks import Greeks

SWEPT, ON_A_SMILE = 9, 300

# What a trade under `jit` is given in turn, by the number of its assets, while it is in doubt.
MORE_STEPS = {1: (1600, 6400), 2: (800, 1600), 3: (256,)}


class Answer(NamedTuple):
    numbers: dict[str, Any]  # the price, and the Greeks if they were asked for
    warned: bool


# For each trade of a book: the answer when its price alone is asked for, and then with Greeks.
Way = Callable[[list[Trade], Generator], list[tuple[Answer, ...]]]


def _called(trade: Trade, point: Any = ()) -> tuple[Answer, ...]:
    """The trade is at that index of its fields."""

    def answer(call: Callable[..., dict[str, Any]]) -> Answer:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = call(*terms(trade))
        doubts = [each.message for each in caught if each.category is jt.AccuracyWarning]
        warned = any((doubt.errors + doubt.greek_errors)[point] for doubt in doubts)
        return Answer({name: np.asarray(x)[point] for name, x in found.items()}, warned)

    return answer(lambda *own: {"price": jt.price(*own)}), answer(
        lambda *own: _named(jt.greeks(*own))
    )


def _named(greeks: Greeks) -> dict[str, Any]:
    return {name: getattr(greeks, name) for name in ("price", *GREEKS)}


def alone(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    return list(map(_called, book))


def in_a_sweep(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    """Among other strikes, or other spots. A lookback's stay on its own side of the extreme."""

    def swept(trade: Trade) -> tuple[Answer, ...]:
        moves = np.sort(random.normal(size=SWEPT)) * 0.3 * trade["expiry"] ** 0.5
        moves -= moves[point := int(random.integers(SWEPT))]
        if trade["product"] == "lookback":
            moves = abs(moves) * (-1 if (trade["right"] == "call") == ("strike" in trade) else 1)
        by_strike = trade["product"] in ("vanilla", "digital", "asian") and "strike" in trade
        name = (
            "strike" if by_strike and "dividends" not in trade and _is_lognormal(trade) else "spot"
        )
        return _called(trade | {name: trade[name] * np.exp(moves)}, point)

    return list(map(swept, book))


def on_a_smile(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    """Among enough strikes to share rollbacks. The vols of half the smiles scatter."""

    def among_others(trade: Trade) -> tuple[Answer, ...]:
        deviations = np.linspace(-2.5, 2, ON_A_SMILE)
        shape = 0.15 * (np.hypot(deviations, 1) - 0.6 * deviations)
        shape += random.choice([0, 0.005]) * random.normal(size=ON_A_SMILE)
        point = int(random.integers(ON_A_SMILE))
        logs = (deviations - deviations[point]) * trade["vol"] * trade["expiry"] ** 0.5
        vols = trade["vol"] * np.exp(shape - shape[point])
        return _called(trade | {"strike": trade["strike"] * np.exp(logs), "vol": vols}, point)

    return list(map(among_others, book))


def _is_lognormal(trade: Trade) -> bool:
    return "past_fixings" not in trade and not is_local(trade["vol"])


def _of_table(
    call: Callable[..., Any], rows: list[Trade], **options: Any
) -> list[tuple[Answer, ...]]:
    """The rows share a market."""
    if "spots" in rows[0]:
        rows = [row | {"payoff": row["underlying"], "underlying": None} for row in rows]
    else:
        options |= {"market": market_of(rows[0]), **clock_of(rows[0])}
        rows = list(map(own_fields, rows))

    def answers(greeks: bool) -> list[Answer]:
        with warnings.catch_warnings(action="ignore"):
            table = call(rows, greeks=greeks, **options)
        if set(table["status"]) != {"ok"}:
            raise RuntimeError(f"a row was not priced: {table['message']}")
        names = ["price", *GREEKS * greeks]
        return [
            Answer(
                {name: np.array(table[name][row]) for name in names},
                "may be off" in (message or ""),
            )
            for row, message in enumerate(table["message"])
        ]

    return list(zip(answers(False), answers(True), strict=True))


def in_a_book(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    return _of_table(jt.price_book, book)


def in_a_scenario(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    """Each is held some days earlier, at another spot and vol, and the scenario brings it here."""

    def revalued(trade: Trade) -> tuple[Answer, ...]:
        held, scenario = earlier(trade, random)
        return _of_table(jt.risk, [held | {"quantity": 1}], by="position", **scenario._asdict())[0]

    return list(map(revalued, book))


@partial(jax.jit, static_argnames="steps")
def _traced_greeks(contract: jt.Contract, market: Any, steps: int | None) -> Greeks:
    return jt.greeks(contract, market, jt.Accurate(steps), errors=True)


def under_jit(book: list[Trade], random: Generator) -> list[tuple[Answer, ...]]:
    """Nothing can warn there. As the manual says, the estimates are read, and steps given while
    they are too large. One that is still too large counts as a warning."""

    def traced(trade: Trade) -> tuple[Answer, ...]:
        for steps in (None, *MORE_STEPS[np.size(trade.get("spots", 1))]):
            greeks = _traced_greeks(*terms(trade), steps)
            found, errors = _named(greeks), _named(greeks.errors)
            typical = sizes(trade, found)
            shares = {name: np.max(errors[name] / typical[name]) for name in found}
            in_doubt = (
                shares.pop("price") > tolerance_for(trade)
                or max(shares.values()) > GREEKS_TOLERANCE
            )
            if not in_doubt:
                break
        return (Answer(jax.tree.map(np.asarray, found), bool(in_doubt)),)

    return list(map(traced, book))


WAYS: dict[str, Way] = {
    "alone": alone,
    "book": in_a_book,
    "sweep": in_a_sweep,
    "smile": on_a_smile,
    "risk": in_a_scenario,
    "jit": under_jit,
}
