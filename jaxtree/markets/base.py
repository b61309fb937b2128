"""What pricing asks of every kind of market."""

import abc
from typing import Self

from jax import Array

from jaxtree.core.declarations import still_holds
from jaxtree.core.features import Features
from jaxtree.core.terms import Numbers, Terms, all_marked
from jaxtree.markets.dividends import DividendSchedule
from jaxtree.markets.dynamics import Dynamics, MarketHints


class AnyMarket(Terms):
    """What pricing asks of a market, whatever its lattices ask besides."""

    @abc.abstractmethod
    def points(self) -> Array:
        """Today's spots as nodes hold them, with the points of a sweep as the last axis."""

    @abc.abstractmethod
    def price_scale(self) -> Numbers:
        """The amount of money that errors are judged against: about the spot."""

    @abc.abstractmethod
    def deviation(self, spot: Array, years: Array) -> Array:
        """The usual move of the log price from today's `spot`, σ√T."""

    @abc.abstractmethod
    def discount(self, time: Array) -> Array:
        """Today's worth of one unit of money at that time."""

    @abc.abstractmethod
    def features(self) -> Features:
        """What it needs of a lattice and a number format."""

    def hints(self) -> MarketHints:
        """The shortcuts that it allows. A subclass that overrides anything must restate them."""
        return MarketHints()

    def bearing_until(self, expiry: Array) -> Self:
        """For each of one trade's numbers, whether it may bear on a contract that ends by then.

        A gradient passes over the others. A subclass that overrides anything must restate it.
        """
        return all_marked(self)

    def is_heavy(self) -> bool:
        """Whether slices have more axes than one price's, and so are large at the usual steps."""
        return True

    def vol_unit(self) -> Numbers:
        """The vol that would move the spot by its `price_scale` in a year."""
        return 1.0

    def dividend_schedule(self) -> DividendSchedule | None:
        """Its dividends on dates, if it has any."""
        return None

    def dividend_times(self) -> Numbers | None:
        """Their times along a last axis. It sees the whole batch."""
        return None


def declared_hints(declarer: AnyMarket | Dynamics) -> MarketHints:
    return declarer.hints() if still_holds(type(declarer), "hints") else MarketHints()
