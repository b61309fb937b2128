"""The strikes that FX deltas stand for. The conventions are those of Reiswich and Wystup (2010)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import Check, InputError, enforce, for_all
from jaxtree.core.terms import on_host
from jaxtree.markets.market import Market

DELTA_TYPES = ("spot", "forward", "spot-premium-adjusted", "forward-premium-adjusted")


def log_moneyness_of_deltas(
    market: Market, time: float, deltas: Sequence[Any], vols: Array, delta_type: str
) -> Array:
    """log(strike / forward) for each delta of one expiry."""
    kind = single_choice("delta_type", delta_type, DELTA_TYPES)
    names = np.array([x.lower() if isinstance(x, str) else "" for x in deltas])
    sizes = np.array([0.25 if isinstance(x, str) else x for x in deltas], float)
    if (
        len(sizes) != len(vols)
        or set(names) - {"", "atm", "forward"}
        or not (abs(abs(sizes) - 0.5) < 0.5).all()
    ):
        raise InputError(
            f"deltas is {list(deltas)}: give one for each vol, such as -0.25 for a put, 0.25 for "
            "a call, 'atm' or 'forward'"
        )
    foreign = market.accrual(jnp.zeros(()), jnp.asarray(time)).div_yield
    deviations, adjusted = vols * time**0.5, kind.endswith("adjusted")
    logs = _solve(sizes * jnp.exp(foreign * kind.startswith("spot")), deviations, adjusted)
    logs = jnp.where(names == "atm", deviations**2 / (-2 if adjusted else 2), logs)
    logs = jnp.where(names == "forward", 0, logs)
    message = "deltas has {:g}, which no strike has at this vol: give a smaller one"
    enforce([for_all(Check(abs(on_host(logs)) < np.inf, message, (sizes,)))])
    return logs


@partial(jax.jit, static_argnums=2)
def _solve(deltas: Array, deviations: Array, adjusted: bool) -> Array:
    """A forward delta is ±N(±d1), or ±e^k N(±d2) if it is adjusted for the premium."""
    side = jnp.sign(deltas)
    plain = deviations * (deviations / 2 - side * ndtri(abs(deltas)))
    if not adjusted:
        return plain

    def miss(k: Array) -> Array:
        return k + log_ndtr(side * (-k / deviations - deviations / 2)) - jnp.log(abs(deltas))

    def newton(k: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(miss, (k,), (jnp.ones_like(k),))
        return k - value / slope, None

    # The miss is concave, so from above this finds the higher of a call's two strikes.
    k = lax.scan(newton, plain, length=16)[0]
    return jnp.where(abs(miss(k)) < 1e-9, k, jnp.nan)
