"""QuantLib, with inputs as jaxtree takes them. Times are rounded to whole days."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql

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
