"""The market of one asset."""

import abc
import dataclasses
from collections.abc import Iterator
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.arguments import numbers
from jaxtree.core.checks import Check, finite, not_negative, positive
from jaxtree.core.terms import Numbers, Terms
from jaxtree.markets.closures import Closures
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import DividendSchedule, check_pairs, pad_pairs, pairs
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.percentages import warn_of_percentages


class Accrual(NamedTuple):
    """The integrals of the rate, the yield and the squared vol over a period."""

    rate: Array
    div_yield: Array
    variance: Array


class AnyMarket(Terms):
    """What pricing asks of a market, whatever its lattices ask besides."""

    @abc.abstractmethod
    def points(self) -> Array:
        """Today's spots as nodes hold them, with the points of a sweep as the last axis."""

    @abc.abstractmethod
    def price_scale(self) -> Numbers:
        """The amount of money that errors are judged against: about the spot."""

    def dividend_schedule(self) -> DividendSchedule | None:
        return None

    def is_local(self) -> bool:
        return False

    def is_scale_free(self) -> bool:
        """Whether one rollback can serve a spot and its double, with the strike doubled too."""
        return False


class Market(AnyMarket):
    """A lognormal asset: dS/S = (rate - div_yield) dt + vol dW.

    Rates and vols are annual fractions, continuously compounded. Each is a number, an array or a
    `Curve`, and the vol may be a `LocalVol`. `dividends` is [[time, cash], ...]: the spot
    drops to max(S - cash, 0), and the vol applies to the whole spot. `proportional_dividends`
    is [[time, fraction], ...]. `closures` comes from a running `Clock` of business days.
    """

    spot: Numbers
    rate: Numbers
    vol: Numbers
    div_yield: Numbers
    dividends: Numbers | None
    proportional_dividends: Numbers | None
    closures: Closures | None

    own_axes: ClassVar = {"dividends": 2, "proportional_dividends": 2}
    paddings: ClassVar = dict.fromkeys(own_axes, pad_pairs)

    def __init__(
        self,
        spot: Numbers,
        rate: Numbers | Curve,
        vol: Numbers | Curve | LocalVol,
        div_yield: Numbers | Curve = 0.0,
        dividends: Any = None,
        proportional_dividends: Any = None,
        *,
        closures: Closures | EllipsisType | None = ...,
    ) -> None:
        self.spot = numbers("spot", spot)
        self.rate = _level("rate", rate)
        self.vol = _level("vol", vol, (Curve, LocalVol))
        self.div_yield = _level("div_yield", div_yield)
        self.dividends = pairs("dividends", dividends)
        self.proportional_dividends = pairs("proportional_dividends", proportional_dividends)
        self.closures = Closures.of_running_clock() if closures is ... else closures

    def _validate(self) -> None:
        super()._validate()
        warn_of_percentages(rate=self.rate, vol=self.vol, div_yield=self.div_yield)

    @classmethod
    def fx(cls, spot: Numbers, domestic_rate: Numbers, foreign_rate: Numbers, vol: Numbers) -> Self:
        """An exchange rate, in domestic money per foreign unit. The foreign rate is its yield."""
        return cls(spot, domestic_rate, vol, foreign_rate)

    @classmethod
    def futures(cls, price: Numbers, rate: Numbers, vol: Numbers) -> Self:
        """A futures price, which does not drift: its yield is the rate.

        The sensitivity to the rate at a fixed futures price is therefore `rho + div_rho`.
        """
        return cls(price, rate, vol, rate)

    def checks(self) -> Iterator[Check]:
        yield positive("spot", self.spot)
        for name, check in (("rate", finite), ("vol", not_negative), ("div_yield", finite)):
            level = getattr(self, name)
            yield from level.checks() if hasattr(level, "checks") else [check(name, level)]
        if hasattr(self.vol, "vol_checks"):
            yield from self.vol.vol_checks()
        if self.dividends is not None:
            yield from check_pairs("dividends", self.dividends, np.inf, "give cash, zero or more")
        if (table := self.proportional_dividends) is not None:
            yield from check_pairs("proportional_dividends", table, 1, "give a fraction below 1")

    def points(self) -> Array:
        return jnp.atleast_1d(self.spot)

    def price_scale(self) -> Numbers:
        return self.spot

    def accrual(self, start: Array, end: Array) -> Accrual:
        """Under a local vol, the variance is that of the highest vol."""

        def integral(level: Any, power: int, start: Array, end: Array) -> Array:
            if isinstance(level, LocalVol):
                return level.peak_variance(start, end)
            if isinstance(level, Curve):
                return level.integral(start, end, power)
            return level**power * (end - start)

        def carry(level: Any) -> Array:
            if self.closures is None:
                return integral(level, 1, start, end)
            on_all_days = self.closures.calendar_years
            if isinstance(level, Curve):
                level = eqx.tree_at(lambda curve: curve.times, level, replace_fn=on_all_days)
            return integral(level, 1, on_all_days(start), on_all_days(end))

        return Accrual(carry(self.rate), carry(self.div_yield), integral(self.vol, 2, start, end))

    def deviation(self, spot: Array, years: Array) -> Array:
        """σ√T, with any local vol taken at the given spot."""
        if (surface := self.local_vol()) is None:
            return jnp.sqrt(self.accrual(jnp.zeros(()), years).variance)
        return jnp.sqrt(
            surface.variance(jnp.zeros(1), years[None], jnp.log(spot)[None, None])[0, 0]
        )

    def pillars(self) -> list[Array]:
        """The times at which the forward rate, yield or vol changes."""
        levels = self.rate, self.vol, self.div_yield
        return [level.times for level in levels if isinstance(level, Terms)]  # type: ignore[attr-defined]

    def dividend_schedule(self) -> DividendSchedule | None:
        """Both kinds of dividend as one list, cash first."""
        tables = []
        if (cash := self.dividends) is not None:
            tables.append(jnp.stack([cash[:, 0], cash[:, 1], jnp.zeros(len(cash))]))
        if (shares := self.proportional_dividends) is not None:
            tables.append(jnp.stack([shares[:, 0], jnp.zeros(len(shares)), shares[:, 1]]))
        return DividendSchedule(*jnp.concatenate(tables, 1)) if tables else None

    def left_by_dividends(self, spot: Array, times: Array) -> Array:
        """The forward at `times` as a share of what it would be without dividends."""
        if (dividends := self.dividend_schedule()) is None:
            return jnp.ones_like(times)
        return dividends.share_left(
            spot * self.growth(jnp.minimum(dividends.times, times.max())), times
        )

    def growth(self, times: Array) -> Array:
        accrual = self.accrual(jnp.zeros(()), times)
        return jnp.exp(accrual.rate - accrual.div_yield)

    def is_flat(self) -> bool:
        """Whether nothing in it has a date."""
        lists = self.dividends, self.proportional_dividends, self.closures
        return not self.pillars() and all(each is None for each in lists)

    def is_scale_free(self) -> bool:
        return self.dividends is None and not self.is_local()

    def local_vol(self) -> LocalVol | None:
        return self.vol if isinstance(self.vol, LocalVol) else None

    def is_local(self) -> bool:
        return self.local_vol() is not None

    def replace(self, **fields: Any) -> Self:
        """This market with other values for the fields named."""
        return dataclasses.replace(self, **fields)

    def bumped(self, **bumps: Array) -> Self:
        """This market with amounts added to the fields named. A curve shifts in parallel."""

        def bump(name: str) -> Any:
            level = getattr(self, name)
            return level.shifted(bumps[name]) if isinstance(level, Terms) else level + bumps[name]  # type: ignore[attr-defined]

        return eqx.tree_at(
            lambda m: [getattr(m, name) for name in bumps], self, [*map(bump, bumps)]
        )


def _level(name: str, value: Any, kinds: Any = Curve) -> Any:
    return value if type(value) is not float and isinstance(value, kinds) else numbers(name, value)
