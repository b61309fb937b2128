"""A trade of the study as jaxtree's contract and market."""

from contextlib import nullcontext
from typing import Any

import jaxtree as jt
from experiments.validation.model import Trade, is_local

PRODUCTS = {
    "vanilla": jt.Vanilla,
    "barrier": jt.Barrier,
    "digital": jt.Digital,
    "touch": jt.Touch,
    "asian": jt.Asian,
    "lookback": jt.Lookback,
    "multi_asset": jt.MultiAsset,
}
MARKET = (
    *("spot", "rate", "vol", "div_yield", "dividends", "proportional_dividends"),
    *("settlement_lag", "delivery_lag", "spots", "vols", "div_yields", "corr"),
)
CLOCK = ("as_of", "day_count")


def clock_of(trade: Trade) -> dict[str, str]:
    return {name: trade[name] for name in CLOCK if name in trade}


def own_fields(trade: Trade) -> dict[str, Any]:
    """Those of the contract, and its `product`."""
    return {name: x for name, x in trade.items() if name not in ("id", *MARKET, *CLOCK)}


def market_of(trade: Trade) -> Any:
    def level(given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return jt.LocalVol(**given) if is_local(given) else jt.Curve(**given)

    kind = jt.CorrelatedMarket if "spots" in trade else jt.Market
    with jt.Clock(**clock_of(trade)) if "as_of" in trade else nullcontext():
        return kind(**{name: level(trade[name]) for name in MARKET if name in trade})


def terms(trade: Trade) -> tuple[Any, Any]:
    own = own_fields(trade)
    return PRODUCTS[own.pop("product")](**own), market_of(trade)
