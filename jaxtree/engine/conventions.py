"""Restate a trade under a market's conventions as one that a lognormal tree can roll back."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.base import Contract
from jaxtree.contracts.digital import Digital
from jaxtree.contracts.escrowed import OnEscrowedShare
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import Check, InputError
from jaxtree.core.terms import SAME_DATE, with_fields
from jaxtree.markets.curves import Curve
from jaxtree.markets.market import Market

# A normal price is a lognormal one that is shifted by this many of its standard deviations.
SHIFT = 1e4


def needs_restating(market: Any) -> bool:
    return isinstance(market, Market) and (
        market.model == "normal" or market.is_escrowed() or market.delivery_lag is not None
    )


def restated(contract: Any, market: Any, today: ArrayLike) -> tuple[Contract, Any, ArrayLike]:
    """A contract and a market with none of those conventions, and the factor to the true price."""
    factor: ArrayLike = 1.0
    if not needs_restating(market):
        return contract, market, factor
    if market.delivery_lag is not None:
        contract, factor = _delivered_later(contract, market)
    if market.model == "normal":
        contract, market = _shifted(contract, market)
    if market.is_escrowed():
        on_share = OnEscrowedShare.of(contract, market)
        spot = market.spot - on_share.escrow(jnp.asarray(today), cum=True)
        contract = on_share if isinstance(contract, Vanilla) else contract
        market = with_fields(market, spot=spot, dividends=None)
    return contract, market, factor


def _delivered_later(contract: Any, market: Market) -> tuple[Any, Array]:
    """By the time of delivery the asset has grown by g, and g S - K is g (S - K/g)."""
    settled = 0.0 if market.settlement_lag is None else market.settlement_lag
    wait = market.accrual(contract.expiry, contract.expiry + market.delivery_lag - settled)
    if type(contract) not in (Vanilla, Barrier):
        return contract, jnp.exp(-wait.rate)
    amounts = [name for name in ("strike", "rebate") if hasattr(contract, name)]
    growth = jnp.exp(wait.rate - wait.div_yield)
    scaled = {name: getattr(contract, name) / growth for name in amounts}
    return with_fields(contract, **scaled), jnp.exp(-wait.div_yield)


def _shifted(option: Vanilla, market: Market) -> tuple[Vanilla, Market]:
    """With the vol matched midway to the strike, the two models differ by about SHIFT^-2."""
    spot, strike, expiry, frozen = lax.stop_gradient(
        (market.spot, option.strike, option.expiry, market)
    )
    deviation = jnp.sqrt(frozen.accrual(jnp.zeros(()), expiry).variance)
    level = jnp.maximum(SHIFT * deviation, 10 * abs(spot - strike) + 1e-9)
    shift, vol = level - (spot + strike) / 2, market.vol
    vol = with_fields(vol, values=vol.values / level) if isinstance(vol, Curve) else vol / level
    return (
        with_fields(option, strike=option.strike + shift, model="lognormal"),
        with_fields(market, spot=market.spot + shift, vol=vol, model="lognormal"),
    )


def refuse_mismatch(contract: Contract, market: Any) -> None:
    """Raise if this kind of contract has no meaning under the market's conventions."""
    name, model = type(contract).__name__, getattr(market, "model", "lognormal")
    if model == "normal" and type(contract) is not Vanilla:
        raise InputError(f"model is 'normal', which is for a Vanilla, not a {name}: leave it out")
    if isinstance(contract, Vanilla) and contract.model == "normal" and model != "normal":
        raise InputError("model is 'normal' in the contract: give it in the market too")
    if (
        isinstance(market, Market)
        and market.is_escrowed()
        and type(contract) not in (Vanilla, Digital)
    ):
        raise InputError(f"dividend_model is 'escrowed', which a {name} cannot take: use 'spot'")


def convention_checks(contract: Any, market: Any) -> Iterator[Check]:
    if not needs_restating(market):
        return
    if market.is_escrowed():
        times, cash = market.dividends[..., 0], market.dividends[..., 1]
        total = (cash * (times <= contract.expiry[..., None] + SAME_DATE)).sum(-1)
        message = "dividends come to {:g}, which escrow cannot take from a spot of {:g}: use 'spot'"
        yield Check(total < market.spot, message, (total, market.spot))
    exercise = getattr(contract, "exercise", None)
    early = exercise is not None and (exercise.american is not None or exercise.times is not None)
    early |= hasattr(contract, "touch_type") or isinstance(contract, Barrier)
    varies = market.closures is not None or Curve in (type(market.rate), type(market.div_yield))
    if market.delivery_lag is not None and early and varies:
        settled = np.float64(0) if market.settlement_lag is None else market.settlement_lag
        message = (
            "delivery_lag is {:g} and settlement_lag {:g}: if it may pay early, under a curve or "
            "business days, make them equal"
        )
        lags = market.delivery_lag, settled
        yield Check(abs(lags[0] - lags[1]) <= SAME_DATE, message, lags)
