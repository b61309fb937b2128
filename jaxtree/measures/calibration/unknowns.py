"""The fields of a market that are being fitted, as one vector of unconstrained numbers."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxtree.core.checks import Check, InputError, enforce
from jaxtree.core.terms import Terms, fields


class Unknown(NamedTuple):
    """One field. `to_field` takes NumPy's arrays or JAX's."""

    path: str
    start: np.ndarray
    to_field: Callable[[Any], Any]

    @classmethod
    def of(cls, market: Any, name: str, positive: bool) -> "Unknown":
        known = [field.name for field in fields(market)]
        path = f"{name}.values" if isinstance(getattr(market, name, None), Terms) else name
        if path not in known or path.endswith("times"):
            options = ", ".join(dict.fromkeys(each.partition(".")[0] for each in known))
            raise InputError(f"fit has '{name}': choose among {options}")
        value = np.asarray(attrgetter(path)(market))
        if name == "corr":  # unit rows of a triangle, which has ones on its diagonal to begin with
            root = np.linalg.cholesky(0.999 * value + 0.001 * np.eye(value.shape[-1]))
            return cls(path, root / root.diagonal(0, -1, -2)[..., None], _correlations)
        if name.endswith("dividends"):
            return cls(
                path,
                np.log(value[..., 1] + 1e-6),
                lambda free: free.__array_namespace__().stack([value[..., 0], _exp(free)], -1),
            )
        if positive or name.startswith(("vol", "spot")):
            enforce([Check(value > 0, f"{name} is {{:g}}: start the fit above zero", (value,))])
            return cls(path, np.log(value), _exp)
        return cls(path, value, lambda free: free)

    @property
    def is_positive(self) -> bool:
        return self.to_field is _exp

    def roughness(self, free: np.ndarray, market: Any) -> np.ndarray:
        if not self.path.endswith(".values"):
            return np.zeros(0)
        surface = hasattr(attrgetter(self.path.partition(".")[0])(market), "spots")
        parts = [np.diff(free, axis=-2), np.diff(free, 2)] if surface else [np.diff(free)]
        return np.concatenate([part.ravel() for part in parts])


def _exp(free: Any) -> Any:
    return free.__array_namespace__().exp(free)


def _correlations(free: Any) -> Any:
    xp = free.__array_namespace__()
    rows = xp.tril(free, -1) + np.eye(free.shape[-1])
    rows = rows / xp.linalg.norm(rows, axis=-1, keepdims=True)
    return rows @ rows.swapaxes(-1, -2)


class Unknowns:
    def __init__(self, market: Any, names: Sequence[str], positive: Sequence[str]) -> None:
        self.first_market = market
        self.each = [Unknown.of(market, name, name in positive) for name in names]
        self.paths = tuple(unknown.path for unknown in self.each)
        self.start = np.concatenate([np.ravel(unknown.start) for unknown in self.each])

    def split(self, point: Any) -> list[Any]:
        ends = np.cumsum([0, *(np.size(unknown.start) for unknown in self.each)])
        places = zip(ends[:-1], ends[1:], self.each, strict=True)
        return [point[a:b].reshape(np.shape(unknown.start)) for a, b, unknown in places]

    def values(self, point: Any) -> list[Any]:
        return [u.to_field(x) for u, x in zip(self.each, self.split(point), strict=True)]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of each value in its own number, for fields that are free or positive."""
        pairs = zip(self.each, self.values(point), strict=True)
        return np.concatenate([np.ravel(x if u.is_positive else 1 + 0 * x) for u, x in pairs])

    def market(self, point: np.ndarray) -> Any:
        return with_values(self.first_market, self.paths, self.values(point))

    def differences(self) -> np.ndarray:
        """The matrix that gives the differences between neighbouring pillars."""

        def of(point: np.ndarray) -> np.ndarray:
            free = zip(self.each, self.split(point), strict=True)
            return np.concatenate([unknown.roughness(x, self.first_market) for unknown, x in free])

        return np.transpose([of(unit) for unit in np.eye(len(self.start))])


def with_values(market: Any, paths: Sequence[str], values: Sequence[Any]) -> Any:
    return eqx.tree_at(lambda m: [attrgetter(path)(m) for path in paths], market, list(values))
