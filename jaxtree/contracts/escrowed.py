"""A call or put on a share whose dividends until expiry are set aside, and carry no risk."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtree.contracts.base import Event
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer
from jaxtree.core.terms import SAME_DATE
from jaxtree.markets.market import Market


class OnEscrowedShare(Vanilla):
    """Its nodes are the risky part of the share. Exercise gets that and the `escrow` together."""

    market: Market

    @classmethod
    def of(cls, contract: Any, market: Market) -> "OnEscrowedShare":
        option = object.__new__(cls)
        vars(option).update(vars(contract), market=market)
        return option

    def _ex_dates(self) -> Array:
        times = self.market.dividends[:, 0]  # type: ignore[index]
        return jnp.where(times <= self.expiry + SAME_DATE, times, jnp.inf)

    def escrow(self, time: Array, cum: bool = False) -> Array:
        """The worth of the dividends still to come, with any of this very moment if `cum`."""
        times, cash = self._ex_dates(), self.market.dividends[:, 1]  # type: ignore[index]
        to_come = (times < jnp.inf) & (times > time + (-SAME_DATE if cum else SAME_DATE))
        worth = cash / self.market.growth(jnp.where(times < jnp.inf, times, 0))
        return jnp.where(to_come, worth, 0).sum() * self.market.growth(time)

    def intrinsic(self, nodes: Nodes) -> Offer:
        value, gain = super().intrinsic(nodes)
        escrow = self.right * self.escrow(nodes.time)
        return Offer(value + escrow, gain + escrow * nodes.move.payout)

    def events(self) -> tuple[Event, ...]:
        def exercise_before(nodes: Nodes, _: Array, held: Array) -> Array:
            paid = self.right * (nodes.spots + self.escrow(nodes.time, cum=True) - self.strike)
            return nodes.or_paid(
                held, jnp.where(self.exercisable_at(nodes.time), paid, NOT_ON_OFFER)
            )

        if self.exercise.american is None:
            return super().events()
        return (Event("dividends", self._ex_dates(), exercise_before), *super().events())

    def paying_side(self) -> Array:
        return self.right

    def strike_degree(self) -> None:  # type: ignore[override]
        return None
