"""Implied vols of calls and puts in any exercise style."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.arguments import numbers
from jaxtree.core.checks import InputError
from jaxtree.core.display import as_columns
from jaxtree.core.precision import as_result, is_tracing
from jaxtree.core.terms import Module, Numbers, batch_shape, is_traced
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.valuation import Trade, valuation
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.default.smoothing import normal_density, normal_step
from jaxtree.markets.market import Market
from jaxtree.measures.calls import prepare
from jaxtree.measures.price import measure_price
from jaxtree.runtime.run import run, run_refined

STATUSES = (
    "ok",
    "below_intrinsic",
    "above_upper_bound",
    "no_time_value",
    "expired",
    "no_quote",
    "unresolved",
)
OK, BELOW_INTRINSIC, ABOVE_UPPER_BOUND, NO_TIME_VALUE, EXPIRED, NO_QUOTE, UNRESOLVED = range(7)

# The vol found returns the quote to this share of the spot.
TOLERANCE = 1e-9
# At this vol × √expiry an option is within 1e-4 of its upper bound.
MOST_DEVIATION = 8.0
MOST_ITERATIONS = 60


class ImpliedVol(Module):
    """`vol` is NaN unless the status is "ok". `code` indexes `STATUSES`, for use under `jit`."""

    vol: Array
    code: Array

    @property
    def ok(self) -> Array:
        return self.code == OK

    @property
    def status(self) -> np.ndarray:
        return np.array(STATUSES)[np.asarray(self.code)]

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns of `vol` and `status`, as a DataFrame takes them."""
        return as_columns(self._shown(), np.ndim(self.vol))

    def _shown(self) -> dict[str, Any]:
        reason = {"code": self.code} if is_traced(self.code) else {"status": self.status}
        return {"vol": self.vol} | reason


def implied_vol(
    quotes: Numbers,
    contract: Vanilla,
    market: Market,
    lattice: Lattice | None = None,
    *,
    mesh: Mesh | None = None,
) -> ImpliedVol:
    """The flat vol at which `price` returns each quote. The market's own vol is not used.

    A quote with no vol gets the reason as its status:

    - "below_intrinsic": less than the option is worth with no vol at all
    - "no_time_value": equal to that, so that a range of vols fits
    - "above_upper_bound": more than any vol gives
    - "expired", and "no_quote" for NaN or zero
    - "unresolved": the lattice has no price, or jumps over the quote; or traced input is bad

    Derivatives are by the implicit function theorem, and are zero where there is no vol.
    """
    book, lattice = prepare(Trade(contract, market), lattice)
    if not isinstance(contract, Vanilla):
        raise InputError(
            f"contract is a {type(contract).__name__}, not a Vanilla: use calibrate instead"
        )
    quotes = numbers("quotes", quotes)
    # The quotes ride in the vol's place, which makes each of them a row of the book.
    book = _with_vol(book, quotes)
    xp: Any = jnp if is_traced(quotes) else np
    book = _with_vol(book, xp.broadcast_to(quotes, batch_shape(book)))
    return ImpliedVol(*(_solve if is_traced(book) else _solve.fun)(book, lattice, mesh))


def _with_vol(book: Trade, vol: Numbers) -> Trade:
    return eqx.tree_at(lambda trade: trade.market.vol, book, vol)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _solve(book: Trade, lattice: Lattice, mesh: Mesh | None) -> tuple[Array, Array]:
    quotes = book.market.vol
    xp: Any = jnp if is_traced(quotes) else np
    usable = xp.clip(xp.nan_to_num(xp.asarray(quotes, float)), 0, 1e100)
    found = run_refined(measure_implied, _with_vol(book, usable), lattice, mesh)
    xp = jnp if is_tracing() else np
    code = xp.nan_to_num(found["code"], nan=UNRESOLVED).astype(int)
    code = xp.where((xp.asarray(quotes) < 0) & (code == NO_QUOTE), BELOW_INTRINSIC, code)
    return as_result(found["vol"]), as_result(code)


@_solve.defjvp
def _solve_tangent(mesh: Mesh | None, primals: Any, tangents: Any) -> Any:
    (book, lattice), (change, _) = primals, tangents
    vol, code = _solve(book, lattice, mesh)
    solved = _with_vol(book, jnp.where(code == OK, vol, 0.2))

    def price(trade: Trade) -> Array:
        return run(measure_price, trade, lattice, mesh)["price"]

    vega = jax.jvp(
        lambda v: price(_with_vol(solved, v)), (solved.market.vol,), (jnp.ones_like(vol),)
    )[1]
    moved = jax.jvp(price, (solved,), (_with_vol(change, jnp.zeros_like(vol)),))[1]
    per_price = jnp.where(code == OK, 1 / jnp.where(code == OK, vega, 1), 0)
    return (vol, code), (per_price * (change.market.vol - moved), np.zeros(code.shape, jax.float0))


class _Search(NamedTuple):
    tries: Array
    trial: Array  # the next vol to price
    low: Array
    high: Array
    vol: Array  # the last vol priced
    miss: Array  # by how much its price exceeded the quote
    floor: Array  # the price with no vol
    error: Array  # the lattice's estimate, for the last price


def measure_implied(trade: Trade, lattice: Lattice, root: Array) -> tuple[dict[str, Array], Array]:
    """Secant steps on the log of the time value, from Black's vol, within a shrinking bracket."""
    quote, expiry = trade.market.vol, trade.contract.expiry
    tolerance = TOLERANCE * trade.market.spot
    years = jnp.maximum(expiry, 1e-12)
    most = MOST_DEVIATION / jnp.sqrt(years)

    def unfinished(search: _Search) -> Array:
        hopeless = (search.tries > 0) & ~(quote > search.floor + tolerance)
        close = (abs(search.miss) <= tolerance) | (search.high - search.low < 1e-13 * search.high)
        return ~hopeless & ~close & (search.tries < MOST_ITERATIONS) & (expiry > 0) & (quote > 0)

    def step(search: _Search) -> _Search:
        vol, first = search.trial, search.tries == 0
        value = valuation(_with_vol(trade, vol), lattice, root, jnp.zeros(()))
        price, error = value.price[0], value.error[0]
        floor, miss = jnp.where(first, price, search.floor), price - quote
        # A textbook tree has no price when the vol is too low for its drift.
        low, high = jnp.where(miss > 0, search.low, vol), jnp.where(miss > 0, vol, search.high)
        here, before = (jnp.log1p(x / (quote - floor)) for x in (miss, search.miss))
        slope = jnp.where(search.tries == 1, guess_slope, (here - before) / (vol - search.vol))
        trial = jnp.where(first, guess, vol - here / slope)
        # Every fourth late step bisects, in case the secant is only creeping.
        trusted = (trial > low) & (trial < high) & ((search.tries < 8) | (search.tries % 4 > 0))
        fallback = jnp.where(high < most, (low + high) / 2, jnp.minimum(2 * low + 0.05, most))
        return _Search(
            search.tries + 1,
            jnp.where(trusted, trial, fallback),
            low,
            high,
            vol,
            miss,
            floor,
            error,
        )

    guess, guess_slope = _black_vol(trade, quote, years)
    zero = jnp.zeros(())
    end = lax.while_loop(
        unfinished, step, _Search(jnp.array(0), zero, zero, most, zero, zero + jnp.inf, zero, zero)
    )
    code = UNRESOLVED
    for holds, status in (  # the last that holds wins
        ((end.low >= most) & (end.miss < 0), ABOVE_UPPER_BOUND),
        (abs(end.miss) <= 4 * tolerance, OK),
        (quote <= end.floor + tolerance, NO_TIME_VALUE),
        (quote < end.floor - tolerance, BELOW_INTRINSIC),
        (quote == 0, NO_QUOTE),
        (expiry == 0, EXPIRED),
    ):
        code = jnp.where(holds, status, code)  # type: ignore[assignment]
    vol = jnp.where(code == OK, end.vol, jnp.nan)
    error = jnp.where(code == OK, end.error / jnp.maximum(trade.market.spot, quote), 0)
    return as_one_point({"vol": vol, "code": jnp.asarray(code, float), "relative_error": error})


def _black_vol(trade: Trade, quote: Array, years: Array) -> tuple[Array, Array]:
    """Roughly the vol if it were European, and the slope there of the log of its time value."""
    option: Any = trade.contract
    market = _with_vol(trade, jnp.zeros(())).market
    discount = jnp.exp(-market.accrual(jnp.zeros(()), years).rate)
    forward = market.spot * market.growth(years) * market.left_by_dividends(market.spot, years)
    wanted = quote / discount - jnp.maximum(option.right * (forward - option.strike), 0)
    less, more = jnp.minimum(forward, option.strike), jnp.maximum(forward, option.strike)
    gap = jnp.log(less / more)

    def halve(k: Array, log_deviation: Array) -> Array:
        deviation = jnp.exp(log_deviation)
        d1 = gap / deviation + deviation / 2
        time_value = less * normal_step(d1) - more * normal_step(d1 - deviation)
        return log_deviation + jnp.where(time_value > wanted, -3, 3) * 0.5**k

    deviation = jnp.exp(lax.fori_loop(0, 22, halve, jnp.array(-4.0)))
    vega = less * normal_density(gap / deviation + deviation / 2) * jnp.sqrt(years)
    return deviation / jnp.sqrt(years), vega / wanted
