"""A trade of the study as jaxtree's contract and market."""

from typing import Any

import jaxtree as jt
from experiments.validation.one_asset import Trade

PRODUCTS = {
    "vanilla": jt.Vanilla,
    "barrier": jt.Barrier,
    "digital": jt.Digital,
    "touch": jt.Touch,
    "asian": jt.Asian,
    "lookback": jt.Lookback,
    "multi_asset": jt.MultiAsset,
}
MARKET = ("spot", "rate", "vol", "div_yield", "dividends", "spots", "vols", "div_yields", "corr")


def terms(trade: Trade) -> tuple[Any, Any]:
    market = {name: trade[name] for name in MARKET if name in trade}
    own = {name: trade[name] for name in trade.keys() - {"id", "product", *MARKET}}
    if isinstance(market.get("vol"), dict):
        market["vol"] = jt.LocalVol(**market["vol"])
    kind = jt.CorrelatedMarket if "spots" in market else jt.Market
    return PRODUCTS[trade["product"]](**own), kind(**market)
