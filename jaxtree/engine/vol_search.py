"""Search for the flat vol at which one call or put has a given price."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtree.core.terms import Numbers
from jaxtree.engine.results import Accuracy
from jaxtree.engine.sweeps import as_one_point
from jaxtree.engine.trade import Trade, judged_by
from jaxtree.engine.valuation import Valuation, valuation
from jaxtree.engine.vol_guess import Black, floor_between, is_american, plain_option, with_vol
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
# Within this share of the spot of its bounds, the price with no vol must be found on the lattice.
NEAR_FLOOR = 1e-5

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
    slack: Numbers = 0.0  # by how much more than the tolerance the last step may miss the price
    guess: Numbers = 0.0  # the vol to try first, if it is not zero


class Implied(NamedTuple):
    vol: Numbers  # NaN unless the code is OK
    vega: Numbers
    code: Numbers  # a place in `STATUSES`
    accuracy: Accuracy  # of the price at that vol


class Search(NamedTuple):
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


class Problem(NamedTuple):
    """What is known of a quote before any lattice has priced it."""

    quote: Array
    slack: Array
    spot: Array
    years: Array
    black: Black
    least: Array  # a lower bound on the price with no vol
    may_be_floor: Array  # whether the quote is too near that bound to do without the price itself
    intrinsic: Array
    # Beside the exercise boundary the time value grows as a square, rather than exponentially.
    deep: Array

    @classmethod
    def of(cls, trade: Trade) -> "Problem":
        option = plain_option(trade)
        assert option is not None and trade.quote is not None
        quote, spot = trade.quote.price, trade.market.spot
        years = jnp.maximum(trade.contract.expiry, 1e-12)
        black, (least, at_most) = (
            Black.of(trade, option, years),
            floor_between(trade, option, years),
        )
        intrinsic = jnp.where(is_american(option), option.right * (spot - option.strike), 0)
        deep = (intrinsic > 0) & (intrinsic >= least) & (quote - least < least - black.least)
        # Where there is no upper bound, the lower one is only rough.
        is_above = (quote >= least - NEAR_FLOOR * spot) | (at_most == jnp.inf)
        may_be_floor = is_above & (quote <= at_most + NEAR_FLOOR * spot)
        return cls(
            quote, trade.quote.slack, spot, years, black, least, may_be_floor, intrinsic, deep
        )

    @property
    def tolerance(self) -> Array:
        return TOLERANCE * self.spot

    @property
    def most_vol(self) -> Array:
        return MOST_DEVIATION / jnp.sqrt(self.years)

    def first_vol(self, known: Quote) -> Array:
        """Between Black's for the price and Black's for the time value, or near a known vol."""
        black, prices = self.black, jnp.stack([self.quote, known.known_price])
        lifted = prices - jnp.maximum(self.least - black.least, 0)
        whole, own = jax.vmap(jax.vmap(black.vol))(jnp.stack([prices, lifted]))
        share = jnp.where(self.intrinsic >= self.least, SHARE_TODAY, SHARE_LATER)
        guess, theirs = whole + share * (own - whole)
        # Black's change of vol from a known quote, scaled to agree with the vega known there.
        vol = known.known_vol
        moved = vol + (guess - theirs) * black.vega(theirs) / known.known_vega
        guess = jnp.where((moved > vol / 2) & (moved < 2 * vol), moved, guess)
        return jnp.where(known.guess > 0, known.guess, guess)


def measure_implied(trade: Trade, lattice: Lattice, root: Array) -> tuple[Implied, Array]:
    """For a trade that is a `plain_option`."""
    problem = Problem.of(trade)
    end = search_vol(problem, trade, lattice, root)
    code = _status(end, problem, trade.contract.expiry)
    vol = jnp.where(code == OK, jnp.where(end.found, end.trial, end.vol), jnp.nan)
    relative_error = jnp.where(code == OK, end.error / judged_by(problem.quote, problem.spot), 0)
    accuracy = Accuracy(end.error, relative_error)
    return as_one_point(Implied(vol, end.vega, jnp.asarray(code, float), accuracy))


def search_vol(problem: Problem, trade: Trade, lattice: Lattice, root: Array) -> Search:
    """Secant steps on the log of the time value, within a shrinking bracket.

    They start from Black's vol, or from a known quote's. The last step is not priced if it is so
    short that even a poor slope would do, so that a vol takes two or three prices.
    """
    assert trade.quote is not None
    zero = jnp.zeros(())
    quote, known_price, known_vol, known_vega, *_ = trade.quote
    first_vol, tolerance = problem.first_vol(trade.quote), problem.tolerance

    def unfinished(search: Search) -> Array:
        hopeless = ~(quote > search.floor + tolerance) & (search.tries > 0)
        narrow = search.high - search.low < 1e-13 * search.high
        alive = (trade.contract.expiry > 0) & (quote > 0) & (quote >= search.floor - tolerance)
        return alive & ~(hopeless | narrow | search.found) & (search.tries < MOST_ITERATIONS)

    def step(search: Search) -> Search:
        value = valuation(with_vol(trade, search.trial), lattice, root, zero)
        return _next(search, value, problem, first_vol, lattice.extrapolates)

    same = (known_vol > 0) & (known_price == quote)
    start = Search(
        tries=jnp.array(0),
        trial=jnp.where(same, known_vol, jnp.where(problem.may_be_floor, 0, first_vol)),
        low=zero,
        high=problem.most_vol,
        vol=known_vol,
        miss=jnp.where(known_vol > 0, known_price - quote, jnp.inf),
        vega=known_vega,
        floor=jnp.where(problem.may_be_floor, problem.intrinsic, problem.least),
        error=zero,
        found=same,
    )
    return lax.while_loop(unfinished, step, start)


def _next(
    search: Search, value: Valuation, problem: Problem, first_vol: Array, smooth: bool
) -> Search:
    """The search once its trial has that value. Only on a `smooth` lattice may it stop short."""
    vol, quote, most = search.trial, problem.quote, problem.most_vol
    price, miss, flat = value.price[0], value.price[0] - quote, vol == 0
    floor = jnp.where(flat, price, search.floor)
    # A textbook tree has no price when the vol is too low for its drift.
    low, high = jnp.where(miss > 0, search.low, vol), jnp.where(miss > 0, vol, search.high)
    gap, slope, slope_error = _secant(search, value, problem, floor)
    trial = jnp.where(flat, first_vol, vol - gap / slope)
    # Every fourth late step bisects, in case the secant is only creeping.
    trusted = (trial > low) & (trial < high) & ((search.tries < 8) | (search.tries % 4 > 0))
    fallback = jnp.where(high < most, (low + high) / 2, jnp.minimum(2 * low + 0.05, most))

    exact = ~flat & (abs(miss) <= problem.tolerance)
    near = (
        smooth
        & ~flat
        & trusted
        & (abs(miss) * slope_error <= 2 * problem.tolerance + problem.slack)
    )
    near &= quote - floor > 1e-6 * problem.spot
    trial = jnp.where(exact, vol, jnp.where(trusted, trial, fallback))
    vol, miss = jnp.where(flat, search.vol, vol), jnp.where(flat, search.miss, miss)
    vega, error = slope * (quote - floor), value.error[0]
    return Search(search.tries + 1, trial, low, high, vol, miss, vega, floor, error, exact | near)


def _secant(
    search: Search, value: Valuation, problem: Problem, floor: Array
) -> tuple[Array, Array, Array]:
    """The miss on the search's scale, its slope in the vol, and by what share that may be wrong."""
    vol, price, black, deep = search.trial, value.price[0], problem.black, problem.deep
    miss, time_value = price - problem.quote, problem.quote - floor
    shares = (x / time_value for x in (miss, search.miss))
    here, before = (jnp.where(deep, 2 * jnp.sqrt(1 + x) - 2, jnp.log1p(x)) for x in shares)
    has_chord = (search.vol > 0) & (search.miss != miss)
    chord = jnp.where(search.vol > 0, vol - search.vol, 0)
    slope = jnp.where(has_chord, (here - before) / chord, black.vega(vol) / (price - floor))
    # Black's curvature carries the slope from the middle of the chord to that of the step.
    bend = jnp.where(deep, 0, black.bend(vol - chord / 2) - slope)
    slope *= jnp.exp(jnp.clip(bend * (chord - here / slope) / 2, -0.5, 0.5))

    # It is wrong as far as the option is unlike Black's, and the chord long.
    unlike = 0.02 + abs(miss / search.miss) + abs(problem.least - black.least) / time_value
    span = abs(chord / vol)
    noise = jnp.where(value.beside_boundary[0], BOUNDARY_NOISE, VEGA_NOISE)
    # A price barely above its floor may sit on a kink, and gets no credit.
    noise += (floor > 0) * jnp.minimum(1, (3e-4 * problem.spot / time_value) ** 2)
    curvature = 0.3 * (span * (1 + vol**2 * problem.years) + abs(before)) ** 2
    of_chord = noise + unlike * (span + abs(before)) + curvature
    return here, slope, jnp.where(has_chord, of_chord, jnp.where(black.is_exact, 0.02, 1))


def _status(end: Search, problem: Problem, expiry: Array) -> Array:
    quote, tolerance = problem.quote, problem.tolerance
    is_above = (end.low >= problem.most_vol) & (end.miss < 0)
    code = jnp.where(is_above, ABOVE_UPPER_BOUND, UNRESOLVED)
    code = jnp.where(end.found | (abs(end.miss) <= 4 * tolerance), OK, code)
    return with_floor(jnp, code, quote, end.floor, tolerance, expiry)


def with_floor(
    xp: ModuleType,
    code: Numbers,
    quote: Numbers,
    floor: Numbers,
    tolerance: Numbers,
    expiry: Numbers,
) -> Numbers:
    """The status, unless the quote is no more than the price with no vol."""
    for holds, status in (  # the last that holds wins
        (quote <= floor + tolerance, NO_TIME_VALUE),
        (quote < floor - tolerance, BELOW_INTRINSIC),
        (quote == 0, NO_QUOTE),
        (expiry == 0, EXPIRED),
    ):
        code = xp.where(holds, status, code)
    return code
