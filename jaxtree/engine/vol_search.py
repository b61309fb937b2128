"""Search for the flat vol at which one call or put has a given price."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.terms import SAME_DATE, Numbers
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.valuation import Trade, valuation
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.smoothing import normal_density, normal_step

STATUSES = (
    "ok",
    "below_intrinsic",
    "above_upper_bound",
    "no_time_value",
    "expired",
    "no_quote",
    "unresolved",
)
OK, BELOW_INTRINSIC, ABOVE_UPPER_BOUND, NO_TIME_VALUE, EXPIRED, NO_QUOTE, UNRESOLVED = range(7)

# The vol found returns the quote to four times this share of the spot.
TOLERANCE = 1e-9
# At this vol × √expiry an option is within 1e-4 of its upper bound.
MOST_DEVIATION = 8.0
MOST_ITERATIONS = 60

# By about this share, the default lattice's vega wavers as nodes cross the exercise boundary, and
# by ten times as much beside it.
VEGA_NOISE = 0.004


class Quote(NamedTuple):
    """A price to find the vol of, and any other of the same option whose vol is known."""

    price: Numbers
    known_price: Numbers = 0.0
    known_vol: Numbers = 0.0  # zero if there is none
    known_vega: Numbers = 0.0


class _Search(NamedTuple):
    tries: Array
    trial: Array  # the next vol to price, or the answer; zero asks for the price with no vol
    low: Array
    high: Array
    vol: Array  # the last vol priced, or zero
    miss: Array  # by how much its price exceeded the quote
    vega: Array
    floor: Array  # the price with no vol if that was needed, and otherwise less than the quote
    error: Array  # the lattice's estimate, for the last price
    found: Array


def with_vol(trade: Trade, vol: Numbers) -> Trade:
    return eqx.tree_at(lambda each: each.market.vol, trade, vol)


def measure_implied(trade: Trade, lattice: Lattice, root: Array) -> tuple[dict[str, Array], Array]:
    """Secant steps on the log of the time value, within a shrinking bracket.

    They start from Black's vol, or from a known quote's. The last step is not priced if it is so
    short that even a poor slope would do, so that a vol takes two or three prices.
    """
    quote, known_price, known_vol, known_vega = trade.quote
    option: Any = trade.contract
    spot, zero = trade.market.spot, jnp.zeros(())
    tolerance, years = TOLERANCE * spot, jnp.maximum(option.expiry, 1e-12)
    most = MOST_DEVIATION / jnp.sqrt(years)
    black = _Black.of(trade, years)
    # Black's change of vol from a known quote, scaled to agree with the vega known there.
    guess, theirs = jax.vmap(black.vol)(jnp.stack([quote, known_price]))
    moved = known_vol + (guess - theirs) * black.vega(theirs) / known_vega
    start = jnp.where((moved > known_vol / 2) & (moved < 2 * known_vol), moved, guess)
    intrinsic = jnp.where(option.exercisable(), option.right * (spot - option.strike), 0)
    may_be_floor = quote <= _bound_on_floor(trade, years) + 1e-5 * spot

    def unfinished(search: _Search) -> Array:
        hopeless = ~(quote > search.floor + tolerance) & (search.tries > 0)
        narrow = search.high - search.low < 1e-13 * search.high
        alive = (option.expiry > 0) & (quote > 0) & (quote >= intrinsic - tolerance)
        return alive & ~(hopeless | narrow | search.found) & (search.tries < MOST_ITERATIONS)

    def step(search: _Search) -> _Search:
        vol = search.trial
        value = valuation(with_vol(trade, vol), lattice, root, zero)
        price, miss, flat = value.price[0], value.price[0] - quote, vol == 0
        floor = jnp.where(flat, price, search.floor)
        # A textbook tree has no price when the vol is too low for its drift.
        low, high = jnp.where(miss > 0, search.low, vol), jnp.where(miss > 0, vol, search.high)
        here, before = (jnp.log1p(x / (quote - floor)) for x in (miss, search.miss))
        secant = (search.vol > 0) & (search.miss != miss)
        slope = jnp.where(
            secant, (here - before) / (vol - search.vol), black.vega(vol) / (price - floor)
        )
        trial = jnp.where(flat, start, vol - here / slope)
        # Every fourth late step bisects, in case the secant is only creeping.
        trusted = (trial > low) & (trial < high) & ((search.tries < 8) | (search.tries % 4 > 0))
        fallback = jnp.where(high < most, (low + high) / 2, jnp.minimum(2 * low + 0.05, most))

        # How wrong the slope may be: the last one's error, and the curvature since the last price.
        bend = 0.3 * abs(before) + abs(1 - search.vol / vol) * vol**2 * years / 2
        noise = jnp.where(value.noisy_greeks[0] > 0, 10 * VEGA_NOISE, VEGA_NOISE)
        of_secant = noise + abs(miss / search.miss) + bend
        slope_error = jnp.where(secant, of_secant, jnp.where(black.is_exact, 0.02, 1))
        exact = ~flat & (abs(miss) <= tolerance)
        near = lattice.extrapolates & ~flat & trusted & (abs(miss) * slope_error <= 2 * tolerance)
        trial = jnp.where(exact, vol, jnp.where(trusted, trial, fallback))
        vol, miss = jnp.where(flat, search.vol, vol), jnp.where(flat, search.miss, miss)
        vega, error = slope * (quote - floor), value.error[0]
        return _Search(
            search.tries + 1, trial, low, high, vol, miss, vega, floor, error, exact | near
        )

    floor = jnp.where(may_be_floor, intrinsic, jnp.minimum(black.least, quote - 1e-5 * spot))
    same = (known_vol > 0) & (known_price == quote)
    end = lax.while_loop(
        unfinished,
        step,
        _Search(
            tries=jnp.array(0),
            trial=jnp.where(same, known_vol, jnp.where(may_be_floor, 0, start)),
            low=zero,
            high=most,
            vol=known_vol,
            miss=jnp.where(known_vol > 0, known_price - quote, jnp.inf),
            vega=known_vega,
            floor=floor,
            error=zero,
            found=same,
        ),
    )
    code = UNRESOLVED
    for holds, status in (  # the last that holds wins
        ((end.low >= most) & (end.miss < 0), ABOVE_UPPER_BOUND),
        (end.found | (abs(end.miss) <= 4 * tolerance), OK),
        (quote <= end.floor + tolerance, NO_TIME_VALUE),
        (quote < end.floor - tolerance, BELOW_INTRINSIC),
        (quote == 0, NO_QUOTE),
        (option.expiry == 0, EXPIRED),
    ):
        code = jnp.where(holds, status, code)  # type: ignore[assignment]
    results = {
        "vol": jnp.where(code == OK, jnp.where(end.found, end.trial, end.vol), jnp.nan),
        "vega": end.vega,
        "code": jnp.asarray(code, float),
        "relative_error": jnp.where(code == OK, end.error / jnp.maximum(spot, quote), 0),
    }
    return as_one_point(results)


def _bound_on_floor(trade: Trade, years: Array) -> Array:
    """With no vol, the option is worth no more than this. Above it that price is not needed."""
    option: Any = trade.contract
    market = with_vol(trade, jnp.zeros(())).market
    # Rates are constant between pillars, so their integrals are extreme on one or at an end.
    times = jnp.concatenate([jnp.stack([0 * years, years]), *market.pillars()])
    early = option.exercisable() | (option.exercise.times is not None)
    life = market.accrual(jnp.zeros(()), jnp.where(early, jnp.minimum(times, years), years))
    cash, stock = option.strike * jnp.exp(-life.rate), market.spot * jnp.exp(-life.div_yield)
    least_stock = stock.min()
    if (dividends := market.dividend_schedule()) is not None:
        paid = dividends.times <= years + SAME_DATE
        # A dividend is worth at most its cash, grown by any negative rate or yield.
        growth = jnp.exp(jnp.maximum(-life.rate.min(), 0) + jnp.maximum(-life.div_yield.min(), 0))
        least_stock *= 1 - jnp.where(paid, dividends.fraction, 0).sum()
        least_stock -= growth * jnp.where(paid, dividends.cash, 0).sum()
    return jnp.maximum(
        jnp.where(option.right > 0, stock.max() - cash.min(), cash.max() - least_stock), 0
    )


class _Black(NamedTuple):
    """The option as a European on a lognormal forward, for a first guess at its vol and vega."""

    less: Array  # of the present values of the forward and the strike
    more: Array
    least: Array  # its price with no vol
    years: Array
    is_exact: Array  # whether the option has neither a dividend nor any gain from exercise

    @classmethod
    def of(cls, trade: Trade, years: Array) -> "_Black":
        """Each cash dividend is shared between spot and strike by its date (Bos and Vandermark)."""
        option: Any = trade.contract
        market = with_vol(trade, jnp.zeros(())).market
        life = market.accrual(jnp.zeros(()), years)
        stock, cash = market.spot * jnp.exp(-life.div_yield), option.strike * jnp.exp(-life.rate)
        earned = jnp.where(option.right < 0, life.rate, life.div_yield)
        is_exact = ~(option.exercisable() & (earned > 0)) & (option.exercise.times is None)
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
        return cls(jnp.minimum(stock, cash), jnp.maximum(stock, cash), least, years, is_exact)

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
