"""The market of one asset."""

import dataclasses
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import is_
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.arguments import joined_lists, numbers, optional, single_choice, years
from jaxtree.core.checks import Check, InputError, finite, for_all, positive
from jaxtree.core.features import Feature, Features, those_that_apply
from jaxtree.core.terms import SAME_DATE, Numbers, all_marked, with_fields
from jaxtree.markets.base import AnyMarket, declared_hints
from jaxtree.markets.closures import ClosedCarry, Closures, ListedClosures
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import DividendSchedule, check_pairs, pad_pairs, pairs, still_unpaid
from jaxtree.markets.dynamics import Dynamics, LocalDynamics, MarketHints, Vol, dynamics_of
from jaxtree.markets.percentages import warn_of_percentages

# The names that each may take. The first is the default.
CONVENTIONS = {
    "dividend_model": ("spot", "escrowed"),
    "underlying_type": ("spot", "futures"),
    "model": ("lognormal", "normal"),
}
USUAL_CONVENTIONS = tuple(options[0] for options in CONVENTIONS.values())


class Accrual(NamedTuple):
    """The integrals of the rate, the yield and the squared vol over a period."""

    rate: Array
    div_yield: Array
    variance: Array


class Market(AnyMarket):
    """One lognormal asset: dS/S = (rate - div_yield) dt + vol dW.

    Args:
        spot: Today's price.
        rate: An annual fraction, continuously compounded; or a `Curve` of zero rates.
        vol: An annual fraction, a `Curve` of implied vols, or a `LocalVol`.
        div_yield: The dividend yield, foreign rate or borrowing cost, given as `rate` is.
        dividends: [[years, cash], ...], along the last two axes. The spot drops to max(S - cash,
            0).
        proportional_dividends: [[years, fraction], ...] likewise.
        dividend_model: Under "spot" the vol applies to the whole spot. "escrowed" sets aside the
            cash dividends until expiry, and the vol applies to the rest.
        underlying_type: "futures" makes the spot a futures price, which does not drift and which
            rho holds fixed.
        model: "normal" makes a futures price follow dF = vol dW. The vol is then money, and the
            price may be negative.
        settlement_lag: Years until the premium is paid and a deal at the spot settles.
        delivery_lag: Years from exercise or expiry until payment. The same, unless given.
        closures: An exchange's weekends and holidays. They come from a `Clock` of business days.

    Example:
        >>> jt.Market(spot=100, rate=0.05, vol=[0.2, 0.3], dividends=[[0.5, 1.5]])
        Market(spot=100, rate=0.05, vol=[0.2, 0.3], div_yield=0, dividends=[[0.5, 1.5]])
    """

    spot: Numbers
    rate: Numbers
    vol: Numbers
    div_yield: Numbers
    dividends: Numbers | None
    proportional_dividends: Numbers | None
    closures: Closures | None
    settlement_lag: Numbers | None
    delivery_lag: Numbers | None
    dividend_model: str = eqx.field(static=True)
    underlying_type: str = eqx.field(static=True)
    model: str = eqx.field(static=True)

    own_axes: ClassVar = {"dividends": 2, "proportional_dividends": 2}
    paddings: ClassVar = dict.fromkeys(own_axes, pad_pairs)

    def __init__(
        self,
        spot: Numbers,
        rate: Numbers | Curve,
        vol: Vol,
        div_yield: Numbers | Curve = 0.0,
        dividends: Any = None,
        proportional_dividends: Any = None,
        *,
        dividend_model: str = "spot",
        underlying_type: str = "spot",
        model: str = "lognormal",
        settlement_lag: Numbers | None = None,
        delivery_lag: Numbers | None = None,
        closures: Closures | EllipsisType | None = ...,
    ) -> None:
        self.spot = numbers("spot", spot)
        self.rate = _level("rate", rate)
        self.vol = _level("vol", vol, (Curve, Dynamics))
        self.div_yield = _level("div_yield", div_yield)
        self.dividends = pairs("dividends", dividends)
        self.proportional_dividends = pairs("proportional_dividends", proportional_dividends)
        self.closures = Closures.of_running_clock() if closures is ... else closures
        self.settlement_lag = optional(years, "settlement_lag", settlement_lag)
        self.delivery_lag = optional(years, "delivery_lag", delivery_lag)
        self.dividend_model, self.underlying_type, self.model = _conventions(
            dividend_model, underlying_type, model
        )

    def _validate(self) -> None:
        super()._validate()
        if self.underlying_type == "futures" and not (
            self.dividends is self.proportional_dividends is None
        ):
            raise InputError("dividends are given, but futures pay none: leave them out")
        is_model = self.dynamics is self.vol
        if self.model == "normal" and is_model:
            raise InputError(
                "model is 'normal', which takes no local vol: give a number or a curve"
            )
        if self.dividend_model == "escrowed" and (
            self.proportional_dividends is not None or is_model
        ):
            raise InputError(
                "dividend_model is 'escrowed': give only cash dividends, and no local vol"
            )
        vols = {"vol": self.vol} if self.model == "lognormal" else {}
        warn_of_percentages(rate=self.rate, **vols, div_yield=self.div_yield)

    def _shown(self) -> dict[str, Any]:
        given = super()._shown().items()
        return {
            name: x for name, x in given if name not in CONVENTIONS or x != CONVENTIONS[name][0]
        }

    @classmethod
    def fx(cls, spot: Numbers, domestic_rate: Numbers, foreign_rate: Numbers, vol: Numbers) -> Self:
        """An exchange rate, in domestic money per foreign unit. The foreign rate is its yield."""
        return cls(spot, domestic_rate, vol, foreign_rate)

    @classmethod
    def futures(cls, price: Numbers, rate: Numbers, vol: Numbers) -> Self:
        """A futures price, which does not drift: its yield is the rate.

        The sensitivity to the rate at a fixed futures price is therefore `rho + div_rho`. To have
        it as `rho`, give `underlying_type="futures"` instead.
        """
        return cls(price, rate, vol, rate)

    def checks(self) -> Iterator[Check]:
        yield (finite if self.model == "normal" else positive)("spot", self.spot)
        if self.underlying_type == "futures":
            level = (
                self.div_yield.values
                if isinstance(self.div_yield, Curve)
                else self.div_yield[..., None]
            )
            yield for_all(
                Check(level == 0, "div_yield is {:g}, but futures have none: give 0", (level,))
            )
        for name in ("settlement_lag", "delivery_lag"):
            if (lag := getattr(self, name)) is not None:
                message = f"{name} is {{:g}}: give years from 0 to 0.5, or a duration"
                yield Check((lag >= 0) & (lag <= 0.5), message, (lag,))
        yield from _rate_checks("rate", self.rate)
        yield from self.dynamics.checks()
        yield from _rate_checks("div_yield", self.div_yield)
        if self.dividends is not None:
            yield from check_pairs("dividends", self.dividends, np.inf, "give cash, zero or more")
        if (table := self.proportional_dividends) is not None:
            yield from check_pairs("proportional_dividends", table, 1, "give a fraction below 1")

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.vol)

    def features(self) -> Features:
        own = {
            Feature.ONE_ASSET: True,
            Feature.CURVES: bool(self.pillars()),
            Feature.BUSINESS_DAYS: self.closures is not None,
            Feature.DIVIDENDS: not (self.dividends is self.proportional_dividends is None),
            Feature.MODEL_STATES: self.dynamics.states() > 1,
        }
        return those_that_apply(own) | self.dynamics.features()

    def hints(self) -> MarketHints:
        dated = self.dividends, self.proportional_dividends, self.closures, self.delivery_lag
        own = MarketHints(
            shares_spots=self.model == "lognormal",
            scale_free=self.model == "lognormal" and self.dividends is None,
            timeless=not self.pillars() and all(each is None for each in dated),
            shares_smiles=self.model == "lognormal",
        )
        return own.and_also(declared_hints(self.dynamics))

    def bearing_until(self, expiry: Array) -> Self:
        lags = (lag for lag in (self.settlement_lag, self.delivery_lag) if lag is not None)
        end = expiry + sum(lags) + 2 * SAME_DATE
        marks: dict[str, Array | Curve] = {}
        for name in ("rate", "vol", "div_yield"):
            if type(curve := getattr(self, name)) is Curve:
                has_begun = jnp.pad(curve.times[:-1], (1, 0)) <= end
                marks[name] = with_fields(curve, times=has_begun, values=has_begun)
        for name in self.own_axes:
            if (table := getattr(self, name)) is not None:
                marks[name] = jnp.broadcast_to(table[:, :1] <= end, table.shape)
        return with_fields(all_marked(self), **marks)

    def is_heavy(self) -> bool:
        return self.dynamics.states() > 1

    def points(self) -> Array:
        return jnp.atleast_1d(self.spot)

    def price_scale(self) -> Numbers:
        if self.model == "lognormal":
            return self.spot
        vol = self.vol.values[..., -1] if isinstance(self.vol, Curve) else self.vol
        return jnp.maximum(abs(self.spot), vol) + 1e-12

    def vol_unit(self) -> Numbers:
        return self.price_scale() if self.model == "normal" else 1.0

    def accrual(self, start: Array, end: Array) -> Accrual:
        """The variance is the `Dynamics.variance`."""
        return Accrual(*self._carry(start, end), self.dynamics.variance(start, end))

    def _carry(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The integrals of the rate and of the yield, but for what comes on dates of its own."""
        rate, div_yield = self._carry_on_all_days(start, end)
        if self.closures is None or (listed := self.closures.listed) is None:
            return rate, div_yield
        closed_rate, closed_yield = listed.between(start, end)
        return rate - closed_rate, div_yield - closed_yield

    def _carry_on_all_days(self, start: Array, end: Array) -> tuple[Array, Array]:
        if self.settlement_lag is not None:
            start = start + self.settlement_lag
            end = end + self.settlement_lag
        on_all_days = (lambda t: t) if self.closures is None else self.closures.calendar_years
        start, end = map(on_all_days, (start, end))

        def integral(level: Numbers | Curve) -> Array:
            if not isinstance(level, Curve):
                return level * (end - start)
            return with_fields(level, times=on_all_days(level.times)).integral(start, end, power=1)

        rate = integral(self.rate)
        return rate, rate if self.underlying_type == "futures" else integral(self.div_yield)

    def with_closures_listed(self, count: int, expiry: Array) -> Self:
        """With the carry of the first so many closures as jumps in its `dividend_schedule`."""
        assert self.closures is not None
        times = self.closures.first(count)
        if self.settlement_lag is not None:  # carry accrues between the days on which deals settle
            times = times - lax.stop_gradient(self.settlement_lag)
        matters = (times > -SAME_DATE / 10) & (times < expiry - SAME_DATE)
        start = jnp.where(matters, times, 0)
        amounts = self._carry_on_all_days(start, start + matters * SAME_DATE)
        carry = ClosedCarry(jnp.where(matters, times, jnp.inf), *amounts)
        return with_fields(self, closures=ListedClosures(self.closures, carry))

    def deviation(self, spot: Array, years: Array) -> Array:
        return self.dynamics.deviation(spot, years)

    def discount(self, time: Array) -> Array:
        return jnp.exp(-self._carry_on_all_days(jnp.zeros(()), time)[0])

    def pillars(self) -> list[Array]:
        """The times at which the forward rate, yield or vol changes."""

        def of_carry(level: Numbers | Curve) -> list[Array]:
            if not isinstance(level, Curve):
                return []
            lag = self.settlement_lag
            return [level.times if lag is None else level.times - lag[..., None]]

        return [*of_carry(self.rate), *self.dynamics.pillars(), *of_carry(self.div_yield)]

    def dividend_schedule(self) -> DividendSchedule | None:
        """Both kinds of dividend as one list, cash first, and then any listed closures."""
        tables = []
        if (cash := self.dividends) is not None:
            tables.append(jnp.stack([cash[:, 0], cash[:, 1], jnp.zeros(len(cash))]))
        if (shares := self.proportional_dividends) is not None:
            tables.append(jnp.stack([shares[:, 0], jnp.zeros(len(shares)), shares[:, 1]]))
        if self.closures is None or (closed := self.closures.listed) is None:
            return DividendSchedule(*jnp.concatenate(tables, 1)) if tables else None
        # A closure that is under way needs a step, since today's dates have no discount.
        times = jnp.maximum(closed.times, 3 * SAME_DATE)
        fractions = -jnp.expm1(closed.rate - closed.div_yield)
        tables.append(jnp.stack([times, jnp.zeros(len(times)), fractions]))
        times, cash, fractions = jnp.concatenate(tables, 1)
        interest = jnp.pad(closed.rate, (len(times) - len(closed.rate), 0))
        return DividendSchedule(times, cash, fractions, jnp.exp(-interest))

    def dividend_times(self) -> Numbers | None:
        tables = self.dividends, self.proportional_dividends
        times = [table[..., 0] for table in tables if table is not None]
        return reduce(joined_lists, times) if times else None

    def left_by_dividends(self, spot: Array, times: Array) -> Array:
        """The forward at `times` as a share of what it would be without dividends."""
        if (dividends := self.dividend_schedule()) is None:
            return jnp.ones_like(times)
        return dividends.share_left(
            spot * self.growth(jnp.minimum(dividends.times, times.max())), times
        )

    def growth(self, times: Array) -> Array:
        rate, div_yield = self._carry(jnp.zeros(()), times)
        return jnp.exp(rate - div_yield)

    def is_escrowed(self) -> bool:
        return self.dividend_model == "escrowed" and self.dividends is not None

    def local_vol(self) -> LocalDynamics | None:
        return self.dynamics.local()

    def is_local(self) -> bool:
        return self.local_vol() is not None

    def replace(self, **fields: Any) -> Self:
        """This market with other values for the fields named."""
        return dataclasses.replace(self, **fields)

    def bumped(self, **bumps: Array) -> Self:
        """This market with amounts added to the fields named. A curve shifts in parallel."""

        def bump(name: str) -> Vol:
            level = getattr(self, name)
            if name == "vol":
                return self.dynamics.shifted(bumps[name])
            return level.shifted(bumps[name]) if isinstance(level, Curve) else level + bumps[name]

        return with_fields(self, **{name: bump(name) for name in bumps})

    def at_vol(self, vol: Numbers) -> Self:
        """The market that an implied vol of `vol` stands for."""
        return with_fields(self, vol=self.dynamics.at_vol(vol))

    def aged(self, years: float, closures: Closures | None) -> Self:
        """So many years from now, when the exchange has these `closures` ahead of it."""

        def later(level: Numbers | Curve) -> Numbers | Curve:
            if not isinstance(level, Curve):
                return level
            if self.closures is None or closures is None:
                return level.aged(years, power=1)
            return level.aged(years, 1, self.closures.accrual_times(level.times, years, closures))

        return with_fields(
            self,
            rate=later(self.rate),
            vol=self.dynamics.aged(years),
            div_yield=later(self.div_yield),
            dividends=still_unpaid(self.dividends, years),
            proportional_dividends=still_unpaid(self.proportional_dividends, years),
            closures=closures,
        )


def _rate_checks(name: str, level: Numbers | Curve) -> Iterable[Check]:
    return level.checks() if Curve in type(level).__mro__ else [finite(name, level)]


def _conventions(*given: str) -> tuple[str, ...]:
    if all(map(is_, given, USUAL_CONVENTIONS)):
        return given
    named = zip(CONVENTIONS.items(), given, strict=True)
    dividends, underlying, model = (single_choice(name, x, options) for (name, options), x in named)
    if model == "normal" and underlying != "futures":
        raise InputError("model is 'normal', which is for futures: give underlying_type 'futures'")
    return dividends, underlying, model


def _level(name: str, value: Any, kinds: Any = Curve) -> Any:
    return value if type(value) is not float and isinstance(value, kinds) else numbers(name, value)
