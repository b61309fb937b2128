"""The default lattice."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtree.lattices.band import Band, Branching, Step, row
from jaxtree.lattices.base import Lattice, Request, step_count
from jaxtree.lattices.interpolation import Ruler, interpolate, interpolate_exercisable
from jaxtree.lattices.smoothing import SmoothNodes
from jaxtree.lattices.timeline import Periods, cut, fill, is_ahead, total
from jaxtree.market import Accrual, Market
from jaxtree.nodes import Offer
from jaxtree.terms import SAME_DATE

DEFAULT_STEPS = 400

# The fine tree has this many steps for each of the coarse one, so exactly half its spacing.
REFINEMENT = 4

# Errors fall as steps^-2, or with continuous exercise as log(steps) steps^-1.5, fitted by this.
EXERCISE_ORDER = 1.37

# The spacing when there is no vol. Any smaller, and rounding would show in gamma.
LEAST_SPACING = 4e-6

# How many standard deviations of spots one rollback of a sweep serves.
SWEEP_DEVIATIONS = 6.0


class Accurate(Lattice):
    """A trinomial lattice that needs no tuning. More `steps` buy accuracy, at a cost of steps^1.5.

    Nodes are σ√(3 dt) apart, which matches the kurtosis, and the weights make both S and √S
    grow exactly as they should. Kinks, jumps and the exercise boundary are placed between nodes
    (see `smoothing`), so the error falls smoothly: as steps^-2, or about steps^-1.4 with American
    exercise. Trees of `steps` and `steps`/4 are then extrapolated. Dates add steps of their own.

    The nodes carry no derivative. The market enters only through the weights, and the spot only
    through a polynomial read of today's slice, so autodiff of any order gives the right Greeks.

    Accuracy falls for an American option that runs for decades or whose drift swamps its vol,
    since its premium then sits within a few nodes of the boundary. `estimate` shows it.
    """

    steps: int | None = eqx.field(static=True)

    shares: ClassVar = True

    def __init__(self, steps: int | None = None) -> None:
        self.steps = None if steps is None else step_count(steps, least=16)

    def variants(self, request: Request) -> np.ndarray:
        return np.array([REFINEMENT, 1])

    def tree(self, request: Request, market: Market, variant: Array | int) -> "SmoothBand":
        return _grow(self._plan(request, market), request, market, variant)

    def _plan(self, request: Request, market: Market) -> "Plan":
        return _plan(request, market, 2 * math.ceil((self.steps or DEFAULT_STEPS) / REFINEMENT / 2))

    def combine(self, request: Request, prices: Sequence[Array]) -> Array:
        fine, coarse = prices
        ratio = jnp.where(request.exercisable, REFINEMENT**EXERCISE_ORDER, REFINEMENT**2)
        return fine + (fine - coarse) / (ratio - 1)

    def doubt(
        self, request: Request, market: Market, prices: Sequence[Array], spots: Array
    ) -> Array:
        # Over many years the exercise boundary stands still between two nodes, and the trees can
        # agree by chance. The factor is fitted to the errors of such options.
        life = market.accrual(request.today, request.expiry)
        carry = jnp.maximum(abs(life.rate), abs(life.div_yield))
        deviation, drift = jnp.sqrt(life.variance), abs(life.rate - life.div_yield)
        travel = deviation + 1.5 * drift * deviation / (life.variance + drift**2 / 100 + 1e-30)
        unseen = 0.12 * carry * travel * spots / (self.steps or DEFAULT_STEPS) ** 1.5
        unseen = jnp.where(request.exercisable, jnp.minimum(unseen, abs(prices[0]) / 100), 0)
        doubt = jnp.maximum(abs(self.combine(request, prices) - prices[0]), unseen)
        if not request.dates:
            return doubt
        # Kinks on dates only a few steps apart interfere, and the error then falls more slowly.
        plan = self._plan(request, market)
        lengths = plan.periods.length[1:-2]
        crowded = ((plan.counts[1:-2] < 3) & (lengths > SAME_DATE)).any()
        return jnp.where(crowded, jnp.maximum(doubt, abs(prices[0] - prices[1]) / 2), doubt)

    def explain(self, request: Request, market: Market) -> str | None:
        variance = float(market.accrual(request.today, request.expiry).variance)
        if self.tree(request, market, 1).valid:
            return None
        return (
            f"vol² × expiry is {variance:g}, too much for {self.steps or DEFAULT_STEPS} steps: "
            "check that vol is a fraction (0.25 for 25%) and expiry is in years, or use more steps"
        )


class SmoothBand(Band):
    served: Array  # the highest spot that can be read
    blur: Array
    softness: Array  # one per period
    blocks: Array | None

    @property
    def taken(self) -> Array | None:
        return self.blocks

    def ruler(self, step: Step) -> Ruler:
        centre, grid = self.layout(step)
        return Ruler(centre, row(self.spacings, grid), self.width)

    def nodes(self, step: Step) -> SmoothNodes:
        plain = super().nodes(step)
        softness = row(self.softness, step.period)
        return SmoothNodes(
            plain.time, plain.spots, plain.move, self.ruler(step).spacing, self.blur, softness
        )

    def read(self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None) -> Array:
        ruler = self.ruler(self.first)
        if offers is None:
            return interpolate(ruler, values, spots)
        return interpolate_exercisable(ruler, values, spots, offers)

    def covers(self, spots: Array) -> Array:
        return ~(spots > self.served)

    def own_events(self) -> tuple[Any, ...]:
        def zoom(step: Step, values: Array) -> Array:
            assert step.before is not None
            return interpolate(self.ruler(step), values, self.spots(step.before))

        return (zoom,) if len(self.spacings) > 1 else ()


class Plan(NamedTuple):
    """What the two trees share. Counts and spacings are those of the coarse one."""

    periods: Periods
    counts: Array
    steps: int  # the steps that set the spacing
    most: int  # a bound on the sum of the counts
    spacings: Array  # the main grid's, then the zoomed grid's if there are dates
    grid: Array
    glide: Array  # how far the nodes move over each period, in log price
    blur: Array
    softness: Array


def _plan(request: Request, market: Market, steps: int) -> Plan:
    dates = [times for _, times in request.dates]
    zoom_steps = 0
    if dates:
        # Each date leaves a kink or a jump, which takes a few steps to smooth out.
        zoom_steps = math.ceil(steps / 25)
        steps += zoom_steps * max(map(len, dates))
        zoom, first_date = _zoom(request, market, dates, zoom_steps / steps)
        dates.append(jnp.where(zoom > 1, first_date, jnp.inf)[None])
    periods = cut(request.today, request.expiry, dates)
    accrual = lax.stop_gradient(market.accrual(periods.start, periods.end))
    share = _clock(accrual.variance, lax.stop_gradient(periods.length))
    share = share / jnp.maximum(total(share), 1e-300)

    if dates:
        zoomed = jnp.arange(len(share)) < jnp.argmax(periods.kind == len(dates))
        grid, zooms = zoomed.astype(int), jnp.stack([1, zoom])
    else:
        grid, zooms = jnp.zeros(len(share), int), jnp.ones(1)
    narrowing = zooms[grid] if dates else 1.0
    counts = jnp.maximum(jnp.ceil(share * steps * narrowing**2 - 1e-6), 1)

    # With uneven steps, matching the kurtosis on average cancels the same error.
    variance = accrual.variance / counts
    natural = jnp.sqrt(3 * total(share * variance * narrowing**2))
    spacing = jnp.maximum(natural, LEAST_SPACING)
    drift = (accrual.rate - accrual.div_yield) / counts - variance / 4
    room = _room_for_drift(variance, spacing / narrowing)
    glide = drift - jnp.clip(drift, -room, room)
    # Where drift sweeps the boundary past the nodes, its premium is no longer a parabola.
    outrun = jnp.where(abs(drift) > 4 * room, 4 * room / abs(drift), 1)
    most = steps + 4 * zoom_steps + len(counts) - 1 if dates else steps
    blur = jnp.maximum(natural / spacing, 1e-3)
    return Plan(
        periods,
        counts,
        steps,
        most,
        spacing / zooms,
        grid,
        glide * counts,
        blur,
        (natural / spacing * outrun) ** 2,
    )


def _clock(variance: Array, years: Array) -> Array:
    """Steps are shared out by variance, or by time if there is none."""
    return jnp.maximum(variance + 1e-14 * years, 0)


def _zoom(
    request: Request, market: Market, dates: list[Array], least_share: float
) -> tuple[Array, Array]:
    """By how much to narrow the spacing before the first date, to give it `least_share` of steps.

    A kink or jump due tomorrow has no time to smooth out, and would fall between wide nodes.
    """
    times = jnp.concatenate(dates)
    first = jnp.where(is_ahead(times, request.expiry), times, request.expiry).min()
    ends = jnp.stack([first, request.expiry])
    until_first, in_all = _clock(market.accrual(request.today, ends).variance, ends)
    needed = jnp.ceil(jnp.sqrt(least_share * in_all / jnp.maximum(until_first, 1e-300)))
    return lax.stop_gradient(jnp.clip(needed, 1, 100)), first


def _room_for_drift(variance: Array, spacing: Array) -> Array:
    """The drift per step that keeps the weights positive. The nodes glide by any more."""
    spread = jnp.clip(variance / spacing**2, 0, 1)
    limit = jnp.minimum(0.5 - jnp.sqrt(jnp.maximum(0.25 - spread, 0)), jnp.sqrt(1 - spread))
    return 0.9 * limit * spacing * jnp.exp(-spacing)


def _probabilities(accrual: Accrual, glide: Array, spacing: Array) -> tuple[Array, ...]:
    """Match the mean and the mean square of √(S'/S) on three branches."""
    drift = accrual.rate - accrual.div_yield - glide
    mean = jnp.expm1(drift / 2 - accrual.variance / 8)
    square = mean**2 - jnp.exp(drift) * jnp.expm1(-accrual.variance / 4)
    rise, fall = jnp.expm1(spacing / 2), jnp.expm1(-spacing / 2)
    up = (square - mean * fall) / (rise * (rise - fall))
    down = (square - mean * rise) / (fall * (fall - rise))
    return down, 1 - up - down, up


def _grow(plan: Plan, request: Request, market: Market, split: Array | int) -> SmoothBand:
    periods = plan.periods
    room = split if isinstance(split, int) else REFINEMENT
    timeline = fill(periods, plan.counts * split, (plan.most + plan.most % 2) * room)
    spacings = plan.spacings / jnp.sqrt(1.0 * split)
    spacing = spacings if len(spacings) == 1 else spacings[plan.grid]
    whole = market.accrual(periods.start, periods.end)
    accrual = jax.tree.map(lambda amount: amount / timeline.counts, whole)
    glide = plan.glide / timeline.counts
    probabilities = _probabilities(accrual, glide, spacing)

    # The band widens slowly with the steps, so that leaving nodes out never limits accuracy.
    deviations = request.deviations or (4.3 if request.linear_tails else 6.0)
    deviations += 0.3 * math.log(1 + plan.steps / 100)
    per_deviation = math.sqrt(plan.steps * room / 3)
    spare = SWEEP_DEVIATIONS / 2 * per_deviation if request.sweep else 0.0
    half_width = math.ceil(deviations * per_deviation + spare) + 2
    lead = spare * spacing[0] * jnp.sqrt(split / room)

    origin = request.root
    if request.anchor is not None:
        anchor = lax.stop_gradient(request.anchor)
        origin = jnp.where(anchor > 0, anchor * jnp.exp(-total(plan.glide)), origin)
    zooms = len(spacings) > 1
    return SmoothBand.lay(
        timeline,
        Branching(accrual, glide, probabilities, plan.grid),
        spacings,
        half_width,
        origin,
        lead=jnp.log(request.root / origin) + lead,
        moves_grid=periods.kind == len(request.dates) + 1 if zooms else None,
        blur=plan.blur,
        softness=plan.softness,
        blocks=None if isinstance(split, int) else np.arange(room, 0, -1) <= split,
        served=request.root * jnp.exp(2 * lead),
    )
