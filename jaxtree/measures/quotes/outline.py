"""What is known of calls and puts with no rollback, and so how far each may be from Black's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxtree.core.terms import SAME_DATE
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import Black, floor_between, is_american, plain_option
from jaxtree.engine.vol_search import NEAR_FLOOR, TOLERANCE
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.timeline import cut, total
from jaxtree.measures.quotes.black import Carry, European

# An outline is a few formulas, so that so many trades take them side by side even on a CPU.
BATCH = 2048


class Outline(NamedTuple):
    european: European  # with any cash dividends shared between the spot and the strike
    has_dividends: np.ndarray  # 1 or 0: the European's own formula is then not exact
    least_floor: np.ndarray  # bounds on the price with no vol
    most_floor: np.ndarray
    intrinsic: np.ndarray  # zero unless it is American
    # Exercise between dividends can gain at most so much money, and only once the log of the spot
    # has moved so far.
    most_gain: np.ndarray
    distance: np.ndarray

    @property
    def floor_premium(self) -> np.ndarray:
        """What exercise adds to the price with no vol."""
        return self.least_floor - self.european.floor

    @property
    def has_own_floor(self) -> np.ndarray:
        return self.floor_premium > TOLERANCE * self.european.spot

    def is_above_floor(self, prices: np.ndarray) -> np.ndarray:
        """So far above the price with no vol that no lattice is needed to tell."""
        return prices > self.most_floor + NEAR_FLOOR * self.european.spot

    def is_exact(self, vol: np.ndarray) -> np.ndarray:
        """Whether Black's formula is, at this vol or less."""
        is_nil = self.most_gain == 0
        if not is_nil.all():
            is_nil |= self.most_premium(vol) <= TOLERANCE * self.european.spot
        return is_nil & (self.has_dividends == 0)

    def most_premium(self, vol: np.ndarray) -> np.ndarray:
        """A bound on what that adds to the price. The chance of getting there is by reflection."""
        deviation = vol * np.sqrt(self.european.years)
        return self.most_gain * np.minimum(2 * ndtr(deviation / 2 - self.distance / deviation), 1)


def measure_outline(trade: Trade, lattice: Lattice, root: Array) -> tuple[Outline, Array]:
    """For a `plain_option` that is European or American. The lattice is not used."""
    option, market, zero = plain_option(trade), trade.market, jnp.zeros(())
    assert option is not None
    years = jnp.maximum(trade.contract.expiry, 1e-12)
    black = Black.of(trade, option, years)

    def carry(rate: Array, today: Array) -> Carry:
        return Carry(*market.bumped(rate=rate).accrual(today, years)[:2])

    by_rate, by_time = (jax.jvp(carry, (zero, zero), x)[1] for x in ((1.0, 0.0), (0.0, 1.0)))
    terms = option.right, option.strike, market.spot, black.stock, black.cash, years
    european = European._make((*terms, by_rate, by_time))
    times = market.dividend_times()
    has_dividends = zero if times is None else 1.0 * (times <= years + SAME_DATE).any()
    floors = black.least, black.least
    if option.american is not None or times is not None:
        floors = floor_between(trade, option, years)
    intrinsic = jnp.maximum(option.right * (market.spot - option.strike), 0)
    gain, distance = _reach_of_exercise(trade, years)
    american = is_american(option)
    fields = european, has_dividends, *floors, american * intrinsic, american * gain, distance
    return as_one_point(Outline._make(fields))


def _reach_of_exercise(trade: Trade, years: Array) -> tuple[Array, Array]:
    """Once exercised, a put gains rate × strike - yield × spot a year, and a call the opposite.

    So there is no gain until it is in the money by the ratio of the two.
    """
    option, market = plain_option(trade), trade.market
    assert option is not None
    periods = cut(jnp.zeros(()), years, [], market.pillars())
    rate, div_yield, _ = market.accrual(periods.start, periods.end)
    is_put = option.right < 0
    earned, forgone = jnp.where(is_put, rate, div_yield), jnp.where(is_put, div_yield, rate)
    gains = jnp.maximum(earned - jnp.minimum(forgone, 0), 0)
    ratios = jnp.where(earned > 0, forgone / jnp.maximum(earned, 1e-300), 1)
    onset = jnp.where(gains > 0, jnp.maximum(ratios, 1), jnp.inf).min()
    drift = total(jnp.maximum(forgone - earned, 0))
    distance = jnp.log(onset) + option.right * jnp.log(option.strike / market.spot) - drift
    received = jnp.where(is_put, option.strike, market.spot) * jnp.exp(total(abs(earned)))
    return received * total(gains), distance
