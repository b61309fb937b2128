"""Restate a trade under a market's conventions as one that a lognormal tree can roll back.

What each convention does to a contract's terms is the contract's own business.
"""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.base import Contract
from jaxtree.contracts.declared import (
    declared_exposure,
    features_of,
    may_exercise,
    may_pay_early,
    overrides,
    require,
)
from jaxtree.contracts.escrowed import escrow
from jaxtree.core.checks import Check, InputError
from jaxtree.core.clock import DAYS_IN_YEAR
from jaxtree.core.features import Feature
from jaxtree.core.terms import SAME_DATE, is_traced, with_fields
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.curves import Curve
from jaxtree.markets.exposure import VolWithin
from jaxtree.markets.market import Market

# A normal price is a lognormal one that is shifted by this many of its standard deviations.
SHIFT = 1e4

# With holidays in midweek, no exchange closes more often than once in so many trading days.
DAYS_PER_CLOSURE = 3.5

# If the expiry is traced, closures have dates for so many years, and then their carry is spread.
TRACED_YEARS = 1.75


def room_for_closures(contract: Contract, market: AnyMarket) -> int:
    """How many of an exchange's closures may need dates of their own, as a power of two."""
    if getattr(market, "closures", None) is None:
        return 0
    assert isinstance(market, Market)
    if may_exercise(contract) is False and not (overrides(contract, "walls") or market.is_local()):
        return 0  # so that all its expiries share a program
    years = TRACED_YEARS if is_traced(contract.expiry) else np.max(contract.expiry, initial=0)
    count = math.ceil(years * DAYS_IN_YEAR["business"] / DAYS_PER_CLOSURE) + 2
    return 1 << max(count - 1, 7).bit_length()


def on_both_clocks(contract: Contract, market: AnyMarket, room: int) -> AnyMarket:
    """The market with a date for each closure, if the contract needs that.

    A weekend brings two days' carry at once, and no variance. That matters to exercise, walls
    and a local vol, which see the spot between dates. Otherwise it is exact to spread the carry.
    """
    if not room:
        return market
    assert isinstance(market, Market)
    if not (market.is_local() or features_of(contract) & {Feature.OFFER, Feature.WALLS}):
        return market
    return market.with_closures_listed(room, contract.expiry)


def while_exposed(contract: Contract, market: AnyMarket, scale_free: bool) -> AnyMarket:
    """The market with no variance where the contract's `exposure` says that it cannot matter."""
    if (exposure := declared_exposure(contract)) is None or not isinstance(market, Market):
        return market
    if market.dynamics is market.vol:  # a model's own states and paths must run on
        return market
    if not scale_free:
        exposure = exposure._replace(start=jnp.asarray(-jnp.inf))
    return with_fields(market, vol=VolWithin(market.vol, exposure))


def with_conventions(market: AnyMarket) -> Market | None:
    """The market, if it has any convention that needs a trade to be restated."""
    if Market not in type(market).__mro__:  # `isinstance` is slow for abstract classes
        return None
    own: Market = market  # type: ignore[assignment]
    plain = own.model != "normal" and not own.is_escrowed() and own.delivery_lag is None
    return None if plain else own


def restated(
    contract: Contract, market: AnyMarket, today: ArrayLike
) -> tuple[Contract, AnyMarket, ArrayLike]:
    """A contract and a market with none of those conventions, and the factor to the true price."""
    factor: ArrayLike = 1.0
    if (own := with_conventions(market)) is None:
        return contract, market, factor
    if own.delivery_lag is not None:
        settled = 0.0 if own.settlement_lag is None else own.settlement_lag
        wait = own.accrual(contract.expiry, contract.expiry + own.delivery_lag - settled)
        contract, factor = contract.delivered_later(wait)
    if own.model == "normal":
        contract, own = _shifted(contract, own)
    if own.is_escrowed():
        spot = own.spot - escrow(own, contract.expiry, jnp.asarray(today), cum=True)
        contract, own = contract.escrowed(own), with_fields(own, spot=spot, dividends=None)
    return contract, own, factor


def _shifted(contract: Contract, market: Market) -> tuple[Contract, Market]:
    """With the vol matched midway to the anchor, the two models differ by about SHIFT^-2."""
    spot, anchor, expiry, frozen = lax.stop_gradient(
        (market.spot, contract.anchor(), contract.expiry, market)
    )
    strike: Array = spot if anchor is None else anchor
    level = jnp.maximum(SHIFT * frozen.deviation(spot, expiry), 10 * abs(spot - strike) + 1e-9)
    shift, vol = level - (spot + strike) / 2, market.vol
    vol = with_fields(vol, values=vol.values / level) if isinstance(vol, Curve) else vol / level
    lognormal = with_fields(market, spot=market.spot + shift, vol=vol, model="lognormal")
    return contract.shifted(shift), lognormal


def refuse_mismatch(contract: Contract, market: AnyMarket) -> None:
    """Raise if this kind of contract has no meaning under the market's conventions."""
    own = with_conventions(market)
    if (model := contract.price_model()) and (own is None or own.model != model):
        raise InputError(f"model is '{model}' in the contract: give it in the market too")
    if own is None:
        return
    if own.model == "normal":
        require(contract, "shifted", "model is 'normal'", "use a Vanilla, or leave it out")
    if own.is_escrowed():
        require(contract, "escrowed", "dividend_model is 'escrowed'", "use 'spot'")
    if own.delivery_lag is not None and overrides(contract, "delivered_later"):
        require(contract, "delivered_later", "delivery_lag is given", "leave it out")


def convention_checks(contract: Contract, market: AnyMarket) -> Iterator[Check]:
    if (own := with_conventions(market)) is None:
        return
    if own.is_escrowed():
        times, cash = own.dividends[..., 0], own.dividends[..., 1]  # type: ignore[index]
        total = (cash * (times <= contract.expiry[..., None] + SAME_DATE)).sum(-1)
        message = "dividends come to {:g}, which escrow cannot take from a spot of {:g}: use 'spot'"
        yield Check(total < own.spot, message, (total, own.spot))
    varies = own.closures is not None or Curve in (type(own.rate), type(own.div_yield))
    if own.delivery_lag is not None and varies and may_pay_early(contract):
        settled = np.float64(0) if own.settlement_lag is None else own.settlement_lag
        message = (
            "delivery_lag is {:g} and settlement_lag {:g}: if it may pay early, under a curve or "
            "business days, make them equal"
        )
        lags = own.delivery_lag, settled
        yield Check(abs(lags[0] - lags[1]) <= SAME_DATE, message, lags)
