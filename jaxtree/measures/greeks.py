"""Greeks by automatic differentiation."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtree.arithmetic.base import FLOAT64, Arithmetic
from jaxtree.contracts.base import Contract
from jaxtree.contracts.structure import Holding
from jaxtree.core.alerts import alert
from jaxtree.core.arguments import choice
from jaxtree.core.checks import AccuracyWarning, InputError
from jaxtree.core.display import as_columns
from jaxtree.core.precision import as_result
from jaxtree.core.terms import Module, with_fields
from jaxtree.engine.forward_mode import jacobian
from jaxtree.engine.results import Priced
from jaxtree.engine.sweeps import Traits
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import Valuation, valuation
from jaxtree.lattices.base import Lattice
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.measures.calls import check_estimable, measured
from jaxtree.measures.greek_errors import with_errors
from jaxtree.measures.legs import is_several, leg_by_leg

BUMPS = {"vega": "vol", "rho": "rate", "div_rho": "div_yield"}
FIRST_ORDER = (*BUMPS, "theta")
# Those that tables give.
GREEKS = ("delta", "gamma", "vega", "rho", "theta")
EXTRA = ("vanna", "volga", "strike_delta", "strike_gamma")

MISSED_JUMP = (
    "on a textbook lattice vega, rho and theta miss the effect of nodes crossing a barrier or "
    "a digital's strike, and can be far off: use the default lattice"
)


class Greeks(Module):
    """The result of `greeks`. Each field has the book's shape, and is a plain derivative.

    With several assets, delta, vega and div_rho have a last axis of assets, and gamma has two.

    Attributes:
        price: In money.
        delta: Per 1 of the spot.
        gamma: The change of delta per 1 of the spot.
        vega: Per 1.00 of vol. A curve or a local vol shifts in parallel.
        rho: Per 1.00 of the rate, with the yield held fixed.
        div_rho: Per 1.00 of the yield.
        theta: Per year, as today moves towards every date of the trade.
        corr_vega: [..., i, j] is per 1.00 of the correlation of assets i and j.
        vanna: The change of delta per 1.00 of vol, if asked for.
        volga: The change of vega per 1.00 of vol, if asked for.
        strike_delta: Per 1 of the strike, if asked for.
        strike_gamma: The change of that per 1 of the strike, if asked for.
        errors: Another `Greeks`, with an estimate of each number's error, if asked for.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    rho: Array
    div_rho: Array
    theta: Array
    corr_vega: Array | None = None
    vanna: Array | None = None
    volga: Array | None = None
    strike_delta: Array | None = None
    strike_gamma: Array | None = None
    errors: "Greeks | None" = eqx.field(default=None, repr=False)

    def to_dict(self) -> dict[str, np.ndarray]:
        """A flat column for each Greek, as a DataFrame takes them: `delta`, or `delta_0` and on."""
        return as_columns(self._shown(), np.ndim(self.price))

    def times(self, quantity: Array) -> "Greeks":
        """For so many units, long or short."""
        axes = np.ndim(self.price)
        found = {
            name: x * quantity[(..., *[None] * (np.ndim(x) - axes))]
            for name, x in self._shown().items()
            if x is not None
        }
        return Greeks(**found, errors=self.errors and self.errors.times(abs(quantity)))

    def in_desk_units(self, days_in_year: float = 365) -> "Greeks":
        """Per point (0.01) of vol, rate, yield or correlation, with theta per day."""
        scales = desk_scales(days_in_year)
        found = {
            name: x * scales.get(name, 1) for name, x in self._shown().items() if x is not None
        }
        return Greeks(**found, errors=self.errors and self.errors.in_desk_units(days_in_year))


def desk_scales(days_in_year: float) -> dict[str, float]:
    """From plain derivatives to Greeks as desks quote them."""
    per_point = dict.fromkeys(("vega", "rho", "div_rho", "corr_vega", "vanna"), 0.01)
    return per_point | {"volga": 1e-4, "theta": 1 / days_in_year}


def greeks(
    contract: Holding,
    market: AnyMarket,
    lattice: Lattice | None = None,
    *,
    extra: Sequence[str] = (),
    errors: bool = False,
    arithmetic: Arithmetic | None = None,
    mesh: Mesh | None = None,
    batch: int | None = None,
) -> Greeks:
    """The price and Greeks of every trade, by automatic differentiation.

    On a textbook lattice, delta and gamma come from the neighbours of today's node, and the rest
    are derivatives of the textbook number, which oscillate with the steps.

    Args:
        contract: As for `price`.
        market: As for `price`.
        lattice: As for `price`.
        extra: Any of "vanna", "volga", "strike_delta" and "strike_gamma".
        errors: Whether to estimate the absolute error of each number, as `estimate` does.
        arithmetic: `Float32()` or a `FixedPoint`; float64 if not given. Fixed point gives delta and
            gamma, from the words of today's first nodes, and NaN for the other Greeks.
        mesh: As for `price`.
        batch: As for `price`.

    Returns:
        A `Greeks`.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> found = jt.greeks(put, jt.Market(spot=100, rate=0.05, vol=0.25))
        >>> print(found.delta.round(4), found.gamma.round(4), found.in_desk_units().vega.round(3))
        -0.4095 0.0177 0.379
    """
    if is_several(contract):
        options: dict[str, Any] = {"extra": extra, "errors": errors, "arithmetic": arithmetic}
        of_leg = partial(greeks, market=market, lattice=lattice, mesh=mesh, batch=batch, **options)
        return leg_by_leg(of_leg, contract)
    names = choice("extra", [extra] if isinstance(extra, str) else list(extra), EXTRA).tolist()
    textbook = isinstance(lattice, Lattice) and not lattice.extrapolates
    if textbook and (refused := {"volga", "strike_gamma"} & set(names)):
        raise InputError(
            f"extra has '{min(refused)}', but a textbook price has kinks in the vol and the "
            "strike, and no useful second derivative: use the default lattice"
        )
    if (
        any(name.startswith("strike") for name in names)
        and getattr(contract, "strike", None) is None
    ):
        raise InputError(f"{type(contract).__name__} has no strike: leave its Greeks out of extra")
    if textbook and getattr(contract, "jumps", False):
        alert(AccuracyWarning(MISSED_JUMP))
    if names and isinstance(market, CorrelatedMarket):
        raise InputError(f"extra has '{names[0]}', which is for one asset: use jax.grad instead")
    if names and arithmetic is not None and not arithmetic.has_derivatives:
        raise InputError(f"extra has '{names[0]}', but fixed point has only delta and gamma")
    if errors:
        check_estimable(lattice)
    results = measured(
        MeasureGreeks(tuple(sorted(set(names)))),
        Trade(cast(Contract, contract), market, arithmetic or FLOAT64),
        lattice,
        mesh,
        batch,
    )
    estimates = None
    if errors:
        found = {"price": results.accuracy.error} | results.greek_errors
        estimates = Greeks(**{name: as_result(error) for name, error in found.items()})
    found = {"price": results.price} | results.greeks
    return Greeks(**{name: as_result(greek) for name, greek in found.items()}, errors=estimates)


@dataclasses.dataclass(frozen=True)
class MeasureGreeks:
    """Forward mode, with one tangent for each first-order Greek beside a single rollback.

    The spot enters only when today's slice is read, so delta and gamma need no tangent slices.
    """

    extra: tuple[str, ...] = ()

    traits: ClassVar = Traits(passes=10)

    def __call__(self, trade: Trade, lattice: Lattice, root: Array) -> tuple[Priced, Array]:
        if not trade.arithmetic.has_derivatives:
            return _from_first_nodes(trade, lattice, root)
        if isinstance(trade.market, CorrelatedMarket):
            return _of_several_assets(trade, lattice, root)
        timeless = trade.hints().timeless and trade.market_hints().timeless
        names = FIRST_ORDER[:-1] if timeless else FIRST_ORDER
        at, found = first_order(trade, lattice, root, names, "vanna" in self.extra)
        value = partial(_bumped_value, trade, lattice, root)
        if timeless:
            found["theta"] = _theta_by_scaling(trade, found)
        if "volga" in self.extra:
            found["volga"] = _two_derivatives(lambda vol: value(vega=vol))[2]
        if {"strike_delta", "strike_gamma"} & set(self.extra):
            _, first, second = _two_derivatives(lambda strike: value(strike=strike))
            by_strike = {"strike_delta": first, "strike_gamma": second}
            found.update({name: by_strike[name] for name in by_strike if name in self.extra})
        return with_errors(trade, at, found), at.covered


def first_order(
    trade: Trade, lattice: Lattice, root: Array, names: Sequence[str], vanna: bool = False
) -> tuple[Valuation, dict[str, Array]]:
    """Delta, gamma and those of `FIRST_ORDER` that are named, each `_with_gap`. Vega is first."""

    def by_spot(bumps: Array) -> tuple[Any, Any]:
        named = dict(zip(names, bumps, strict=True))
        at, delta, gamma = _two_derivatives(partial(_bumped_value, trade, lattice, root, **named))
        return (_with_gap(at), delta if vanna else None), (at, delta, gamma)

    (slopes, cross), (at, delta, gamma) = jacobian(by_spot, len(names), trade.strategy.draft)
    found = {"delta": delta, "gamma": gamma}
    found.update(zip(names, jnp.unstack(slopes, axis=-1), strict=True))
    return at, found | ({"vanna": cross[..., 0]} if vanna else {})


def _bumped_value(
    trade: Trade, lattice: Lattice, root: Array, spot: Array | None = None, **bumps: Array
) -> Valuation:
    """Besides those of `FIRST_ORDER`, the strike may be bumped."""
    contract, zero = trade.contract, jnp.zeros(())
    if "strike" in bumps:
        contract = with_fields(contract, strike=bumps["strike"] + contract.strike)  # type: ignore[attr-defined]
    of_market = {BUMPS[name]: bump for name, bump in bumps.items() if name in BUMPS}
    market = trade.market.bumped(spot=zero if spot is None else spot, **of_market)
    bumped = trade._replace(contract=contract, market=market)
    return valuation(bumped, lattice, root, bumps.get("theta", zero))


def _with_gap(value: Valuation) -> Array:
    """Each Greek is found for the price and, to estimate its error, for the gap between trees."""
    return jnp.stack([value.price, value.gap])


def _of_several_assets(trade: Trade, lattice: Lattice, root: Array) -> tuple[Priced, Array]:
    """Reverse mode, since correlations are many. Delta and gamma come from the read."""

    def by_spots(market: CorrelatedMarket, today: Array) -> tuple[Array, Any]:
        def price(spots: Array) -> tuple[Array, Valuation]:
            moved = with_fields(market, spots=spots)
            value = valuation(trade._replace(market=moved), lattice, root, today)
            return _with_gap(value), value

        def delta(spots: Array) -> tuple[Array, Any]:
            slopes, value = jax.jacfwd(price, has_aux=True)(spots)
            return slopes, (slopes, value)

        gamma, (slopes, value) = jax.jacfwd(delta, has_aux=True)(trade.market.spots)
        return _with_gap(value)[: 1 + lattice.extrapolates], (value, slopes, gamma)

    (by, theta), (at, delta, gamma) = jax.jacrev(by_spots, (0, 1), has_aux=True)(
        trade.market, jnp.zeros(())
    )
    if not lattice.extrapolates:  # its gap is zero, and needs no reverse pass
        by, theta = jax.tree.map(lambda x: jnp.concatenate([x, 0 * x]), (by, theta))
    found = {
        "delta": delta,
        "gamma": gamma,
        "vega": by.vols,
        "rho": by.rate,
        "div_rho": by.div_yields,
        "theta": theta,
        "corr_vega": (by.corr + by.corr.mT) * (1 - jnp.eye(trade.market.assets)),
    }
    return with_errors(trade, at, found), at.covered


def _from_first_nodes(trade: Trade, lattice: Lattice, root: Array) -> tuple[Priced, Array]:
    """Delta and gamma alone, which need no derivative of the rollback but only of the read."""

    def price(moves: Array) -> tuple[Array, Valuation]:
        value = valuation(trade, lattice, root, jnp.zeros(()), moves[..., None])
        return value.price, value

    def delta(moves: Array) -> tuple[Array, tuple[Array, Valuation]]:
        slopes, value = jax.jacfwd(price, has_aux=True)(moves)
        return slopes, (slopes, value)

    gamma, (slopes, at) = jax.jacfwd(delta, has_aux=True)(jnp.zeros(root.shape))
    unknown = {"vega": slopes, "rho": at.price, "div_rho": slopes, "theta": at.price}
    found = {"delta": slopes, "gamma": gamma} | {x: y * jnp.nan for x, y in unknown.items()}
    return at.priced(trade)._replace(greeks=found), at.covered


def _theta_by_scaling(trade: Trade, greeks: dict[str, Array]) -> Array:
    """Without dates, expiry enters only as σ²T, rT and qT, so theta needs no tangent of its own."""
    market, expiry = trade.market, trade.contract.expiry
    change = market.vol / 2 * greeks["vega"] + market.rate * greeks["rho"]
    return -(change + market.div_yield * greeks["div_rho"]) / jnp.where(expiry > 0, expiry, 1)


def _two_derivatives(function: Callable[[Array], Valuation]) -> tuple[Valuation, Array, Array]:
    """A valuation at a bump of zero, and the first two derivatives of `_with_gap` in the bump."""
    at, along = (jnp.zeros(()),), (jnp.ones(()),)

    def price(bump: Array) -> tuple[Array, Valuation]:
        value = function(bump)
        return _with_gap(value), value

    def slope(bump: Array) -> tuple[Array, Valuation]:
        return jax.jvp(price, (bump,), along, has_aux=True)[1:]

    first, second, value = jax.jvp(slope, at, along, has_aux=True)
    return value, first, second
