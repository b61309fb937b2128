"""Check the arguments of a closed form by their names."""

import jax.numpy as jnp
from jax import Array

from jaxtree.core.arguments import (
    check_right,
    numbers,
    right_sign,
    years,
)
from jaxtree.core.checks import Check, enforce, finite, not_negative, positive
from jaxtree.core.clock import refuse_business_days
from jaxtree.core.terms import Numbers, on_host

_READERS = {"expiry": years}


def checked(**given: Numbers) -> list[Array]:
    """A factor that is NaN for bad traced input, then the arguments. Bad known input raises."""
    refuse_business_days("a closed form")
    values = {
        name: right_sign(value) if name == "right" else _READERS.get(name, numbers)(name, value)
        for name, value in given.items()
    }
    checks = [_check(name, value) for name, value in on_host(values).items()]
    enforce(checks)
    nan_if_bad = jnp.ones(())
    for check in checks:
        nan_if_bad = nan_if_bad * jnp.where(check.holds, 1, jnp.nan)
    return [nan_if_bad, *map(jnp.asarray, values.values())]


def _check(name: str, value: Numbers) -> Check:
    if name == "right":
        return check_right(value)
    if name.startswith(("spot", "level")):
        return positive(name, value)
    if name.startswith(("vol", "strike", "expiry", "rebate", "cash")):
        return not_negative(name, value)
    if name == "corr":
        return Check(abs(value) <= 1, "corr is {:g}: give a number from -1 to 1", (value,))
    return finite(name, value)
