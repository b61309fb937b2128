"""How the price of one asset moves about its forward: what the `vol` of a `Market` stands for."""

import abc
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.core.checks import Check, InputError, not_negative
from jaxtree.core.features import Feature, Features
from jaxtree.core.terms import Numbers
from jaxtree.markets.curves import Curve


class MarketHints(NamedTuple):
    """Shortcuts that a market allows. They change a price only within its error estimate."""

    shares_spots: bool = False  # one rollback can be read at many spots
    scale_free: bool = False  # doubling the spot doubles every path
    timeless: bool = False  # the expiry enters only as σ²T, rT and qT, which gives theta
    shares_smiles: bool = False  # the vol is one number, and paths scale with spot and dividends

    def and_also(self, others: "MarketHints") -> "MarketHints":
        return MarketHints(*map(bool.__and__, self, others))


class Dynamics(abc.ABC):
    """A model of one asset. A lattice refuses it unless it honours all of its `features`.

    A model with numbers of its own is `Terms` too, so that they broadcast and have derivatives.
    """

    @abc.abstractmethod
    def variance(self, start: Array, end: Array) -> Array:
        """Of the log price over each period. If that depends on the path, the most it can be."""

    @abc.abstractmethod
    def shifted(self, amount: Numbers) -> "Vol":
        """With `amount` more vol. Vega is the derivative in it."""

    @abc.abstractmethod
    def checks(self) -> Iterator[Check]:
        """The conditions on its numbers."""

    @abc.abstractmethod
    def features(self) -> Features:
        """What it needs of a lattice."""

    def hints(self) -> MarketHints:
        """The shortcuts that it allows. A subclass that overrides anything must restate them."""
        return MarketHints()

    def deviation(self, spot: Array, years: Array) -> Array:
        """The usual move of the log price from this spot, σ√T. Errors are judged by it."""
        return jnp.sqrt(self.variance(jnp.zeros(()), years))

    def pillars(self) -> list[Array]:
        """Lists of the times at which it changes. Each falls on a step."""
        return []

    def states(self) -> int:
        """How many states of its own it has, such as regimes.

        If several, values have an axis for them between the contract's states and the nodes.
        """
        return 1

    def todays(self, values: Array) -> Array:
        """From values whose last axes are its states and the nodes, those of today's state."""
        return values

    def local(self) -> "LocalDynamics | None":
        """Itself, if its vol depends on the spot."""
        return None

    def at_vol(self, vol: Numbers) -> "Vol":
        """The model that an implied vol of `vol` stands for."""
        raise InputError(f"vol is a {type(self).__name__}, which has no implied vol: give a number")

    def aged(self, years: float) -> "Vol":
        """As it will stand so many years from now. Its numbers are known, and may be a book's."""
        raise InputError(f"vol is a {type(self).__name__}, which cannot be aged: leave out days")


class LocalDynamics(Dynamics):
    """A vol σ(t, S), which is smooth in S but for kinks at its knots."""

    @abc.abstractmethod
    def local_variance(
        self, start: Array, end: Array, log_spots: Array, widths: Array | None = None
    ) -> Array:
        """Over each period, at that period's row of `log_spots`.

        With `widths`, the vol is averaged over that far on each side with triangular weights, as a
        second difference averages gamma. It then does not matter where its kinks lie among nodes.
        """

    @abc.abstractmethod
    def knots(self) -> Array:
        """Rising log prices. It is linear in the log price between them, and flat beyond."""

    @abc.abstractmethod
    def kinks(self) -> Array:
        """At each knot, by how much the slope of log σ jumps today."""

    def features(self) -> Features:
        return frozenset({Feature.LOCAL_VOL, Feature.CURVES})

    def local(self) -> Self:
        return self

    def deviation(self, spot: Array, years: Array) -> Array:
        at_spot = jnp.log(spot)[None, None]
        return jnp.sqrt(self.local_variance(jnp.zeros(1), years[None], at_spot)[0, 0])

    def at_vol(self, vol: Numbers) -> Numbers:
        return vol


class FlatVol(Dynamics):
    """What a number stands for."""

    def __init__(self, vol: Numbers) -> None:
        self.vol = vol

    def variance(self, start: Array, end: Array) -> Array:
        return self.vol**2 * (end - start)

    def shifted(self, amount: Numbers) -> Numbers:
        return self.vol + amount

    def checks(self) -> Iterator[Check]:
        yield not_negative("vol", self.vol)

    def features(self) -> Features:
        return frozenset()

    def hints(self) -> MarketHints:
        return MarketHints(shares_spots=True, scale_free=True, timeless=True, shares_smiles=True)

    def at_vol(self, vol: Numbers) -> Numbers:
        return vol

    def aged(self, years: float) -> Numbers:
        return self.vol


class TermVol(Dynamics):
    """What a `Curve` of implied vols stands for."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve

    def variance(self, start: Array, end: Array) -> Array:
        return self.curve.integral(start, end, power=2)

    def shifted(self, amount: Numbers) -> Curve:
        return self.curve.shifted(amount)

    def checks(self) -> Iterator[Check]:
        yield from self.curve.checks()
        yield from self.curve.vol_checks()

    def features(self) -> Features:
        return frozenset({Feature.CURVES})

    def hints(self) -> MarketHints:
        return MarketHints(shares_spots=True, scale_free=True)

    def pillars(self) -> list[Array]:
        return [self.curve.times]

    def at_vol(self, vol: Numbers) -> Numbers:
        return vol

    def aged(self, years: float) -> Curve:
        return self.curve.aged(years, power=2)


Vol: TypeAlias = "Numbers | Curve | Dynamics"


def dynamics_of(vol: Vol) -> Dynamics:
    if type(vol) is np.float64:
        return FlatVol(vol)
    bases = type(vol).__mro__  # `isinstance` is slow for abstract classes
    if Dynamics in bases:
        return cast(Dynamics, vol)
    return TermVol(cast(Curve, vol)) if Curve in bases else FlatVol(vol)
