"""Options on the highest or lowest price."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.contracts.base import Event, Hints
from jaxtree.contracts.exercise import Exercise, Option, distinct, strike_for, years_nearer
from jaxtree.core.arguments import (
    Names,
    check_dates,
    check_right,
    date_lists,
    numbers,
    optional,
    pad_with_infinity,
    right_sign,
    years,
)
from jaxtree.core.checks import Check, TooLarge, positive
from jaxtree.core.interpolation import GREGORY, LogGrid, interpolate, take
from jaxtree.core.nodes import Nodes, Offer, Scale, TreeExtent, Walls
from jaxtree.core.terms import SAME_DATE, Numbers, is_traced, with_fields

# With dated monitoring, this many states lie short of today's extreme, for smoothing across it.
SPARE_STATES = 4

# Levels are put on nodes unless the drift is so great that they would be more nodes apart.
MOST_STRIDE = 8

# Dates add steps, nodes and states alike, so that the time grows as the fourth power of these.
MOST_LEVELS = 1500


class Extremes(NamedTuple):
    """The state grid: evenly spaced on the tree's scale, from today's extreme outwards."""

    spacing: Array
    paid: Array  # the extreme that each state stands for
    # If the state is the number of levels touched: their spacing in nodes, or 0 if off the nodes.
    stride: Array | None
    scale: Scale


class Lookback(Option):
    """An option on the maximum or minimum of the spot.

    A floating call pays S - min and a floating put max - S. A fixed call pays max(max - strike, 0)
    and a fixed put max(strike - min, 0).

    The state is the extreme. Under continuous monitoring the default lattice instead counts the
    levels touched, since the mean extreme is the integral over levels of the chance of touching
    them. That removes the steps^-1/2 bias of a textbook lattice.

    Args:
        right: "call" or "put"; or +1 or -1, which may be traced.
        strike: A price, in the spot's currency. Leave it out if it floats.
        expiry: Years from today.
        strike_type: "fixed" or "floating". By default it follows from whether there is a strike.
        running_extreme: The maximum or minimum so far, with today's spot if that is watched. It is
            the spot unless given, and Greeks hold it fixed.
        monitoring_times: Years, along a last axis. Without them monitoring is continuous.
        exercise: "european", "american" or "bermudan".
        exercise_times: A Bermudan's dates in years, along a last axis. Expiry is always one too.
        first_exercise: The time from which an American may be exercised; today if not given.

    Example:
        >>> put = jt.Lookback("put", expiry=1, running_extreme=108)
        >>> print(jt.price(put, jt.Market(spot=100, rate=0.05, vol=0.25)).round(2))
        19.59
    """

    right: Numbers
    strike: Numbers | None
    expiry: Numbers
    strike_type: str = eqx.field(static=True)
    running_extreme: Numbers  # None until there is a market
    monitoring_times: Numbers | None
    exercise: Exercise
    extremes: Extremes | None = eqx.field(init=False, repr=False)

    own_axes: ClassVar = {"monitoring_times": 1}
    paddings: ClassVar = {"monitoring_times": pad_with_infinity}

    def __init__(
        self,
        right: Names | Numbers,
        strike: Numbers | None = None,
        expiry: Numbers = None,
        strike_type: str | None = None,
        running_extreme: Numbers | None = None,
        monitoring_times: Numbers | None = None,
        exercise: Names | Exercise = "european",
        exercise_times: Numbers | None = None,
        *,
        first_exercise: Numbers | None = None,
    ) -> None:
        self.right = right_sign(right)
        strike_type = strike_type or ("floating" if strike is None else "fixed")
        self.strike_type, self.strike = strike_for(strike_type, strike)
        self.expiry = years("expiry", expiry)
        self.running_extreme = optional(numbers, "running_extreme", running_extreme)
        self.monitoring_times = optional(date_lists, "monitoring_times", monitoring_times)
        self.exercise = Exercise.of(exercise, exercise_times, first_exercise)
        self.extremes = None

    def in_market(self, market: Any) -> Self:
        if self.running_extreme is not None:
            return self
        fixed = lax.stop_gradient(market.spot) if is_traced(market.spot) else market.spot
        return with_fields(self, running_extreme=fixed)

    def having_reached(self, spots: Numbers) -> Self:
        """With its running extreme moved to any of these known spots that lie beyond it."""
        beyond = (self._side * (spots - self.running_extreme) > 0) & self._is_watched_today()
        return with_fields(self, running_extreme=np.where(beyond, spots, self.running_extreme))

    def _is_watched_today(self) -> Numbers:
        times = self.monitoring_times
        return np.True_ if times is None else (times <= SAME_DATE).any(-1)

    @property
    def _side(self) -> Numbers:
        """+1 if the extreme is a maximum, and -1 if it is a minimum."""
        return -self.right if self.strike is None else self.right

    def anchor(self) -> Numbers:
        """The level to beat: an extreme short of a fixed strike counts as the strike."""
        if self.strike is None:
            return self.running_extreme
        return jnp.where(
            self._side * (self.strike - self.running_extreme) > 0, self.strike, self.running_extreme
        )

    def _beyond(self, scale: Scale, prices: Array) -> Array:
        """How far past the level to beat they are."""
        return self._side * (scale.place(jnp.log(prices)) - scale.place(jnp.log(self.anchor())))

    def _level(self, scale: Scale, beyond: Array) -> Array:
        """The inverse of `_beyond`."""
        start = scale.place(jnp.log(self.anchor()))
        return jnp.exp(scale.log_price(start + self._side * beyond))

    def sized(self, extent: TreeExtent) -> Self:
        start, side, count = self.anchor(), self._side, extent.levels * 3 // 4 + 2 * SPARE_STATES
        if self.monitoring_times is not None and extent.smooth and extent.levels > MOST_LEVELS:
            raise TooLarge(
                f"monitoring_times and the steps make slices of {count:,} extremes by "
                f"{extent.levels:,} prices, which would take minutes: give fewer dates or steps, "
                "or leave the dates out for continuous monitoring"
            )
        times = self.expiry * np.linspace(0, 1, 9)

        def farthest(deviations: float) -> Array:
            low, high = extent.envelope(times, deviations)
            extreme = jnp.where(side > 0, high.max(), low.min())
            return lax.stop_gradient(self._beyond(extent.scale, extreme))

        # States lie on the nodes, unless drift takes the spot too far for that. Then one stands
        # for the end of the drift, so that a price without vol is still exact.
        counting = extent.smooth and self.monitoring_times is None
        needed = farthest(4.0) / (count - 2 * SPARE_STATES)
        steps = jnp.floor(farthest(0.0) / jnp.maximum(needed, 1e-300)) - 0.5 * counting
        stretched = jnp.where(steps >= 1, farthest(0.0) / jnp.maximum(steps, 1), needed)
        stride = jnp.maximum(jnp.ceil(needed / (extent.spacing / extent.coarseness)), 1)
        stride = jnp.where(stride <= (MOST_STRIDE if counting else 1), stride, 0)
        spacing = jnp.where(stride > 0, stride * extent.spacing, stretched)

        places = np.arange(count) - (0 if self.monitoring_times is None else SPARE_STATES)
        level = partial(self._level, extent.scale)
        paid, gaps = jax.jvp(level, (spacing * places,), (spacing * np.ones(count),))
        if counting:
            gregory = np.r_[GREGORY, np.ones(count - len(GREGORY))]
            paid = start + jnp.pad(jnp.cumsum(gregory * gaps)[:-1], (1, 0))
        extremes = Extremes(spacing, paid, stride if counting else None, extent.scale)
        return with_fields(self, extremes=extremes)

    def _states(self) -> Extremes:
        assert self.extremes is not None
        return self.extremes

    def state_labels(self, nodes: Nodes) -> Array:
        return self._states().paid

    def intrinsic(self, nodes: Nodes) -> Offer:
        extreme, side = nodes.state(self._states().paid), self._side
        if self.strike is None:
            gain = nodes.move.interest * extreme - nodes.move.payout * nodes.spots
            return Offer(side * (extreme - nodes.spots), side * gain)
        value = side * (extreme - self.strike) + jnp.zeros(nodes.shape)
        return Offer(value, nodes.move.interest * value)

    def payoff(self, nodes: Nodes) -> Array:
        paid = self.intrinsic(nodes).value
        if self.monitoring_times is None:
            return paid + self._last_touches(nodes)
        record = nodes.hinge(nodes.state(self._states().paid), self._side)
        watched = (abs(self.monitoring_times - self.expiry) <= SAME_DATE).any()
        return paid + jnp.where(watched | (self.strike is None), record, 0)

    def _last_touches(self, nodes: Nodes) -> Array:
        """Each level is a barrier whose payoff jumps at expiry: correct it as `absorb` would."""
        spacing, paid, stride, scale = self._states()
        if stride is None:
            return jnp.zeros(())
        node = jnp.round(self._beyond(scale, nodes.spots) * stride / spacing)
        states, worth = nodes.state(jnp.arange(len(paid))), self._side * jnp.diff(paid)

        def untouched(nodes_away: int) -> Array:
            """What a level that many nodes farther out would add, if there is one."""
            level, off = jnp.divmod(node + nodes_away, jnp.maximum(stride, 1))
            return ((off == 0) & (level >= states)) * take(worth, level.astype(int))

        return jnp.where((stride > 0) & (self.expiry > 0), untouched(2) / 24 - untouched(1) / 6, 0)

    def walls(self) -> Walls | None:
        if self.monitoring_times is not None:
            return None
        return Walls.ladder_from(self.anchor(), upward=self._side > 0)

    def hit(self, nodes: Nodes, values: Array, touching: ArrayLike) -> Array:
        """Beyond today's extreme, states that the spot has passed move up to it."""
        spacing, paid, stride, scale = self._states()
        reached = self._beyond(scale, nodes.spots * nodes.overshoot() ** self._side)
        beyond, offset = reached > 1e-9, 0.0 if stride is None else 0.5
        if stride is not None:
            # Sharing a touch between two states at every step would make the extreme creep up.
            level = jnp.floor(reached / spacing)
            reached = jnp.where(
                touching & (level < len(paid) - 1), spacing * (level + 0.5), reached
            )
        place = lax.stop_gradient(reached / spacing + offset)
        state = jnp.clip(jnp.floor(place + 1e-6), 0, len(paid) - 2).astype(int)
        columns = jnp.moveaxis(values, 0, -1)
        low, high = (take(columns, state[..., None] + k)[..., 0] for k in (0, 1))
        # Between states, and past the last, the value is taken as linear in the extreme.
        short = spacing * (state - offset)
        at, inner, outer = self._level(scale, jnp.stack([reached, short, short + spacing]))
        share = (at - inner) / (outer - inner)
        passed = nodes.state(jnp.arange(len(paid))) < place - 1e-6
        return jnp.where(passed & beyond, low + share * (high - low), values)

    def events(self) -> tuple[Event, ...]:
        if self.monitoring_times is None:
            return super().events()

        def monitor(nodes: Nodes, _: Array, after: Array) -> Array:
            spacing, paid = self._states()[:2]
            # Flipping a minimum's states makes them rise, as a `LogGrid`'s must.
            rising = jnp.where(self._side > 0, after, after[::-1])
            middle = jnp.where(self._side > 0, paid[len(paid) // 2], paid[::-1][len(paid) // 2])
            log_grid, columns = LogGrid(middle, spacing, len(paid)), jnp.moveaxis(rising, 0, -1)
            record = interpolate(log_grid, columns, nodes.spots[..., None], extend=True)[..., 0]
            higher = self._side > 0
            above, below = jnp.where(higher, record, after), jnp.where(higher, after, record)
            return nodes.above(nodes.state(paid), above, below)

        # If today's spot is watched it is in the running extreme, and the payoff covers expiry.
        times = distinct(self.monitoring_times, before=self.expiry - SAME_DATE)
        times = jnp.where(times > SAME_DATE, times, jnp.inf)
        return (Event("monitoring_times", times, monitor), *super().events())

    def initial_state(self, values: Array) -> Array:
        return values[0 if self.monitoring_times is None else SPARE_STATES]

    def floor(self) -> Numbers:
        return 0.0

    def hints(self) -> Hints:
        return Hints(
            linear_tails=True, regular_offer=True, covers_exercise=True, distinct_dates=True
        )

    def may_pay_early(self) -> bool:
        return not self.exercise.is_european

    def aged(self, years: float) -> Self:
        watched = years_nearer(self.monitoring_times, years)
        return self._with_time_passed(years, monitoring_times=watched)

    def checks(self) -> Iterator[Check]:
        yield check_right(self.right)
        yield from super().checks()
        for name in ("strike", "running_extreme"):
            if (level := getattr(self, name)) is not None:
                yield positive(name, level)
        if self.monitoring_times is not None:
            yield check_dates("monitoring_times", self.monitoring_times, self.expiry)

    def fits(self, market: Any) -> Iterator[Check]:
        if (extreme := self.running_extreme) is not None:
            includes = self._side * (extreme - market.spot) >= -1e-12 * market.spot
            yield Check(
                includes | ~self._is_watched_today(),
                "running_extreme is {:g}, but the spot is {:g}: include the spot in it (the "
                "maximum for a floating put or a fixed call, and otherwise the minimum)",
                (extreme, market.spot),
            )
