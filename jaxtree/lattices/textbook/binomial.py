"""Textbook binomial trees.

In the formulas h is the step, G = exp((rate - div_yield) h) the growth and
ν = rate - div_yield - σ²/2 the drift of the log price. All but Leisen-Reimer follow Z. Guan,
More on Tree Models (QF607 Numerical Methods).
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import Check, InputError, enforce
from jaxtree.core.terms import Numbers
from jaxtree.lattices.base import DEFAULT_MEMORY_LIMIT, step_counts
from jaxtree.lattices.textbook.scheme import Branches, Scheme, Setting


def _branches(log_up: Array, log_down: Array, p: Array | float) -> Branches:
    return Branches(log_down, log_up - log_down, jnp.array([1 - p, p]))


def risk_neutral(log_up: Array, log_down: Array, drift: Array) -> Branches:
    """p = (G - d)/(u - d)."""
    return _branches(log_up, log_down, jnp.expm1(drift - log_down) / jnp.expm1(log_up - log_down))


def crr(setting: Setting) -> Branches:
    """Cox, Ross and Rubinstein: u = 1/d = exp(σ√h)."""
    jump = jnp.sqrt(setting.variance)
    return risk_neutral(jump, -jump, setting.drift)


def crr_exact_moments(setting: Setting) -> Branches:
    """u = 1/d with u + d = G exp(σ²h) + 1/G, which matches the variance of S exactly."""
    excess = (jnp.expm1(setting.drift + setting.variance) + jnp.expm1(-setting.drift)) / 2
    jump = jnp.log1p(excess + jnp.sqrt(excess * (excess + 2)))
    return risk_neutral(jump, -jump, setting.drift)


def jarrow_rudd(setting: Setting) -> Branches:
    """u, d = exp(νh ± σ√h), with the risk-neutral probability."""
    mean, jump = setting.drift - setting.variance / 2, jnp.sqrt(setting.variance)
    return risk_neutral(mean + jump, mean - jump, setting.drift)


def jarrow_rudd_equal(setting: Setting) -> Branches:
    """The same moves with p = 1/2: a martingale only in the limit."""
    return jarrow_rudd(setting)._replace(probabilities=jnp.array([0.5, 0.5]))


def tian(setting: Setting) -> Branches:
    """u, d = G v (v + 1 ± √(v² + 2v - 3))/2 with v = exp(σ²h), which matches three moments."""
    excess = jnp.expm1(setting.variance)
    jump = jnp.log1p((excess + jnp.sqrt(excess * (excess + 4))) / 2)
    middle = setting.drift + setting.variance
    return risk_neutral(middle + jump, middle - jump, setting.drift)


def additive(setting: Setting) -> Branches:
    """log u = -log d = √(σ²h + ν²h²), which matches two moments of the log price."""
    mean = setting.drift - setting.variance / 2
    jump = jnp.sqrt(setting.variance + mean**2)
    return _branches(jump, -jump, 0.5 + mean / (2 * jump))


def leisen_reimer(setting: Setting) -> Branches:
    """Leisen and Reimer: p = H(d2), u = G H(d1)/p and d = G (1 - H(d1))/(1 - p).

    H is Peizer and Pratt's second inversion of the normal distribution,
    1/2 ± √(1 - exp(-(z/(n + 1/3 + 0.1/(n + 1)))² (n + 1/6)))/2. It needs a strike and odd n.
    """
    if setting.moneyness is None:
        raise InputError("scheme is 'leisen_reimer', which needs a strike: choose another scheme")
    n = setting.steps
    deviation = jnp.sqrt(setting.variance * n)

    def log_inversion(z: Array) -> Array:
        scaled = z * jnp.sqrt(n + 1 / 6) / (n + 1 / 3 + 0.1 / (n + 1))
        square = jnp.maximum(scaled**2, 1e-30)
        root = scaled * jnp.sqrt(-jnp.expm1(-square) / square)
        # Far from the money 1 + root rounds to zero, but (1 + root)(1 - root) is known.
        tail = -square - jnp.log1p(-jnp.minimum(root, 0))
        return jnp.where(z < -1, tail, jnp.log1p(jnp.where(z < -1, 0, root))) - jnp.log(2)

    d2 = (setting.moneyness + setting.drift * n) / deviation - deviation / 2
    d1 = d2 + deviation
    return _branches(
        setting.drift + log_inversion(d1) - log_inversion(d2),
        setting.drift + log_inversion(-d1) - log_inversion(-d2),
        jnp.exp(log_inversion(d2)),
    )


SCHEMES: dict[str, Callable[[Setting], Branches]] = {
    scheme.__name__: scheme
    for scheme in (
        crr,
        crr_exact_moments,
        jarrow_rudd,
        jarrow_rudd_equal,
        tian,
        additive,
        leisen_reimer,
    )
}


class Binomial(Scheme):
    """A binomial tree that gives the textbook number for its steps.

    Errors oscillate and fall as 1/steps, but for a European option on "leisen_reimer", where they
    fall smoothly as 1/steps².

    Args:
        steps: How many equal steps. Every date must fall on one. An array of counts broadcasts with
            the trades.
        scheme: "crr", "crr_exact_moments", "jarrow_rudd", "jarrow_rudd_equal", "tian", "additive",
            or "leisen_reimer", which needs a strike and odd steps.
        memory_limit: The bytes that the trades being rolled back may take at one time.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> print(jt.price(put, jt.Market(100, 0.05, 0.25), jt.Binomial(1000, "crr")).round(4))
        7.9734
    """

    steps: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)

    def __init__(
        self, steps: Numbers, scheme: str = "crr", memory_limit: float = DEFAULT_MEMORY_LIMIT
    ) -> None:
        self.steps, self.taken = step_counts(steps)
        self.scheme = single_choice("scheme", scheme, tuple(SCHEMES))
        self.memory_limit = memory_limit
        if self.scheme == "leisen_reimer":
            counts = np.asarray(steps)
            message = "steps is {}, but leisen_reimer needs an odd count: use {}"
            enforce([Check(counts % 2 == 1, message, (counts, counts + 1))])

    def formula(self, setting: Setting) -> Branches:
        return SCHEMES[self.scheme](setting)

    def step_deviation(self) -> float:
        return 0.5
