"""Random paths of the spot, under the same market as the lattices."""

from functools import partial
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.arguments import date_lists
from jaxtree.core.checks import Check, InputError, enforce, for_all
from jaxtree.core.features import Feature, Needs
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import SAME_DATE, Numbers, batch_shape, on_host
from jaxtree.lattices.base import step_count
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.market import Market

HONOURED = {
    *(Feature.ONE_ASSET, Feature.SEVERAL_ASSETS, Feature.CURVES, Feature.BUSINESS_DAYS),
    *(Feature.DIVIDENDS, Feature.LOCAL_VOL),
}

# Of paths times dates: 4 GB.
MOST_SPOTS = 500_000_000


class Stop(NamedTuple):
    """A time at which the paths are brought up to date, with any dividend that is then paid."""

    time: Array
    cash: Array
    fraction: Array
    column: Array  # of the result, or one past its last if the spots are not wanted


@in_float64
def simulate(
    market: Market | CorrelatedMarket,
    times: Numbers,
    paths: int,
    *,
    seed: int | Array = 0,
    antithetic: bool = False,
    steps: int = 500,
) -> Array:
    """Random paths of the spot under the pricing measure, for hedging studies or a second opinion.

    Curves, dividends and business days are as on a lattice. With a flat vol or a curve of vols the
    paths are exact, however far apart the times are. A local vol takes Euler steps in the log
    price, whose bias falls as 1/steps. For a real-world drift, give the market that `rate`.

    Args:
        market: One market. An escrow is refused, since it belongs to one expiry.
        times: Years from today. On the date of a dividend, the spot is that after it.
        paths: How many.
        seed: A whole number, or a JAX key. The same one gives the same draws in another market that
            has the same dates, so that differences have little noise.
        antithetic: Whether the second half of the paths mirrors the draws of the first.
        steps: Under a local vol, how many to take until the last time, besides those for dates.

    Returns:
        Spots, of shape (paths, times), or (paths, times, assets) for a `CorrelatedMarket`. They can
        be differentiated in the market.

    Example:
        >>> market = jt.Market(spot=100, rate=0.05, vol=0.25, dividends=[[0.5, 2]])
        >>> spots = jt.simulate(market, [0.25, 1], paths=200_000, antithetic=True)
        >>> print(spots.shape, spots.mean(0).round(0))
        (200000, 2) [101. 103.]
    """
    if not isinstance(market, Market | CorrelatedMarket) or batch_shape(market):
        raise InputError(f"market is {market!r}: give one Market or CorrelatedMarket")
    Needs(market.features(), "").refuse_unless(HONOURED, "simulate")
    if isinstance(market, Market) and market.is_escrowed():
        raise InputError("dividend_model is 'escrowed', which simulate cannot take: use 'spot'")
    times = on_host(date_lists("times", times))
    if times.ndim != 1 or not len(times):
        raise InputError(f"times has shape {times.shape}: give one list of years")
    message = "times has {:g}: give finite years from today on"
    enforce([for_all(Check((times >= 0) & (times < np.inf), message, (times,)))])
    most = MOST_SPOTS // len(times)
    if not isinstance(paths, Integral) or not 1 <= paths <= most or (antithetic and paths % 2):
        raise InputError(
            f"paths is {paths!r}: give a whole number from 1 to {most:,}, and an even one if they "
            "are antithetic"
        )
    key = jax.random.key(seed) if isinstance(seed, Integral) else seed
    return _simulated(market, times, key, int(paths), antithetic, step_count(steps))


@partial(jax.jit, static_argnames=("paths", "antithetic", "steps"))
def _simulated(
    market: Market | CorrelatedMarket,
    times: Array,
    key: Array,
    paths: int,
    antithetic: bool,
    steps: int,
) -> Array:
    market, times = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (market, times))
    today, stops = market.points()[..., 0], _stops(market, times, steps)

    def advance(
        carry: tuple[Array, Array], row: tuple[Array, Stop, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (spots, found), (start, stop, key) = carry, row
        draws = jax.random.normal(key, (paths // (1 + antithetic), *today.shape), float)
        draws = jnp.concatenate([draws, -draws]) if antithetic else draws
        spots = _moved(market, spots, start, stop.time, draws)
        left = jnp.maximum(spots * (1 - stop.fraction) - stop.cash, 0)
        spots = jnp.where((stop.cash > 0) | (stop.fraction > 0), left, spots)
        return (spots, lax.dynamic_update_index_in_dim(found, spots, stop.column, 0)), None

    spots = jnp.broadcast_to(today, (paths, *today.shape))
    blank = jnp.zeros((len(times) + 1, *spots.shape))
    rows = jnp.pad(stops.time[:-1], (1, 0)), stops, jax.random.split(key, len(stops.time))
    (_, found), _ = lax.scan(advance, (spots, blank), rows)
    is_valid = jnp.stack([check.holds for check in market.checks()]).all()
    return found[:-1].swapaxes(0, 1) * jnp.where(is_valid, 1, jnp.nan)


def _stops(market: Market | CorrelatedMarket, times: Array, steps: int) -> Stop:
    """In the order of time, with a dividend before any other stop on its date."""
    horizon, unwanted = times.max(), len(times)

    def plain(at: Array, columns: Array | int) -> Stop:
        nothing = jnp.zeros(len(at))
        return Stop(jnp.clip(at, 0, horizon), nothing, nothing, jnp.broadcast_to(columns, len(at)))

    lists = [plain(times, jnp.arange(len(times)))]
    if (dividends := market.dividend_schedule()) is not None:
        is_due = dividends.times <= horizon + SAME_DATE
        amounts = {"cash": is_due * dividends.cash, "fraction": is_due * dividends.fraction}
        lists.insert(0, plain(dividends.times, unwanted)._replace(**amounts))
    if isinstance(market, Market) and market.is_local():
        between = horizon * np.arange(1, steps) / steps, *market.pillars()
        lists += [plain(each, unwanted) for each in between]
    stops = jax.tree.map(lambda *each: jnp.concatenate(each), *lists)
    order = jnp.argsort(jnp.round(stops.time / SAME_DATE), stable=True)
    return jax.tree.map(lambda each: each[order], stops)


def _moved(
    market: Market | CorrelatedMarket, spots: Array, start: Array, end: Array, draws: Array
) -> Array:
    if isinstance(market, CorrelatedMarket):
        drift = (market.rate - market.div_yields - market.vols**2 / 2) * (end - start)
        return spots * jnp.exp(drift + _root(end - start) * draws @ market.factor()[0].T)
    rate, div_yield, variance = market.accrual(start, end)
    if market.model == "normal":
        return spots + _root(variance) * draws
    if (surface := market.local_vol()) is not None:
        log_spots = jnp.log(jnp.maximum(spots, 1e-300))
        variance = surface.local_variance(start[None], end[None], log_spots[None])[0]
    return spots * jnp.exp(rate - div_yield - variance / 2 + _root(variance) * draws)


def _root(variance: Array) -> Array:
    """With a finite derivative where no time passes."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
