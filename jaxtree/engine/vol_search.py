"""Search for the flat vol at which one call or put has a given price."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.terms import Numbers
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.valuation import Trade, judged_by, valuation
from jaxtree.engine.vol_guess import Black, floor_between, with_vol
from jaxtree.lattices.base import Lattice

STATUSES = (
    "ok",
    "below_intrinsic",
    "above_upper_bound",
    "no_time_value",
    "expired",
    "no_quote",
    "unresolved",
    "no_vol_fits",
    "several_vols_fit",
)
OK, BELOW_INTRINSIC, ABOVE_UPPER_BOUND, NO_TIME_VALUE, EXPIRED, NO_QUOTE, UNRESOLVED = range(7)
NO_VOL_FITS, SEVERAL_VOLS_FIT = 7, 8

# The vol found returns the quote to four times this share of the spot.
TOLERANCE = 1e-9
# At this vol × √expiry an option is within 1e-4 of its upper bound.
MOST_DEVIATION = 8.0
MOST_ITERATIONS = 60

# By about these shares the default lattice's vega wavers, in general and beside the boundary.
VEGA_NOISE, BOUNDARY_NOISE = 2e-4, 0.04
# The first vol tried lies this far from Black's for the price towards Black's for the time value,
# if exercise with no vol would come today, or later.
SHARE_TODAY, SHARE_LATER = 0.5, 0.8


class Quote(NamedTuple):
    """A price to find the vol of, and any other of the same option whose vol is known."""

    price: Numbers
    known_price: Numbers = 0.0
    known_vol: Numbers = 0.0  # zero if there is none
    known_vega: Numbers = 0.0


class _Search(NamedTuple):
    tries: Array
    trial: Array  # the next vol to price, or the answer; zero asks for the price with no vol
    low: Array
    high: Array
    vol: Array  # the last vol priced, or zero
    miss: Array  # by how much its price exceeded the quote
    vega: Array
    floor: Array  # the price with no vol if that was needed, and otherwise less than the quote
    error: Array  # the lattice's estimate, for the last price
    found: Array


def measure_implied(trade: Trade, lattice: Lattice, root: Array) -> tuple[dict[str, Array], Array]:
    """Secant steps on the log of the time value, within a shrinking bracket.

    They start from Black's vol, or from a known quote's. The last step is not priced if it is so
    short that even a poor slope would do, so that a vol takes two or three prices.
    """
    quote, known_price, known_vol, known_vega = trade.quote
    option: Any = trade.contract
    spot, zero = trade.market.spot, jnp.zeros(())
    tolerance, years = TOLERANCE * spot, jnp.maximum(option.expiry, 1e-12)
    most = MOST_DEVIATION / jnp.sqrt(years)
    black = Black.of(trade, years)
    least, at_most = floor_between(trade, years)
    may_be_floor = quote <= at_most + 1e-5 * spot
    intrinsic = jnp.where(option.exercisable(), option.right * (spot - option.strike), 0)
    # Beside the exercise boundary the time value grows as a square, rather than exponentially.
    deep = (intrinsic > 0) & (intrinsic >= least) & (quote - least < least - black.least)

    # The vol lies between Black's for the price, and Black's for the time value.
    prices = jnp.stack([quote, known_price])
    lifted = prices - jnp.maximum(least - black.least, 0)
    whole, own = jax.vmap(jax.vmap(black.vol))(jnp.stack([prices, lifted]))
    guess, theirs = whole + jnp.where(intrinsic >= least, SHARE_TODAY, SHARE_LATER) * (own - whole)
    # Black's change of vol from a known quote, scaled to agree with the vega known there.
    moved = known_vol + (guess - theirs) * black.vega(theirs) / known_vega
    start = jnp.where((moved > known_vol / 2) & (moved < 2 * known_vol), moved, guess)

    def unfinished(search: _Search) -> Array:
        hopeless = ~(quote > search.floor + tolerance) & (search.tries > 0)
        narrow = search.high - search.low < 1e-13 * search.high
        alive = (option.expiry > 0) & (quote > 0) & (quote >= intrinsic - tolerance)
        return alive & ~(hopeless | narrow | search.found) & (search.tries < MOST_ITERATIONS)

    def step(search: _Search) -> _Search:
        vol = search.trial
        value = valuation(with_vol(trade, vol), lattice, root, zero)
        price, miss, flat = value.price[0], value.price[0] - quote, vol == 0
        floor = jnp.where(flat, price, search.floor)
        # A textbook tree has no price when the vol is too low for its drift.
        low, high = jnp.where(miss > 0, search.low, vol), jnp.where(miss > 0, vol, search.high)
        shares = (x / (quote - floor) for x in (miss, search.miss))
        here, before = (jnp.where(deep, 2 * jnp.sqrt(1 + x) - 2, jnp.log1p(x)) for x in shares)
        secant, chord = (
            (search.vol > 0) & (search.miss != miss),
            jnp.where(search.vol > 0, vol - search.vol, 0),
        )
        slope = jnp.where(secant, (here - before) / chord, black.vega(vol) / (price - floor))
        # Black's curvature carries the slope from the middle of the chord to that of the step.
        bend = jnp.where(deep, 0, black.bend(vol - chord / 2) - slope)
        slope *= jnp.exp(jnp.clip(bend * (chord - here / slope) / 2, -0.5, 0.5))
        trial = jnp.where(flat, start, vol - here / slope)
        # Every fourth late step bisects, in case the secant is only creeping.
        trusted = (trial > low) & (trial < high) & ((search.tries < 8) | (search.tries % 4 > 0))
        fallback = jnp.where(high < most, (low + high) / 2, jnp.minimum(2 * low + 0.05, most))

        # How wrong the slope may be: as far as the option is unlike Black's, and the chord long.
        # A price barely above its floor may sit on a kink, and gets no credit.
        unlike = 0.02 + abs(miss / search.miss) + abs(least - black.least) / (quote - floor)
        span = abs(chord / vol)
        noise = jnp.where(value.noisy_greeks[0] > 0, BOUNDARY_NOISE, VEGA_NOISE)
        noise += (floor > 0) * jnp.minimum(1, (3e-4 * spot / (quote - floor)) ** 2)
        curvature = 0.3 * (span * (1 + vol**2 * years) + abs(before)) ** 2
        of_secant = noise + unlike * (span + abs(before)) + curvature
        slope_error = jnp.where(secant, of_secant, jnp.where(black.is_exact, 0.02, 1))
        exact = ~flat & (abs(miss) <= tolerance)
        near = lattice.extrapolates & ~flat & trusted & (abs(miss) * slope_error <= 2 * tolerance)
        near &= quote - floor > 1e-6 * spot
        trial = jnp.where(exact, vol, jnp.where(trusted, trial, fallback))
        vol, miss = jnp.where(flat, search.vol, vol), jnp.where(flat, search.miss, miss)
        vega, error = slope * (quote - floor), value.error[0]
        return _Search(
            search.tries + 1, trial, low, high, vol, miss, vega, floor, error, exact | near
        )

    floor = jnp.where(may_be_floor, intrinsic, least)
    same = (known_vol > 0) & (known_price == quote)
    end = lax.while_loop(
        unfinished,
        step,
        _Search(
            tries=jnp.array(0),
            trial=jnp.where(same, known_vol, jnp.where(may_be_floor, 0, start)),
            low=zero,
            high=most,
            vol=known_vol,
            miss=jnp.where(known_vol > 0, known_price - quote, jnp.inf),
            vega=known_vega,
            floor=floor,
            error=zero,
            found=same,
        ),
    )
    code = UNRESOLVED
    for holds, status in (  # the last that holds wins
        ((end.low >= most) & (end.miss < 0), ABOVE_UPPER_BOUND),
        (end.found | (abs(end.miss) <= 4 * tolerance), OK),
        (quote <= end.floor + tolerance, NO_TIME_VALUE),
        (quote < end.floor - tolerance, BELOW_INTRINSIC),
        (quote == 0, NO_QUOTE),
        (option.expiry == 0, EXPIRED),
    ):
        code = jnp.where(holds, status, code)  # type: ignore[assignment]
    results = {
        "vol": jnp.where(code == OK, jnp.where(end.found, end.trial, end.vol), jnp.nan),
        "vega": end.vega,
        "code": jnp.asarray(code, float),
        "error": end.error,
        "relative_error": jnp.where(code == OK, end.error / judged_by(quote, spot), 0),
    }
    return as_one_point(results)
