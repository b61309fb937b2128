"""A local vol surface, and perhaps a yield, fitted to a chain."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.core.clock import Clock
from jaxtree.lattices.base import Lattice
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.measures.calibration.fit import calibrate
from jaxtree.measures.calls import DEFAULT_LATTICE
from jaxtree.measures.price import measure_price
from jaxtree.tables.chains.chain import Chain
from jaxtree.tables.chains.listing import Listing
from jaxtree.tables.chains.snapshot import Snapshot, out_of_the_money
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.quoted_vols import has_only_vols, read_vols, warn_of_failures

# The surface's spots, in at-the-money standard deviations at the last expiry.
KNOTS = np.array([-3, -2, -1.35, -0.9, -0.6, -0.36, -0.17, 0, 0.17, 0.36, 0.6, 0.9, 1.35, 2])

# A quote with no spread is given this half-spread, in vol.
LEAST_HALF_SPREAD = 0.001

# The fit stops once a round gains less than this share of the loss.
LEAST_GAIN = 0.05


class ChainFit(NamedTuple):
    """The result of `calibrate_chain`, which describes its fields."""

    market: Market
    clock: Clock | None
    converged: bool
    losses: np.ndarray
    quotes: dict[str, np.ndarray]
    title: str  # the underlying and the date
    failures: list[str]


def calibrate_chain(
    source: Any,
    *,
    quoted_as: str | None = None,
    min_days: float = 14,
    max_days: float = 366,
    hold_out: float = 0,
    smoothness: float = 3,
    iterations: int = 60,
    lattice: Lattice | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> ChainFit:
    """Fit a local vol to the out-of-the-money quotes of one underlying at one moment.

    A yield curve is fitted too, unless `div_yield` is given or the quotes are vols.

    Args:
        source: As for `chain_vols`, or for `read_surface` if it holds vols.
        quoted_as: "price" or "vol". By default "vol", if the table has vols and no prices.
        min_days: The shortest expiry to fit, in calendar days.
        max_days: The longest.
        hold_out: The share of the quotes to leave out, as a test.
        smoothness: The penalty on a rough surface: see `calibrate`.
        iterations: The most to take.
        lattice: As for `price`.
        mesh: As for `price`.
        **options: As for `chain_vols`, or for `read_surface`.

    Returns:
        The fitted `market`, and the `clock` that it counts from; `converged` and `losses`, as from
        `calibrate`; `failures`, the rows that could not be read; and `quotes`, a dict of columns:
        right, strike, years, exercise, bid, ask, price, held_out and inside (the spread).

    Example:
        >>> def surface_of(path):
        ...     fit = jt.calibrate_chain(path, rate=0.04, hold_out=0.2)
        ...     jt.save_market("surface.json", fit.market, fit.clock)
    """
    pricer = Pricer(lattice or DEFAULT_LATTICE, mesh=mesh)
    quoted_as = quoted_as or ("vol" if has_only_vols(source, options) else "price")
    if single_choice("quoted_as", quoted_as, ("price", "vol")) == "vol":
        chain, fits_yield = Snapshot.of_vols(read_vols(source, **options), pricer), False
    else:
        terms = ChainTerms(**options)
        fits_yield = options.get("div_yield") is None and terms.underlying_type != "futures"
        chain = Snapshot.of(Chain(source, terms, pricer, fits_yield))
    warn_of_failures(chain.failures)

    rows, days = chain.rows, np.round(chain.rows.interest_years * 365)
    chosen = out_of_the_money(rows.sign, rows.strike, rows.spot, rows.bid, rows.years)
    chosen &= (rows.mid > 0) & (days >= min_days) & (days <= max_days)
    held_out = (np.random.default_rng(0).random(len(days)) < hold_out)[chosen]
    chain = chain._replace(rows=(rows := rows.take(chosen)))
    vols = pricer.vols(chain.book(), rows.mid).vol if chosen.any() else rows.mid
    if not (fitted := ~held_out & np.isfinite(vols)).any():
        raise InputError(
            "no out-of-the-money quote has a bid and a vol: check --spot, --min-days and --max-days"
        )
    bid, ask = _with_spreads(rows, vols)
    fit = calibrate(
        rows.mid[fitted],
        chain.book(fitted).contract,
        first_guess(
            chain.market, rows.strike[fitted], rows.years[fitted], vols[fitted], fits_yield
        ),
        ("vol", "div_yield") if fits_yield else "vol",
        bid=bid[fitted],
        ask=ask[fitted],
        smoothness=smoothness,
        iterations=iterations,
        tolerance=LEAST_GAIN,
        lattice=pricer.lattice,
        mesh=mesh,
    )
    prices, others = rows.mid, chain.book(~fitted)._replace(market=fit.market)
    prices[fitted] += fit.residuals
    prices[~fitted] = pricer.measure(measure_price, others).price if not fitted.all() else ()
    quotes = {
        "right": np.where(rows.sign > 0, "call", "put"),
        "strike": rows.strike,
        "years": rows.years,
    }
    quotes |= {"exercise": np.where(rows.american, "american", "european"), "bid": bid, "ask": ask}
    quotes |= {"price": prices, "held_out": held_out, "inside": (prices >= bid) & (prices <= ask)}
    title = f"{rows.underlying[0]} {rows.day[0]}".strip()
    return ChainFit(
        fit.market, chain.clock, fit.converged, fit.losses, quotes, title, chain.failures
    )


def _with_spreads(rows: Listing, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    deviation = vols * np.sqrt(rows.years)
    d1 = np.log(rows.spot / rows.strike) / deviation + deviation / 2
    vega = rows.spot * np.exp(-(d1**2) / 2) * np.sqrt(rows.years / (2 * np.pi))
    added = np.where(rows.bid == rows.ask, LEAST_HALF_SPREAD * np.nan_to_num(vega), 0)
    return rows.bid - added, rows.ask + added


def first_guess(
    market: Market, strikes: np.ndarray, expiries: np.ndarray, vols: np.ndarray, fits_yield: bool
) -> Market:
    """Flat in the spot, at the forward vols of the strikes nearest the money."""
    times = np.unique(expiries)
    away = abs(np.log(strikes / market.spot))
    money = np.array([vols[np.where(expiries == time, away, np.inf).argmin()] for time in times])
    forward = np.diff(money**2 * times, prepend=0) / np.diff(times, prepend=0)
    levels = np.sqrt(np.maximum(forward, money**2 / 4))
    spots = market.spot * np.exp(KNOTS * money[-1] * np.sqrt(times[-1]))
    surface = LocalVol(times, spots, np.outer(levels, np.ones(len(spots))))
    if not fits_yield:
        return market.replace(vol=surface)
    pillars = times[::-3][::-1]  # the yield changes slowly, and each pillar costs steps
    return market.replace(vol=surface, div_yield=Curve(pillars, market.div_yield + 0 * pillars))
