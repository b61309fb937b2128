"""European digitals, single barriers and geometric Asians under a flat market."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxtree.analytic.inputs import checked
from jaxtree.analytic.vanilla import black_scholes, black_scholes_greeks
from jaxtree.core.arguments import (
    Names,
    check_dates,
    date_lists,
    single_choice,
)
from jaxtree.core.checks import Check, enforce
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers, is_traced, on_host


@in_float64
def digital(
    right: Names | Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vol: Numbers,
    div_yield: Numbers = 0.0,
    pays: str = "cash",
) -> Array:
    """One unit of cash, e^-rT N(φ d2), or of the asset, S e^-qT N(φ d1), if in the money.

    The other arguments are those of `black_scholes`.

    Args:
        pays: "cash" or "asset".

    Example:
        >>> print(jt.analytic.digital("call", 100, 105, 1, 0.05, 0.25).round(4))
        0.4301
    """
    greeks = black_scholes_greeks(right, spot, strike, expiry, rate, vol, div_yield)
    in_cash = single_choice("pays", pays, ("cash", "asset")) == "cash"
    return abs(greeks.strike_delta if in_cash else jnp.asarray(spot) * greeks.delta)


@in_float64
def barrier(
    right: Names | Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vol: Numbers,
    div_yield: Numbers = 0.0,
    *,
    barrier_type: str,
    level: Numbers,
    rebate: Numbers = 0.0,
) -> Array:
    """A single barrier, watched continuously, with the conventions of `Barrier`.

    By the method of images: paths that end alive are counted from the spot, less those from its
    mirror image level²/spot, weighted by (level/spot)^(2ν/σ²). This is Reiner and Rubinstein's
    formula. It needs vol and time, and for a knock-out's rebate ν² + 2rσ² ≥ 0. The other arguments
    are those of `black_scholes`.

    Args:
        barrier_type: "down-out", "up-out", "down-in" or "up-in".
        level: The barrier's price.
        rebate: Cash, paid at a knock-out's hit, or at expiry if a knock-in was never hit.

    Example:
        >>> terms = {"barrier_type": "down-out", "level": 90}
        >>> print(jt.analytic.barrier("call", 100, 100, 1, 0.05, 0.25, **terms).round(4))
        9.1112
    """
    types = "down-out", "up-out", "down-in", "up-in"
    barrier_type = single_choice("barrier_type", barrier_type, types)
    market = {"expiry": expiry, "rate": rate, "vol": vol, "div_yield": div_yield}
    nan_if_bad, sign, spot, strike, level, rebate, expiry, rate, vol, div_yield = checked(
        right=right, spot=spot, strike=strike, level=level, rebate=rebate, **market
    )
    side = 1 if barrier_type.startswith("down") else -1
    deviation, drift = vol * jnp.sqrt(expiry), rate - div_yield - vol**2 / 2
    square = jnp.where((rebate > 0) & barrier_type.endswith("out"), drift**2 + 2 * rate * vol**2, 1)
    remedy = "which this formula cannot take: use jaxtree.Barrier"
    limits = [(deviation, deviation > 0, "vol √expiry"), (square, square >= 0, "ν² + 2rσ²")]
    enforce(
        Check(on_host(holds), f"{name} is {{:g}}, {remedy}", (value,))
        for value, holds, name in limits
        if not is_traced(holds)
    )
    alive = side * jnp.log(spot / level) > 0
    gap = jnp.where(alive, jnp.log(level / spot), 0)

    def surviving(beyond: Array, mean: Array) -> Array:
        """The chance of ending past `beyond`, away from the barrier, without having hit it."""
        z = side * (jnp.log(spot / beyond) + mean * expiry) / deviation
        return ndtr(z) - jnp.exp(2 * mean * gap / vol**2 + log_ndtr(z + 2 * side * gap / deviation))

    def paid(mean: Array) -> Array:
        far = surviving(jnp.where(side * (strike - level) > 0, strike, level), mean)
        return jnp.where(sign == side, far, surviving(level, mean) - far)

    discount = jnp.exp(-rate * expiry)
    out = sign * (
        spot * jnp.exp(-div_yield * expiry) * paid(drift + vol**2) - strike * discount * paid(drift)
    )
    if barrier_type.endswith("in"):
        vanilla = black_scholes(sign, spot, strike, expiry, rate, vol, div_yield)
        untouched = rebate * discount * surviving(level, drift)
        return nan_if_bad * (vanilla + jnp.where(alive, untouched - out, 0))
    at_hit = sum(
        jnp.exp(gap * (drift + root) / vol**2 + log_ndtr(side * (gap + root * expiry) / deviation))
        for root in (jnp.sqrt(square), -jnp.sqrt(square))
    )
    return nan_if_bad * jnp.where(alive, out + rebate * at_hit, rebate)


@in_float64
def geometric_asian(
    right: Names | Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vol: Numbers,
    div_yield: Numbers = 0.0,
    *,
    fixings: Numbers,
) -> Array:
    """A fixed strike on the geometric mean of the spot, paid at expiry.

    The mean is lognormal, with log mean ν mean(t) and log variance σ² mean(min(t_i, t_j)), so this
    is Black's formula (Kemna and Vorst's result, for discrete fixings). The other arguments are
    those of `black_scholes`.

    Args:
        fixings: Years from today, along a last axis.

    Example:
        >>> terms = {"fixings": [0.5, 1]}
        >>> print(jt.analytic.geometric_asian("call", 100, 100, 1, 0.05, 0.25, **terms).round(4))
        9.3503
    """
    nan_if_bad, spot, expiry, rate, vol, div_yield = checked(
        spot=spot, expiry=expiry, rate=rate, vol=vol, div_yield=div_yield
    )
    times = date_lists("fixings", fixings)
    enforce([check_dates("fixings", *on_host((times, expiry)))])
    overlap = jnp.minimum(times[..., None], times[..., None, :]).mean((-1, -2))
    growth = (rate - div_yield - vol**2 / 2) * times.mean(-1) + vol**2 * overlap / 2
    undiscounted = black_scholes(right, spot * jnp.exp(growth), strike, overlap, 0.0, vol)
    return nan_if_bad * jnp.exp(-rate * expiry) * undiscounted
