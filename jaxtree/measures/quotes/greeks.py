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
from jaxtree.measures.greek_errors import SHARE_OF_GAP, with_errors
from jaxtree.measures.greeks import first_order

# Beside the Greeks: the slope of the price in the vol, and an estimate of its error.
SLOPE = "slope"

# Of the gap between the two trees' vegas, about what the slope is still off by.
LEFT_OF_GAP = 0.04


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
        # The price's nodes move with the vol but vega's do not, which leaves an error of 1/steps.
        vega, gap = jnp.unstack(found["vega"])
        greeks = priced.greeks | {SLOPE: vega + (SHARE_OF_GAP - at.share) * gap}
        errors = priced.greek_errors | {SLOPE: LEFT_OF_GAP * abs(gap)}
        return priced._replace(greeks=greeks, greek_errors=errors), at.covered


def _theta(trade: Trade, price: Array, greeks: dict[str, Array]) -> Array:
    """By the Black-Scholes equation, which holds wherever the option is not exercised."""
    market, expiry = trade.market, trade.contract.expiry
    now = jax.jvp(lambda today: market.accrual(today, expiry), (0.0,), (-1.0,))[1]
    growth = (now.rate - now.div_yield) * market.spot * greeks["delta"]
    return now.rate * price - growth - now.variance * market.spot**2 * greeks["gamma"] / 2
