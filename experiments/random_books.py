"""Seeded books of one kind of trade each, with prices far more exact than the default."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.validation.families import FAMILIES

COUNT = 400


class Sample(NamedTuple):
    contract: jt.Contract
    market: jt.Market
    exact: np.ndarray
    exact_greeks: dict[str, np.ndarray] | None = None


def _draw(least_years: float, most_years: float) -> tuple[np.ndarray, jt.Market, Any]:
    """Expiries in whole days, as QuantLib needs them, and a market for each."""
    random = np.random.default_rng(18)
    spot, rate, vol, div_yield = random.uniform(
        [70, 0, 0.1, 0], [130, 0.1, 0.6, 0.05], (COUNT, 4)
    ).T
    years = np.round(random.uniform(least_years, most_years, COUNT) * 365) / 365
    return years, jt.Market(spot, rate, vol, div_yield), random


def _by_quantlib(years: np.ndarray, market: jt.Market, **bumps: float) -> np.ndarray:
    columns = (value + bumps.get(name, 0) for name, value in _terms(market).items())
    rows = zip(years, *columns, strict=True)
    return np.array(
        [peers.high_precision(-1, spot, 100, life, *rest) for life, spot, *rest in rows]
    )


def _by_many_steps(contract: jt.Contract, market: jt.Market, steps: int = 12_800) -> Sample:
    return Sample(contract, market, jt.estimate(contract, market, jt.Accurate(steps)).price)


def _terms(market: jt.Market) -> dict[str, Any]:
    return {name: getattr(market, name) for name in ("spot", "rate", "vol", "div_yield")}


def europeans() -> Sample:
    years, market, _ = _draw(0.1, 3)
    exact = jt.analytic.black_scholes("put", strike=100, expiry=years, **_terms(market))
    return Sample(jt.Vanilla("put", 100, years), market, exact)


def barriers() -> Sample:
    years, market, random = _draw(0.1, 3)
    levels = market.spot * random.uniform(0.6, 0.99, COUNT)
    exact = jt.analytic.barrier(
        "put", strike=100, expiry=years, barrier_type="down-out", level=levels, **_terms(market)
    )
    return Sample(jt.Barrier("put", 100, years, "down-out", levels), market, exact)


def americans() -> Sample:
    years, market, _ = _draw(0.1, 3)
    return Sample(jt.Vanilla("put", 100, years, "american"), market, _by_quantlib(years, market))


def americans_with_greeks() -> Sample:
    return _with_greeks(*_draw(0.1, 3)[:2])


def _with_greeks(years: np.ndarray, market: jt.Market) -> Sample:
    price = partial(_by_quantlib, years, market)
    exact = price()
    greeks = {
        "gamma": (price(spot=0.05) - 2 * exact + price(spot=-0.05)) / 0.05**2,
        "vega": (price(vol=1e-4) - price(vol=-1e-4)) / 2e-4,
        "rho": (price(rate=1e-5) - price(rate=-1e-5)) / 2e-5,
    }
    return Sample(jt.Vanilla("put", 100, years, "american"), market, exact, greeks)


def near_the_boundary() -> Sample:
    """The spot is up to 4% above where the put would be exercised."""
    years, market, random = _draw(0.1, 3)
    puts, market = (
        jt.Vanilla("put", 100, years, "american"),
        market.replace(rate=market.rate + 0.02),
    )
    boundary = jt.exercise_boundary(puts, market).upper[:, 0]
    market = market.replace(
        spot=np.nan_to_num(boundary, nan=50) * random.uniform(1.002, 1.04, COUNT)
    )
    return _with_greeks(years, market)


def long_americans() -> Sample:
    years, market, _ = _draw(5, 25)
    return Sample(jt.Vanilla("put", 100, years, "american"), market, _by_quantlib(years, market))


def dividends() -> Sample:
    years, market, random = _draw(0.5, 3)
    times = years[:, None] * (np.arange(4) + random.uniform(0.1, 0.9, (COUNT, 1))) / 4
    paid = np.stack(np.broadcast_arrays(times, random.uniform(0, 5, (COUNT, 1))), -1)
    options = jt.Vanilla(random.choice([-1, 1], COUNT), 100, years, "american")
    return _by_many_steps(options, market.replace(dividends=paid))


def last_minute_dividends() -> Sample:
    """The last of four falls in the last 1% of the life."""
    options, market, *_ = sample(dividends)
    paid = np.array(market.dividends)
    paid[:, -1, 0] = options.expiry * np.random.default_rng(18).uniform(0.99, 1, COUNT)
    return _by_many_steps(options, market.replace(dividends=paid))


def dated_barriers(first: float = 1, farthest: float = 0.8) -> Sample:
    """Watched monthly for a year, from a date within the `first` months."""
    _, market, random = _draw(1, 1)
    times = (np.arange(12) + first * random.uniform(0.02, 1, (COUNT, 1))) / 12
    levels = market.spot * random.uniform(farthest, 0.99, COUNT)
    calls = jt.Barrier("call", 100, times[:, -1], "down-out", levels, monitoring_times=times)
    return _by_many_steps(calls, market)


def barriers_watched_today() -> Sample:
    """The first date is within seven hours, and the barrier about 1% away."""
    return dated_barriers(first=0.01, farthest=0.985)


def skewed() -> Sample:
    years, market, _ = _draw(0.1, 2)
    surface = jt.LocalVol(**FAMILIES["skewed_vanilla"].trades(seed=1)[0]["vol"])
    puts = jt.Vanilla("put", market.spot, years, "american")
    return _by_many_steps(puts, market.replace(spot=100, vol=surface), 6400)


def geometric_asians() -> Sample:
    years, market, _ = _draw(0.1, 3)
    times = years[:, None] * np.arange(1, 13) / 12
    exact = jt.analytic.geometric_asian(
        "call", strike=100, expiry=years, fixings=times, **_terms(market)
    )
    return Sample(jt.Asian("call", 100, years, times, "geometric"), market, exact)


@cache
def sample(draw: Callable[[], Sample]) -> Sample:
    return draw()
