"""QuantLib, with inputs as jaxtree takes them. Times are rounded to whole days."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import jaxtree as jt

TODAY = ql.Date(1, 1, 2021)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY

Engine = Callable[[Any], Any]


def day(years: float) -> ql.Date:
    return TODAY + round(years * 365)


def process(spot: float, rate: float, vol: float, div_yield: float = 0.0) -> Any:
    def curve(level: float) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(level), DAY_COUNT))

    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAY_COUNT)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        curve(div_yield),
        curve(rate),
        ql.BlackVolTermStructureHandle(vols),
    )


def payoff(sign: float, strike: float) -> Any:
    return ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, float(strike))


def exercise(expiry: float, american: bool) -> Any:
    return ql.AmericanExercise(TODAY, day(expiry)) if american else ql.EuropeanExercise(day(expiry))


def american(engine: Any, sign: float, strike: float, expiry: float) -> Any:
    option = ql.VanillaOption(payoff(sign, strike), exercise(expiry, american=True))
    option.setPricingEngine(engine)
    return option


def values(options: list[Any]) -> list[float]:
    """Price options that are already built, so that only pricing is timed."""
    for option in options:
        option.recalculate()
    return [option.NPV() for option in options]


def crr(steps: int) -> Engine:
    return lambda market: ql.BinomialVanillaEngine(market, "crr", steps)


def qdfp(scheme: str) -> Engine:
    """Andersen, Lake and Offengenden's integral equation: "fast", "accurate" or "highPrecision"."""
    settings = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    return lambda market: ql.QdFpAmericanEngine(market, settings)


def high_precision(
    sign: float,
    spot: float,
    strike: float,
    expiry: float,
    rate: float,
    vol: float,
    div_yield: float,
) -> float:
    engine = qdfp("highPrecision")(process(spot, rate, vol, div_yield))
    return american(engine, sign, strike, expiry).NPV()


def finite_differences(size: int) -> Engine:
    return lambda market: ql.FdBlackScholesVanillaEngine(market, size, size)


def book(engine: Engine, puts: jt.Vanilla, market: jt.Market) -> list[Any]:
    """A book of American puts, each with its own market."""
    columns = puts.strike, puts.expiry, market.spot, market.rate, market.vol, market.div_yield
    rows = zip(*columns, strict=True)
    return [american(engine(process(*rest)), -1, strike, expiry) for strike, expiry, *rest in rows]


def listed(options: jt.Vanilla, market: jt.Market, size: int) -> list[Any]:
    """Americans under a rate curve and cash dividends, by finite differences."""
    times = np.arange(round(options.expiry.max() * 365) + 2) / 365
    discounts = np.exp(-np.asarray(market.rate.integral(np.zeros(()), times, 1)))
    rates = ql.DiscountCurve(list(map(day, times)), discounts.tolist(), DAY_COUNT)
    built = []
    for sign, strike, expiry, vol in np.broadcast(
        options.right, options.strike, options.expiry, market.vol
    ):
        flat = process(market.spot, 0, vol, market.div_yield)
        curved = ql.BlackScholesMertonProcess(
            flat.stateVariable(),
            flat.dividendYield(),
            ql.YieldTermStructureHandle(rates),
            flat.blackVolatility(),
        )
        paid = market.dividends[market.dividends[:, 0] <= expiry]
        dividends = ql.DividendVector(list(map(day, paid[:, 0])), paid[:, 1].tolist())
        engine = ql.FdBlackScholesVanillaEngine(curved, dividends, size, size)
        built.append(american(engine, sign, strike, expiry))
    return built


def exchange_case() -> tuple[jt.MultiAsset, jt.CorrelatedMarket, float]:
    """An American exchange option, and its price: it reduces to a call on one asset."""
    market = jt.CorrelatedMarket([100, 96], 0.05, [0.2, 0.3], 0.5, [0.08, 0.02])
    exact = high_precision(1, 100, 96, 1, 0.02, 0.07**0.5, 0.08)
    return jt.MultiAsset("call", 0, 1, "exchange", exercise="american"), market, exact


def exchange_on_grid(*size: int) -> Any:
    """That option by finite differences, on so many points for each asset and for time."""
    option = ql.BasketOption(ql.SpreadBasketPayoff(payoff(1, 0)), exercise(1, american=True))
    processes = process(100, 0.05, 0.2, 0.08), process(96, 0.05, 0.3, 0.02)
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, 0.5, *size))
    return option
