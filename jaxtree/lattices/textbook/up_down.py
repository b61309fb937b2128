"""The binomial tree of a first lesson, whose moves are given rather than worked out from a vol."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtree.core.arguments import numbers
from jaxtree.core.checks import Check, enforce, positive
from jaxtree.core.nodes import TreeExtent
from jaxtree.core.terms import SAME_DATE, Numbers, on_host
from jaxtree.lattices.band import Band
from jaxtree.lattices.base import step_counts
from jaxtree.lattices.spec import TreeSpec
from jaxtree.lattices.textbook.binomial import risk_neutral
from jaxtree.lattices.textbook.scheme import Branches, Textbook
from jaxtree.markets.market import Accrual, Market


class UpDown(Textbook):
    """A binomial tree whose every step multiplies the spot by `up` or by `down`.

    The probability of going up is (G - down)/(up - down), where G is a step's growth at the rate
    less the yield. The market's vol is not used, so vega is zero. The moves do not shrink with the
    step, so the price has no limit as the steps grow.

    Args:
        steps: How many equal steps. Every date must fall on one.
        up: The factor of a move up, as in 1.2. It must be above a step's growth.
        down: The factor of a move down, which must be below that; 1/up if not given.

    Example:
        >>> put = jt.Vanilla("put", strike=52, expiry=2, exercise="american")
        >>> market = jt.Market(spot=50, rate=0.05, vol=0)
        >>> print(jt.price(put, market, jt.UpDown(2, up=1.2, down=0.8)).round(4))
        5.0896
    """

    steps: int = eqx.field(static=True)
    up: Numbers
    down: Numbers
    scheme: str = eqx.field(static=True, init=False, repr=False)

    broadcasting: ClassVar = ("taken", "up", "down")

    def __init__(self, steps: Numbers, up: Numbers, down: Numbers | None = None) -> None:
        self.steps, self.taken = step_counts(steps)
        self.scheme = "up-and-down"
        self.up = on_host(numbers("up", up))
        enforce([positive("up", self.up)])
        self.down = 1 / self.up if down is None else on_host(numbers("down", down))
        message = "up is {:g} and down is {:g}: give factors with up the greater, as in 1.2 and 0.8"
        ordered = Check(self.up > self.down, message, (self.up, self.down))
        enforce([positive("down", self.down), ordered])

    def step_deviation(self) -> float:
        # Large moves put much of a call's value far up the tree, so no node is left out.
        return self.steps**0.5 / 2

    def branches(self, spec: TreeSpec, market: Market, steps: Numbers, step: Accrual) -> Branches:
        moves = jnp.log(self.up), jnp.log(self.down)
        return jax.vmap(lambda drift: risk_neutral(*moves, drift))(step.rate - step.div_yield)

    def tree(self, spec: TreeSpec, market: Market) -> "UpDownBand":
        band = super().tree(spec, market)
        fields = {field.name: getattr(band, field.name) for field in dataclasses.fields(band)}
        step = jnp.maximum(spec.expiry, SAME_DATE) / self.count
        return UpDownBand(**fields, vol=band.spacings[0] / 2 / jnp.sqrt(step))

    def explain(self, spec: TreeSpec, market: Market) -> str | None:
        if self.lowest_probability(spec, market, self.steps) >= 0:
            return super().explain(spec, market)
        growth = float(market.growth(spec.expiry)) ** (1 / self.steps)
        return (
            f"up is {self.up:g} and down is {self.down:g}, but the forward grows by {growth:.6g} "
            "in a step, which gives a negative probability: give one on each side of that"
        )


class UpDownBand(Band):
    vol: Array  # that its moves stand for

    def extent(self, spec: TreeSpec, market: Market) -> TreeExtent:  # type: ignore[override]
        return super().extent(spec, market.at_vol(self.vol))
