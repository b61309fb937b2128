"""Black and Scholes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxtree.analytic.inputs import checked
from jaxtree.core.arguments import Names
from jaxtree.core.display import as_columns
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers


class BlackScholesGreeks(NamedTuple):
    """In the units of `jaxtree.greeks`."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    rho: Array
    div_rho: Array
    theta: Array
    vanna: Array
    volga: Array
    strike_delta: Array
    strike_gamma: Array

    def to_dict(self) -> dict[str, np.ndarray]:
        """A flat column for each Greek, as a DataFrame takes them."""
        return as_columns(self._asdict(), np.ndim(self.price))


@in_float64
def black_scholes(
    right: Names | Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vol: Numbers,
    div_yield: Numbers = 0.0,
) -> Array:
    """A European call (φ = 1) or put (φ = -1): φ (S e^-qT N(φ d1) - K e^-rT N(φ d2)).

    With no vol or no time this is the discounted payoff at the forward. Black, Scholes and Merton.

    Args:
        right: "call" or "put"; or +1 or -1.
        spot: Today's price.
        strike: In the same money.
        expiry: Years from today.
        rate: An annual fraction, continuously compounded.
        vol: An annual fraction.
        div_yield: As `rate`.

    Returns:
        Money, in the broadcast shape of the arguments.

    Example:
        >>> print(jt.analytic.black_scholes("call", 100, [90, 100], 1, 0.05, 0.25).round(4))
        [18.1408 12.336 ]
    """
    return black_scholes_greeks(right, spot, strike, expiry, rate, vol, div_yield).price


@in_float64
def black_scholes_greeks(
    right: Names | Numbers,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vol: Numbers,
    div_yield: Numbers = 0.0,
) -> BlackScholesGreeks:
    """`black_scholes` and its derivatives, each by its own formula. The arguments are the same.

    Returns:
        All the fields that a `Greeks` has for one asset, in the same units.

    Example:
        >>> print(jt.analytic.black_scholes_greeks("call", 100, 100, 1, 0.05, 0.25).delta.round(4))
        0.6274
    """
    nan_if_bad, sign, spot, strike, expiry, rate, vol, div_yield = checked(
        right=right,
        spot=spot,
        strike=strike,
        expiry=expiry,
        rate=rate,
        vol=vol,
        div_yield=div_yield,
    )
    carry, discount = jnp.exp(-div_yield * expiry), jnp.exp(-rate * expiry)
    stock, cash = spot * carry, strike * discount
    random = (vol > 0) & (expiry > 0) & (strike > 0)
    # Stand-ins keep the unused branch, and so its derivatives, finite.
    sigma, years, level = (jnp.where(random, x, 1) for x in (vol, expiry, strike))
    deviation = sigma * jnp.sqrt(years)
    d1 = jnp.log(stock / (level * discount)) / deviation + deviation / 2
    d2 = d1 - deviation
    certain = sign * (stock - cash) > 0
    in_stock, in_cash = (sign * jnp.where(random, ndtr(sign * d), certain) for d in (d1, d2))
    density = jnp.where(random, stock * jnp.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi), 0)
    vega = density * jnp.sqrt(years)
    greeks = BlackScholesGreeks(
        price=stock * in_stock - cash * in_cash,
        delta=carry * in_stock,
        gamma=density / (spot**2 * deviation),
        vega=vega,
        rho=expiry * cash * in_cash,
        div_rho=-expiry * stock * in_stock,
        theta=div_yield * stock * in_stock - rate * cash * in_cash - vega * sigma / (2 * years),
        vanna=-density * d2 / (spot * sigma),
        volga=vega * d1 * d2 / sigma,
        strike_delta=-discount * in_cash,
        strike_gamma=density / (level**2 * deviation),
    )
    return BlackScholesGreeks(*(greek * nan_if_bad for greek in greeks))
