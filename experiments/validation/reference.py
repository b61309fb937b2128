"""What a trade is really worth, and the sizes against which errors are judged."""

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.validation import (
    finite_differences,
    model,
    one_asset,
    path_dependent,
    several_assets,
)
from experiments.validation.model import Trade

GREEKS = ("delta", "gamma", "vega", "rho", "theta")


class Reference(NamedTuple):
    values: dict[str, Any]
    doubts: dict[str, Any]  # what extrapolation added, which is usually far more than it left


def solve(trade: Trade, split: int) -> dict[str, Any]:
    """The price and Greeks, on a grid whose cells and steps are each `split` into parts."""
    if "spots" in trade:
        return several_assets.solve(trade, split)
    dated = "monitoring_times" in trade
    kinds = {
        "touch": one_asset.Touch,
        "asian": path_dependent.Asian,
        "lookback": path_dependent.Lookback if dated else path_dependent.ContinuousLookback,
    }
    return kinds.get(trade["product"], one_asset.Option)(trade, split).solve()


def reference(trade: Trade, split: int = 1) -> Reference:
    """Extrapolated from two grids."""
    coarse, fine = solve(trade, split), solve(trade, 2 * split)
    added = {name: (fine[name] - coarse[name]) / 3 for name in fine}
    return Reference(
        {name: fine[name] + added[name] for name in fine},
        {name: abs(added[name]) for name in fine},
    )


def references(trades: list[Trade], folder: Path) -> list[Reference]:
    """Kept in a folder, under a name that changes with the trades and with the solver's code."""
    solver = model, one_asset, path_dependent, several_assets, finite_differences
    text = json.dumps(trades) + "".join(map(inspect.getsource, (*solver, reference)))
    path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"
    if not path.exists():
        path.write_text(
            json.dumps([reference(trade) for trade in trades], default=np.ndarray.tolist)
        )
    return [Reference(*each) for each in json.loads(path.read_text())]


def sizes(trade: Trade, values: dict[str, Any]) -> dict[str, Any]:
    """The spot for the price. For a Greek, the more of its own size and an at-the-money call's."""
    if "spots" in trade:
        spot, vol = np.mean(trade["spots"]), np.mean(trade["vols"])
    else:
        spot, vol = trade["spot"], model.vol_at(trade, trade["expiry"], trade["spot"])
    years = trade["expiry"]
    at_the_money = {
        "delta": 0.5,
        "gamma": 0.4 / (spot * vol * years**0.5),
        "vega": 0.4 * spot * years**0.5,
        "rho": 0.5 * spot * years,
        "theta": 0.2 * spot * vol / years**0.5,
    }
    return {"price": spot} | {g: np.maximum(np.abs(values[g]), at_the_money[g]) for g in GREEKS}
