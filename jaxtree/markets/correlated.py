"""The market of several assets."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.core.arguments import numbers
from jaxtree.core.checks import Check, InputError, finite, for_all, not_negative, positive
from jaxtree.core.clock import refuse_business_days
from jaxtree.core.features import Feature, Features
from jaxtree.core.terms import Numbers, is_traced
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.percentages import warn_of_percentages

MAX_ASSETS = 12

# The variance given to a direction that has none, so that Greeks along it can still be read.
LEAST_VARIANCE = 1e-10


class CorrelatedMarket(AnyMarket):
    """Up to twelve lognormal assets whose Brownian motions are correlated.

    Args:
        spots: Today's prices, of shape (..., assets).
        rate: An annual fraction, continuously compounded.
        vols: Annual fractions, in the shape of `spots`; or one number for all.
        corr: A matrix of shape (..., assets, assets), or one number for every pair. ±1 is valid.
        div_yields: Given as `vols` is.

    Example:
        >>> print(jt.CorrelatedMarket([100, 95], rate=0.05, vols=[0.2, 0.3], corr=0.4).corr)
        [[1.  0.4]
         [0.4 1. ]]
    """

    spots: Numbers
    rate: Numbers
    vols: Numbers
    corr: Numbers
    div_yields: Numbers

    own_axes: ClassVar = {"spots": 1, "vols": 1, "corr": 2, "div_yields": 1}

    def __init__(
        self, spots: Numbers, rate: Numbers, vols: Numbers, corr: Numbers, div_yields: Numbers = 0.0
    ) -> None:
        refuse_business_days("a market of several assets")
        self.spots = numbers("spots", spots)
        count = self.spots.shape[-1] if self.spots.ndim else 0
        if not 1 <= count <= MAX_ASSETS:
            raise InputError(f"spots has {count} assets: give a list of 1 to {MAX_ASSETS} prices")
        self.rate = numbers("rate", rate)
        self.vols = per_asset("vols", vols, count)
        self.div_yields = per_asset("div_yields", div_yields, count)
        corr = numbers("corr", corr)
        self.corr = corr * (1 - np.eye(count)) + np.eye(count) if corr.ndim == 0 else corr
        if self.corr.shape[-2:] != (count, count):
            raise InputError(f"corr has shape {corr.shape}: give a {count} × {count} matrix")

    def _validate(self) -> None:
        super()._validate()
        warn_of_percentages(rate=self.rate, vols=self.vols, div_yields=self.div_yields)

    @property
    def assets(self) -> int:
        return int(self.spots.shape[-1])

    def checks(self) -> Iterator[Check]:
        yield for_all(positive("spots", self.spots))
        yield finite("rate", self.rate)
        yield for_all(not_negative("vols", self.vols))
        yield for_all(finite("div_yields", self.div_yields))
        corr = self.corr
        mirrored, diagonal = corr.swapaxes(-1, -2), corr.diagonal(0, -1, -2)
        yield for_all(Check(abs(corr) <= 1 + 1e-12, "corr has {:g}: give -1 to 1", (corr,)), 2)
        yield for_all(
            Check(abs(diagonal - 1) < 1e-12, "corr has {:g} on its diagonal: give 1", (diagonal,))
        )
        message = "corr is not symmetric: it has {:g} opposite {:g}. Make them equal"
        yield for_all(Check(abs(corr - mirrored) < 1e-12, message, (corr, mirrored)), 2)
        if is_traced(corr):
            yield Check(_is_positive(corr + 1e-10 * np.eye(self.assets)), "")
            return
        least = np.linalg.eigvalsh(np.nan_to_num(corr))[..., 0]
        message = "corr is not positive semi-definite: it has the eigenvalue {:.3g}. Shrink it"
        yield Check(least > -1e-10, message, (least,))

    def points(self) -> Array:
        return self.spots[:, None]

    def price_scale(self) -> Numbers:
        return self.spots.max(-1)

    def deviation(self, spot: Array, years: Array) -> Array:
        return jnp.sqrt(jnp.mean(self.vols**2) * years)

    def discount(self, time: Array) -> Array:
        return jnp.exp(-self.rate * time)

    def features(self) -> Features:
        return frozenset({Feature.SEVERAL_ASSETS})

    def factor(self) -> tuple[Array, Array]:
        """The lower Cholesky root of the covariance, and whether the covariance is singular."""
        corr, columns, singular = (self.corr + self.corr.T) / 2, [], (self.vols < 1e-6).any()
        for j in range(self.assets):
            flat = corr[j, j] < LEAST_VARIANCE
            pivot = jnp.sqrt(corr[j, j] + flat * (LEAST_VARIANCE - lax.stop_gradient(corr[j, j])))
            below = jnp.where(np.arange(self.assets) > j, corr[:, j] / pivot, 0)
            columns.append(below + pivot * (np.arange(self.assets) == j))
            corr, singular = corr - jnp.outer(below, below), singular | flat
        return (self.vols + 1e-6 * (self.vols < 1e-6))[:, None] * jnp.stack(columns, 1), singular


def _is_positive(matrix: Array) -> Array:
    """By the pivots of elimination. LAPACK is a custom call, which ties a program to its host."""
    holds = jnp.array(True)
    while matrix.shape[-1]:
        pivot = matrix[..., :1, :1]
        holds &= pivot[..., 0, 0] > 0
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / pivot
    return holds


def per_asset(name: str, value: Numbers, count: int) -> Numbers:
    values = numbers(name, value)
    if values.ndim and values.shape[-1] != count:
        raise InputError(f"{name} has {values.shape[-1]} entries for {count} assets: give one each")
    return values * np.ones(count)
