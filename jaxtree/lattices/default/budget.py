"""How many steps the default lattice's coarse tree gets, once a trade's dates are counted."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtree.lattices.base import TreeSpec
from jaxtree.lattices.timeline import is_ahead
from jaxtree.markets.market import Market

# A date that leaves a kink or a jump adds this share of the steps, to smooth it out.
STEPS_PER_DATE = 1 / 25

# Cash dividends stretch the spread of the log price by about (the share of the spot that they
# leave) to the minus this power. The band has room for this much stretch.
STRETCH_POWER, ROOM_FOR_STRETCH = 0.7, 1.15


class Budget(NamedTuple):
    """Counts of steps of the main grid. Shapes depend on all but `wanted`, which is traced."""

    per_date: int
    most: int  # if every list of dates is full
    usual: int  # if each is a quarter full
    wanted: Array  # for the dates of this trade's own life, so that padding a list moves no price

    @classmethod
    def of(cls, spec: TreeSpec, market: Market, steps: int, effort: Array | None) -> "Budget":
        sharp = [each for each in spec.dates if not each.smooth]
        per_date = math.ceil(steps * STEPS_PER_DATE) if sharp else 0
        lists = [each.times for each in spec.dates] + market.pillars()

        def with_dates(count: Callable[[Array], Any], largest: Any, share: Any = 1) -> Any:
            """The steps with those that dates add, and at least one for each date and pillar."""
            # Dividends are seldom close together, and leave a kink only where exercised for.
            added = (
                steps + count(each.times) * (math.ceil(per_date / 4) if each.moves else per_date)
                for each in sharp
            )
            return largest(reduce(largest, added, steps) * share, sum(map(count, lists)))

        share = _share_for_dividends(spec, market) * (1 if effort is None else effort)
        return cls(
            per_date,
            most=with_dates(len, max),
            usual=with_dates(lambda times: len(times) // 4, max),
            wanted=with_dates(lambda times: is_ahead(times, spec.expiry).sum(), jnp.maximum, share),
        )


def _share_for_dividends(spec: TreeSpec, market: Market) -> Array | int:
    """Fewer steps set the nodes wider, so that the band still reaches far enough."""
    if (paid := market.dividends) is None:
        return 1
    cash = jnp.where(is_ahead(paid[:, 0], spec.expiry), paid[:, 1], 0).sum()
    left = jnp.maximum(1 - cash / spec.root, 0.4)
    return lax.stop_gradient(jnp.minimum(ROOM_FOR_STRETCH**2 * left ** (2 * STRETCH_POWER), 1))
