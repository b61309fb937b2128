"""What can be said of a call or put without a lattice, to start a search for its vol."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.contracts.base import CallOrPut
from jaxtree.core.terms import SAME_DATE, Numbers
from jaxtree.engine.trade import Trade
from jaxtree.lattices.default.smoothing import normal_density, normal_step


def with_vol(trade: Trade, vol: Numbers) -> Trade:
    return trade._replace(market=trade.market.at_vol(vol))


def plain_option(trade: Trade) -> CallOrPut | None:
    """The contract's terms, if it is a call or put and nothing more."""
    return trade.contract.call_or_put() if trade.hints().plain_option else None


def is_american(option: CallOrPut) -> Numbers:
    return option.american is not None and option.american > 0


def floor_between(trade: Trade, option: CallOrPut, years: Array) -> tuple[Array, Array]:
    """Bounds on the price with no vol: the best of exercising on a few dates, and a little more."""
    market, parts = with_vol(trade, jnp.zeros(())).market, 8
    dates, spot = market.pillars(), market.spot
    if (dividends := market.dividend_schedule()) is not None:
        dates += [dividends.times, dividends.times - 2 * SAME_DATE]
        spot = dividends.today(spot)
    times = jnp.clip(jnp.concatenate([years * np.linspace(1, 0, parts + 1), *dates]), 0, years)
    life, left = market.accrual(jnp.zeros(()), times), market.left_by_dividends(spot, times)
    stock, cash = spot * jnp.exp(-life.div_yield), option.strike * jnp.exp(-life.rate)
    paid = jnp.maximum(option.right * (stock * left - cash), 0)
    best = jnp.maximum(paid.max(), option.right * (market.spot - option.strike))
    # Between two dates it can rise above both by an eighth of its second difference.
    rate, div_yield = (abs(jnp.diff(x[: parts + 1])).max() for x in (life.rate, life.div_yield))
    slack = (cash.max() * rate**2 + stock.max() * div_yield**2) / 2
    if dividends is not None:  # `left` is only rough for great dividends, or two kinds of them
        slack += jnp.where(left[0] > 0.06, dividends.cash.max() * dividends.fraction.max(), jnp.inf)
    early = is_american(option) | (option.exercise_times is not None)
    return jnp.where(is_american(option), best, paid[0]), jnp.where(early, best, paid[0]) + slack


class Black(NamedTuple):
    """The option as a European on a lognormal forward, for a first guess at its vol and vega."""

    stock: Array  # the present value of the forward
    cash: Array  # and of the strike
    least: Array  # its price with no vol
    years: Array
    is_exact: Array  # whether the option has neither a dividend nor any gain from exercise

    @classmethod
    def of(cls, trade: Trade, option: CallOrPut, years: Array) -> "Black":
        """Each cash dividend is shared between spot and strike by its date (Bos and Vandermark)."""
        market = with_vol(trade, jnp.zeros(())).market
        life = market.accrual(jnp.zeros(()), years)
        stock, cash = market.spot * jnp.exp(-life.div_yield), option.strike * jnp.exp(-life.rate)
        earned = jnp.where(option.right < 0, life.rate, life.div_yield)
        is_exact = ~(is_american(option) & (earned > 0)) & (option.exercise_times is None)
        is_exact &= jnp.minimum(life.rate, life.div_yield) >= 0
        if (dividends := market.dividend_schedule()) is not None:
            paid, times = dividends.times <= years + SAME_DATE, jnp.minimum(dividends.times, years)
            until = market.accrual(jnp.zeros(()), times)
            worth = paid * dividends.cash * jnp.exp(until.div_yield - life.div_yield - until.rate)
            late = (worth * times).sum() / years
            stock *= jnp.where(paid, 1 - dividends.fraction, 1).prod()
            stock, cash = jnp.maximum(stock - worth.sum() + late, 0.05 * stock), cash + late
            is_exact &= ~paid.any()
        least = jnp.maximum(option.right * (stock - cash), 0)
        return cls(stock, cash, least, years, is_exact)

    @property
    def less(self) -> Array:
        return jnp.minimum(self.stock, self.cash)

    @property
    def more(self) -> Array:
        return jnp.maximum(self.stock, self.cash)

    def vol(self, price: Array) -> Array:
        gap = jnp.log(self.less / self.more)

        def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            log_deviation, stride = carry
            deviation = jnp.exp(log_deviation)
            d1 = gap / deviation + deviation / 2
            time_value = self.less * normal_step(d1) - self.more * normal_step(d1 - deviation)
            return log_deviation + jnp.where(
                time_value > price - self.least, -stride, stride
            ), stride / 2

        found = lax.fori_loop(0, 26, halve, (jnp.array(-4.0), jnp.array(3.0)))[0]
        return jnp.exp(found) / jnp.sqrt(self.years)

    def vega(self, vol: Array) -> Array:
        deviation = vol * jnp.sqrt(self.years)
        d1 = jnp.log(self.less / self.more) / deviation + deviation / 2
        return self.less * normal_density(d1) * jnp.sqrt(self.years)

    def bend(self, vol: Array) -> Array:
        """Volga over vega."""
        deviation = vol * jnp.sqrt(self.years)
        return ((jnp.log(self.less / self.more) / deviation) ** 2 - deviation**2 / 4) / vol
