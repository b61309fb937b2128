"""Options on an average."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.contracts.averaging import Averaging, averaging, check_weights
from jaxtree.contracts.base import Event, Hints
from jaxtree.contracts.exercise import Exercise, Option, strike_for
from jaxtree.core.arguments import (
    Names,
    check_dates,
    check_right,
    increasing,
    numbers,
    optional,
    pad_with_infinity,
    right_sign,
    single_choice,
    years,
)
from jaxtree.core.checks import Check, InputError, for_all, not_negative
from jaxtree.core.interpolation import POINTS, LogGrid, interpolate_stably, table_weights, take
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes, Offer, TreeExtent, weighted_sum
from jaxtree.core.precision import are_words
from jaxtree.core.terms import SAME_DATE, Numbers, with_fields
from jaxtree.markets.base import AnyMarket
from jaxtree.markets.exposure import Exposure

# The grid of averages spans those of paths this many standard deviations from the forward.
DEVIATIONS = 4.2


class Asian(Option):
    """An option on the average A of the spot on some dates, or over a window.

    A fixed-strike call pays max(A - strike, 0), and a floating one max(S - A, 0) at expiry. Early
    exercise pays on the average so far.

    The state is the average of the fixings from today on (Hull and White's method), on a grid that
    follows its likely range from one fixing to the next and is read with sixth-order polynomials.

    Args:
        right: "call" or "put"; or +1 or -1, which may be traced.
        strike: A price, in the spot's currency. Leave it out if it floats.
        expiry: Years from today. It may be after the last fixing.
        fixings: Rising times in years, along a last axis. Today's spot counts only if 0 is listed.
            Times before today need `past_fixings` or `past_average`.
        average: "arithmetic" or "geometric".
        strike_type: "fixed" or "floating".
        past_fixings: The prices that are already fixed, along a last axis.
        exercise: "european", "american" or "bermudan".
        exercise_times: A Bermudan's dates in years, along a last axis. Expiry is always one too.
        grid: Rising averages to use as states, to study the textbook method. Values are flat beyond
            them. It can converge to the wrong price unless it is refined with the steps.
        interpolation: "polynomial", or the textbook's "linear".
        first_exercise: The time from which an American may be exercised; today if not given.
        weights: One for each past fixing and then each other. They are equal if not given.
        window: [start, end] in years, in place of fixings, for a European on a continuous average.
            It is right to about 1e-6 of the spot.
        past_average: The average so far, of a schedule or a window that began before today.

    Example:
        >>> call = jt.Asian("call", 100, 1, fixings=np.arange(1, 13) / 12)
        >>> print(jt.price(call, jt.Market(spot=100, rate=0.05, vol=0.25)).round(3))
        7.312
    """

    right: Numbers
    strike: Numbers | None
    expiry: Numbers
    fixings: Numbers
    average: str = eqx.field(static=True)
    strike_type: str = eqx.field(static=True)
    past_fixings: Numbers | None
    weights: Numbers | None
    exercise: Exercise
    grid: Numbers | None
    interpolation: str = eqx.field(static=True)
    span: Numbers | None = eqx.field(init=False, repr=False)  # see `Averaging`
    # Whether any fixing of today has been made already, at the spot, so that Greeks hold it fixed.
    is_aged: bool = eqx.field(static=True, init=False, repr=False)
    # The centre and spacing of the library's own grid after each number of fixings, and its size.
    layout: tuple[Array, Array, Array] | None = eqx.field(init=False, repr=False)

    own_axes: ClassVar = {"fixings": 1, "past_fixings": 1, "weights": 1, "grid": 1, "span": 1}
    paddings: ClassVar = dict.fromkeys(("fixings", "past_fixings", "weights"), pad_with_infinity)
    in_fixed_point: ClassVar = True

    def __init__(
        self,
        right: Names | Numbers,
        strike: Numbers | None = None,
        expiry: Numbers = None,
        fixings: Numbers = (),
        average: str = "arithmetic",
        strike_type: str = "fixed",
        past_fixings: Numbers | None = None,
        exercise: Names | Exercise = "european",
        exercise_times: Numbers | None = None,
        grid: Numbers | None = None,
        interpolation: str = "polynomial",
        *,
        first_exercise: Numbers | None = None,
        weights: Numbers | None = None,
        window: Numbers | None = None,
        past_average: Numbers | None = None,
    ) -> None:
        self.right = right_sign(right)
        self.strike_type, self.strike = strike_for(strike_type, strike)
        self.expiry = years("expiry", expiry)
        self.average = single_choice("average", average, ("arithmetic", "geometric"))
        self.exercise = Exercise.of(exercise, exercise_times, first_exercise)
        self.fixings, self.past_fixings, self.weights, self.span = averaging(
            fixings, past_fixings, weights, window, past_average
        )
        if window is not None and not self.exercise.is_european:
            raise InputError("window is given, but a continuous average is European: give fixings")
        self.grid = optional(numbers, "grid", grid)
        self.interpolation = single_choice("interpolation", interpolation, ("polynomial", "linear"))
        self.layout = None
        self.is_aged = False
        least = 2 if self.interpolation == "linear" else 4
        if self.grid is not None and self.grid.shape[-1:] < (least,):
            raise InputError(f"grid has shape {self.grid.shape}: give at least {least} averages")

    def _arguments(self) -> dict[str, Any]:
        if self.span is None:
            return self._shown()
        so_far = None if self.past_fixings is None else self.past_fixings[..., 0]
        samples = {"fixings": (), "past_fixings": None, "weights": None}
        return self._shown() | samples | {"window": self.span[..., ::2], "past_average": so_far}

    def _scale(self, prices: Array) -> Array:
        """Prices on the scale on which they are averaged."""
        return jnp.log(prices) if self.average == "geometric" else prices

    def _unscale(self, mean: Array) -> Array:
        return jnp.exp(mean) if self.average == "geometric" else mean

    def _past(self) -> tuple[Any, Any]:
        """The weight of the prices that are already fixed, and their weighted, scaled sum."""
        if self.past_fixings is None:
            return 0, 0.0
        known = self.past_fixings < jnp.inf
        weights = known * self._weight(jnp.arange(len(known)))
        return weights.sum(), (weights * self._scale(jnp.where(known, self.past_fixings, 1))).sum()

    def _weight(self, place: Array) -> Any:
        """By its place in the whole schedule. What pads the list weighs as much as the last."""
        if self.weights is None:
            return jnp.ones(jnp.shape(place))
        return take(self.weights, jnp.minimum(place, (self.weights < jnp.inf).sum() - 1))

    def _coming_weight(self, done: Array) -> Any:
        """That of the fixing that follows `done` of those to come."""
        past = 0 if self.past_fixings is None else (self.past_fixings < jnp.inf).sum()
        return self._weight(past + done)

    def _weight_from_today(self, done: Array) -> Any:
        if self.weights is None:
            return done
        places = jnp.arange(len(self.fixings))
        return jnp.where(places < done, self._coming_weight(places), 0).sum()

    def _schedule(self) -> Averaging:
        return Averaging(self.fixings, self.past_fixings, self.weights, self.span)

    def in_market(self, market: AnyMarket) -> Self:
        if self.span is None or (jumps := market.dividend_times()) is None:
            return self
        return with_fields(self, **self._schedule().redrawn(self.span, jumps)._asdict())

    def sized(self, extent: TreeExtent) -> Self:
        if self.grid is not None:
            return self
        weights = self._coming_weight(jnp.arange(len(self.fixings)))
        ends = extent.envelope(jnp.minimum(self.fixings, self.expiry), DEVIATIONS)
        means = (jnp.cumsum(weights * self._scale(end)) / jnp.cumsum(weights) for end in ends)
        # Before the first fixing the states weigh nothing.
        low, high = (jnp.append(1.0, self._unscale(mean)) for mean in means)
        # Early exercise leaves kinks across the states, and a textbook tree smooths none at all.
        early = not self.exercise.is_european
        size = 8 * math.ceil(7 * extent.fineness * (1 + extent.sweep) * (1 + early))
        size = size if extent.smooth else 1024
        # However soon a fixing comes, today's value is read from the nodes on each side.
        read = extent.smooth * (POINTS + 2) * extent.spacing
        spacings = jnp.maximum(jnp.hypot(jnp.log(high / low), read), 2e-4) / (size - 1)
        centres = jnp.sqrt(low * high) * jnp.exp(spacings / 2)
        layout = lax.stop_gradient((centres, spacings, jnp.zeros(size)))
        return with_fields(self, layout=layout)

    def _log_grid(self, done: Array | int) -> LogGrid:
        assert self.layout is not None
        centres, spacings, states = self.layout
        return LogGrid(centres[done], spacings[done], len(states))

    def _states(self, nodes: Nodes, done: Array) -> Array:
        """The averages on the grid after `done` fixings. Only a user's has the past in them."""
        if self.grid is not None:
            return nodes.state(self.grid)
        log_grid = self._log_grid(done)
        return nodes.state(log_grid.price(jnp.arange(log_grid.width)))

    def _with_spot(self, nodes: Nodes, done: Array) -> Array:
        """Those states once the spot is added as one more fixing."""
        before = self._weight_from_today(done) + (0 if self.grid is None else self._past()[0])
        weight = self._coming_weight(done)
        total = before * self._scale(self._states(nodes, done))
        spots = nodes.spots
        if self.is_aged:
            spots = jnp.where(nodes.time > SAME_DATE, spots, lax.stop_gradient(spots))
        return self._unscale((total + weight * self._scale(spots)) / (before + weight))

    def _whole(self, states: Array, done: Array) -> Array:
        """The averages that states stand for, with the prices that are already fixed."""
        if self.grid is not None or self.past_fixings is None:
            return states
        (count, past), since = self._past(), self._weight_from_today(done)
        weight = jnp.where(count + since > 0, count + since, 1)
        return self._unscale((past + since * self._scale(states)) / weight)

    def _read(
        self, values: Array, done: Array | int, averages: Array, weigh: Any = weighted_sum
    ) -> Array:
        """The values at `averages`, each read from its own spot's column."""
        values = jnp.moveaxis(values, 0, -1)
        averages = jnp.moveaxis(
            jnp.broadcast_to(averages, (len(averages), *values.shape[:-1])), 0, -1
        )
        if self.grid is None and self.interpolation == "polynomial" and not are_words(values):
            read = interpolate_stably(self._log_grid(done), values, averages)
        else:
            grid = (
                self.grid
                if self.grid is not None
                else self._log_grid(done).price(jnp.arange(values.shape[-1]))
            )
            start, weights = table_weights(
                grid, averages, 2 if self.interpolation == "linear" else 4
            )
            near = [take(values, start + k) for k in range(len(weights))]
            read = weigh(weights, near)
        return jnp.moveaxis(read, -1, 0)

    def _offer_after(self, nodes: Nodes, done: Array) -> Offer:
        averages = self._whole(self._states(nodes, done), done)
        if self.strike is None:
            value = nodes.spots - averages
            gain = nodes.move.payout * nodes.spots - nodes.move.interest * averages
        else:
            value = averages - self.strike + jnp.zeros(nodes.shape)
            gain = nodes.move.interest * value
        started = self._past()[0] + done > 0
        return Offer(jnp.where(started, self.right * value, NOT_ON_OFFER), self.right * gain)

    def state_labels(self, nodes: Nodes) -> Array:
        """The average so far. Before any fixing there is none."""
        done = nodes.passed["fixings"]
        averages = self._whole(self._states(nodes, done), done).ravel()
        return jnp.where(self._past()[0] + done > 0, averages, jnp.nan)

    def intrinsic(self, nodes: Nodes) -> Offer:
        return self._offer_after(nodes, nodes.passed["fixings"])

    def _fixes_at_expiry(self) -> Array:
        return abs(self.fixings - self.expiry) <= SAME_DATE

    def _margin(self, nodes: Nodes, averages: Array) -> Array:
        gain = nodes.spots - averages if self.strike is None else averages - self.strike
        return self.right * gain

    def payoff(self, nodes: Nodes) -> Array:
        # A fixing at expiry is made here, exactly, rather than by interpolating a kink.
        done, fixes = nodes.passed["fixings"], self._fixes_at_expiry().any()
        states = jnp.where(fixes, self._with_spot(nodes, done), self._states(nodes, done))
        averages = self._whole(states, done + fixes)
        paid = nodes.maximum(0.0, self._margin(nodes, averages), grids=1)
        return jnp.where(fixes & (self.expiry > 0), self.or_exercised(nodes, paid), paid)

    def events(self) -> tuple[Event, ...]:
        def fix(nodes: Nodes, done: Array, after: Array) -> Array:
            states = self._with_spot(nodes, done)
            held = self._read(after, done + 1, states, nodes.weigh)
            if (dates := self.exercise.times) is not None:
                due = (abs(dates - jnp.asarray(self.fixings)[done]) <= SAME_DATE).any()
                paid = self._margin(nodes, self._whole(states, done + 1))
                held = nodes.or_paid(held, jnp.where(due, paid, NOT_ON_OFFER))
            # An American may exercise just before a fixing, on the average without it.
            return self.or_exercised(nodes.before("fixings"), held, nodes.time > SAME_DATE)

        def between_fixings(times: Array) -> Array:
            """Exercise on the day of a fixing is decided with it, where the kink is the spot's."""
            shared = (abs(times[:, None] - self.fixings) <= SAME_DATE).any(1)
            return jnp.where(shared, jnp.inf, times)

        times = jnp.where(self._fixes_at_expiry(), jnp.inf, self.fixings)
        smooth = self.exercise.is_european
        others = (
            each._replace(times=between_fixings(each.times))
            if each.name == "exercise_times"
            else each
            for each in super().events()
        )
        return (Event("fixings", times, fix, smooth, exercises=not smooth), *others)

    def initial_state(self, values: Array) -> Array:
        if self.past_fixings is None or self.grid is None:
            return values[0]
        count, past = self._past()
        so_far = self._unscale(past / jnp.where(count > 0, count, 1))
        return self._read(values, 0, jnp.full((1,) * values.ndim, so_far))[0]

    def exposure(self) -> Exposure | None:
        if self.grid is not None:
            return None
        first, never = self.fixings[0], jnp.asarray(jnp.inf)
        if self.strike is None:
            fresh = (self._past()[0] == 0) & (first > SAME_DATE)
            return Exposure(jnp.where(fresh, first, -never), never)
        last = take(self.fixings, jnp.maximum((self.fixings < never).sum() - 1, 0))
        return Exposure(-never, last)

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        scales = self.strike is not None and self.past_fixings is None and self.grid is None
        return Hints(
            strike_degree=1 if scales and not self.is_aged else None,
            linear_tails=True,
            regular_offer=True,
            covers_exercise=True,
            distinct_dates=True,
        )

    def may_pay_early(self) -> bool:
        return not self.exercise.is_european

    def aged(self, years: float) -> Self:
        later = self._with_time_passed(years, **self._schedule().aged(years)._asdict())
        return with_fields(later, is_aged=True)

    def checks(self) -> Iterator[Check]:
        yield check_right(self.right)
        if self.strike is not None:
            yield not_negative("strike", self.strike)
        yield from super().checks()
        yield check_dates("fixings", self.fixings, self.expiry)
        yield increasing("fixings", self.fixings)
        some = self.fixings[..., 0] < np.inf
        if (past := self.past_fixings) is not None:
            yield for_all(Check(past > 0, "past_fixings has {:g}: give prices above zero", (past,)))
            some = some | (past[..., 0] < np.inf)
        yield Check(some, "fixings is empty: give at least one time, or past_fixings")
        if (weights := self.weights) is not None:
            yield from check_weights(weights, self.fixings, past)
        if (grid := self.grid) is not None:
            holds = (grid[..., 1:] > grid[..., :-1]) & (grid[..., :-1] > 0)
            yield for_all(
                Check(holds, "grid has {:g}: give rising averages above zero", (grid[..., 1:],))
            )
