"""European options on two assets."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxtree.analytic.inputs import checked
from jaxtree.analytic.vanilla import black_scholes
from jaxtree.core.arguments import Names, single_choice
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers
from jaxtree.markets.correlated import per_asset


@in_float64
def margrabe(
    spots: Numbers, expiry: Numbers, vols: Numbers, corr: Numbers, div_yields: Numbers = 0.0
) -> Array:
    """The right to give the second asset for the first, max(S₁ - S₂, 0).

    This is Black-Scholes in units of the second asset, with σ² = σ₁² - 2ρσ₁σ₂ + σ₂² (Margrabe).

    Args:
        spots: Today's prices, of shape (..., 2).
        expiry: Years from today.
        vols: Annual fractions, of shape (..., 2).
        corr: From -1 to 1.
        div_yields: As `vols`, and continuously compounded.

    Example:
        >>> print(jt.analytic.margrabe([100, 95], 1, [0.2, 0.3], 0.4).round(4))
        13.7768
    """
    nan_if_bad, spots, vols, corr, div_yields = _pair(spots, vols, corr, div_yields)
    vol = _ratio_vol(vols, corr)
    return nan_if_bad * black_scholes(
        "call", spots[0], spots[1], expiry, div_yields[1], vol, div_yields[0]
    )


@in_float64
def stulz(
    right: Names | Numbers,
    spots: Numbers,
    strike: Numbers,
    expiry: Numbers,
    rate: Numbers,
    vols: Numbers,
    corr: Numbers,
    div_yields: Numbers = 0.0,
    underlying: str = "max",
) -> Array:
    """A European call or put on the greater or the lesser of two assets (Stulz).

    Each asset is paid when it is both the extreme and in the money, and the strike when the
    extreme is in the money. Each of those chances is a bivariate normal. The other arguments are
    those of `black_scholes` and `margrabe`.

    Args:
        underlying: "max" or "min".

    Example:
        >>> print(jt.analytic.stulz("call", [100, 95], 100, 1, 0.05, [0.2, 0.3], 0.4).round(4))
        17.1495
    """
    side = 1 if single_choice("underlying", underlying, ("max", "min")) == "max" else -1
    bad_pair, spots, vols, corr, div_yields = _pair(spots, vols, corr, div_yields)
    nan_if_bad, sign, strike, expiry, rate = checked(
        right=right, strike=strike, expiry=expiry, rate=rate
    )
    # Floors far below rounding error stand in for the limits of no time, vol or strike.
    root, vols = jnp.sqrt(jnp.maximum(expiry, 1e-30)), [jnp.maximum(vol, 1e-15) for vol in vols]
    apart, cash = _ratio_vol(vols, corr), jnp.maximum(strike, 1e-100) * jnp.exp(-rate * expiry)
    stocks = [spot * jnp.exp(-q * expiry) for spot, q in zip(spots, div_yields, strict=True)]
    d1 = [jnp.log(s / cash) / (v * root) + v * root / 2 for s, v in zip(stocks, vols, strict=True)]
    received = sum(
        stocks[i]
        * _bivariate(
            sign * d1[i],
            side * (jnp.log(stocks[i] / stocks[j]) / (apart * root) + apart * root / 2),
            sign * side * (vols[i] - corr * vols[j]) / apart,
        )
        for i, j in ((0, 1), (1, 0))
    )
    both = _bivariate(-side * (d1[0] - vols[0] * root), -side * (d1[1] - vols[1] * root), corr)
    return (
        bad_pair * nan_if_bad * sign * (received - cash * jnp.where(sign == side, 1 - both, both))
    )


def _pair(spots: Numbers, vols: Numbers, corr: Numbers, div_yields: Numbers) -> list[Numbers]:
    given = {"spots": spots, "vols": vols, "div_yields": div_yields}
    nan_if_bad, *pairs = checked(
        **{name: per_asset(name, value, 2) for name, value in given.items()}
    )
    bad_corr, corr = checked(corr=corr)
    spots, vols, div_yields = ([pair[..., 0], pair[..., 1]] for pair in pairs)
    return [nan_if_bad.prod(-1) * bad_corr, spots, vols, corr, div_yields]


def _ratio_vol(vols: list[Array], corr: Array) -> Array:
    return jnp.sqrt(jnp.maximum(vols[0] ** 2 - 2 * corr * vols[0] * vols[1] + vols[1] ** 2, 1e-30))


def _bivariate(x: Array, y: Array, corr: Array) -> Array:
    """The bivariate normal distribution, by integrating its density over the correlation.

    The variable is the angle asin ρ (Sheppard's formula), with nodes crowded at the far end,
    where the integrand is steep for |ρ| near 1.
    """
    nodes, weights = np.polynomial.legendre.leggauss(96)
    rest = (1 - nodes) / 2
    x, y = (jnp.clip(z, -40, 40)[..., None] for z in (x, y))
    angle = jnp.arcsin(jnp.clip(corr, -1, 1))[..., None]
    sin, cos = jnp.sin(angle * (1 - rest**2)), jnp.cos(angle * (1 - rest**2))
    density = jnp.exp(-(((x - y * sin) / cos) ** 2 + y**2) / 2)
    return (ndtr(x) * ndtr(y))[..., 0] + (angle * density * rest * weights).sum(-1) / (2 * np.pi)
