"""The price and the five Greeks of a chain's contract, from one rollback with two tangents."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtree.engine.conventions import with_conventions
from jaxtree.engine.results import Priced
from jaxtree.engine.sweeps import Traits
from jaxtree.engine.trade import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.measures.greek_errors import with_errors
from jaxtree.measures.greeks import first_order

# Beside the Greeks, the fine tree's vega less the coarse one's.
VEGA_GAP = "vega_gap"


@dataclasses.dataclass(frozen=True)
class MeasureQuoteGreeks:
    """For a `plain_option` with time value, under a flat vol."""

    traits: ClassVar = Traits(passes=6)

    def __call__(self, trade: Trade, lattice: Lattice, root: Array) -> tuple[Priced, Array]:
        is_restated = with_conventions(trade.market) is not None
        at, found = first_order(trade, lattice, root, ("vega", "rho", *["theta"] * is_restated))
        if not is_restated:
            found["theta"] = _theta(trade, jnp.stack([at.price, at.gap]), found)
        priced = with_errors(trade, at, found)
        return priced._replace(greeks=priced.greeks | {VEGA_GAP: found["vega"][1]}), at.covered


def _theta(trade: Trade, price: Array, greeks: dict[str, Array]) -> Array:
    """By the Black-Scholes equation, which holds wherever the option is not exercised."""
    market, expiry = trade.market, trade.contract.expiry
    now = jax.jvp(lambda today: market.accrual(today, expiry), (0.0,), (-1.0,))[1]
    growth = (now.rate - now.div_yield) * market.spot * greeks["delta"]
    return now.rate * price - growth - now.variance * market.spot**2 * greeks["gamma"] / 2
