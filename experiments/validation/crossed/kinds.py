"""A few kinds of trade among which every pair of features that can meet does so."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator


class Kind(NamedTuple):
    """To add a feature, add a field here, its `LEVELS`, and its terms in `trades.py`."""

    product: str
    strike: str
    exercise: str
    watching: str
    cash_dividends: bool
    proportional_dividends: bool
    rate_curves: bool
    vol: str
    day_count: str
    lag: str
    seasoned: bool
    assets: int
    way: str

    @property
    def weight(self) -> int:
        """Its share of the trades. States, three assets and whole smiles take far longer."""
        return 1 if self.product in WITH_STATES or self.assets > 2 or self.way == "smile" else 12


LEVELS = {
    "product": ("vanilla", "digital", "knock-out", "knock-in", "touch", "asian", "lookback"),
    "strike": ("fixed", "floating"),
    "exercise": ("european", "american", "bermudan"),
    "watching": ("none", "continuous", "dates", "window"),
    "cash_dividends": (False, True),
    "proportional_dividends": (False, True),
    "rate_curves": (False, True),
    "vol": ("flat", "curve", "local"),
    "day_count": ("actual/365", "business"),
    "lag": ("none", "settlement", "delivery"),
    "seasoned": (False, True),
    "assets": (1, 2, 3),
    "way": ("alone", "book", "sweep", "smile", "risk", "jit"),
}

WITH_STATES = ("asian", "lookback")
WATCHING = {
    "knock-out": ("continuous", "dates", "window"),
    "knock-in": ("continuous", "dates", "window"),
    "touch": ("continuous",),
    "lookback": ("continuous", "dates"),
}


def is_a_trade(kind: Kind) -> bool:
    """Whether the manual allows it."""
    if kind.watching not in WATCHING.get(kind.product, ("none",)):
        return False
    if kind.product not in WITH_STATES and (kind.seasoned or kind.strike == "floating"):
        return False
    if kind.product in ("digital", "touch") and kind.exercise != "european":
        return False
    pays_early = kind.exercise != "european" or kind.product in ("knock-out", "knock-in", "touch")
    carry_varies = kind.rate_curves or kind.day_count == "business"
    if kind.lag == "delivery" and pays_early and carry_varies:
        return False
    dividends = kind.cash_dividends or kind.proportional_dividends
    is_flat = kind.vol == "flat" and kind.lag == "none" and not (dividends or carry_varies)
    if kind.way == "smile":
        return (kind.product, kind.vol, kind.assets) == ("vanilla", "flat", 1)
    if kind.assets == 1:
        return True
    # Several assets have no sweeps, which would share a rollback, and no scenarios.
    return kind.product == "vanilla" and is_flat and kind.way not in ("sweep", "risk")


def has_a_judge(kind: Kind) -> bool:
    """The solver's continuous lookbacks are European."""
    return (kind.product, kind.watching) != (
        "lookback",
        "continuous",
    ) or kind.exercise == "european"


def every_kind() -> list[Kind]:
    kinds = map(Kind._make, product(*LEVELS.values()))
    return [kind for kind in kinds if is_a_trade(kind) and has_a_judge(kind)]


def covering(random: Generator) -> list[Kind]:
    """Each kind in turn is one that brings the most pairs that have not yet met."""
    kinds, most = every_kind(), max(map(len, LEVELS.values()))
    places = [
        [levels.index(x) for levels, x in zip(LEVELS.values(), kind, strict=True)] for kind in kinds
    ]
    features = np.array(places) + most * np.arange(len(LEVELS))
    first, second = np.array(list(combinations(range(len(LEVELS)), 2))).T
    pairs = features[:, first] * most * len(LEVELS) + features[:, second]
    unmet = np.zeros(pairs.max() + 1, bool)
    unmet[pairs] = True
    chosen = []
    while unmet.any():
        brought = unmet[pairs].sum(1)
        best = random.choice(np.flatnonzero(brought == brought.max()))
        chosen.append(kinds[best])
        unmet[pairs[best]] = False
    return chosen
