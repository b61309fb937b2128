"""A local vol surface and an implied yield, fitted to a chain."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.lattices.default.accurate import EvenlySpaced
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.measures.calibration import Calibration, calibrate
from jaxtree.measures.price import measure_price
from jaxtree.tables.chains.snapshot import Snapshot, out_of_the_money
from jaxtree.tables.chains.vols import implied_vols
from jaxtree.tables.pricer import Pricer

# The surface's spots, in at-the-money standard deviations at the last expiry.
KNOTS = np.array([-3, -2, -1.35, -0.9, -0.6, -0.36, -0.17, 0, 0.17, 0.36, 0.6, 0.9, 1.35, 2])
FIT_STEPS = 112


@dataclasses.dataclass(frozen=True)
class FitOptions:
    min_days: int
    max_days: int
    hold_out: float
    smoothness: float
    iterations: int


class SurfaceFit(NamedTuple):
    """Each array has an entry for every contract of the chain."""

    fit: Calibration
    chosen: np.ndarray  # whether it was fitted or held out
    held_out: np.ndarray
    prices: np.ndarray  # on the surface, if it was chosen


def fit_surface(chain: Snapshot, pricer: Pricer, options: FitOptions) -> SurfaceFit:
    quotes, days = chain.rows, np.round(chain.rows.interest_years * 365)
    chosen = out_of_the_money(quotes.sign, quotes.strike, quotes.spot, quotes.bid, quotes.years)
    chosen &= (quotes.mid > 0) & (days >= options.min_days) & (days <= options.max_days)
    vols = implied_vols(chain.book(), pricer, np.where(chosen, quotes.mid, np.nan))[0]
    held_out = chosen & (np.random.default_rng(0).random(len(days)) < options.hold_out)
    (rows,) = np.nonzero(chosen & ~held_out & np.isfinite(vols))
    if not len(rows):
        raise InputError(
            "no out-of-the-money quote has a bid and a vol: check --spot, --min-days and --max-days"
        )

    contracts: Any = chain.book(rows).contract
    steps = getattr(pricer.lattice, "steps", None)
    fit = calibrate(
        quotes.mid[rows],
        contracts,
        first_guess(chain.market, contracts.strike, contracts.expiry, vols[rows]),
        ("vol", "div_yield"),
        bid=quotes.bid[rows],
        ask=quotes.ask[rows],
        smoothness=options.smoothness,
        iterations=options.iterations,
        tolerance=0.05,
        lattice=pricer.lattice if steps else EvenlySpaced(FIT_STEPS, tolerance=None),
        mesh=pricer.mesh,
    )
    # The fit is judged on the lattice that will price with it.
    prices = np.full(len(days), np.nan)
    book = chain.book(chosen)._replace(market=fit.market)
    prices[chosen] = pricer.measure(measure_price, book)["price"]
    return SurfaceFit(fit, chosen, held_out, prices)


def first_guess(
    market: Market, strikes: np.ndarray, expiries: np.ndarray, vols: np.ndarray
) -> Market:
    """Flat in the spot, at the forward vols of the strikes nearest the money."""
    times = np.unique(expiries)
    away = abs(np.log(strikes / market.spot))
    money = np.array([vols[np.where(expiries == time, away, np.inf).argmin()] for time in times])
    forward = np.diff(money**2 * times, prepend=0) / np.diff(times, prepend=0)
    levels = np.sqrt(np.maximum(forward, money**2 / 4))
    spots = market.spot * np.exp(KNOTS * money[-1] * np.sqrt(times[-1]))
    surface = LocalVol(times, spots, np.outer(levels, np.ones(len(spots))))
    pillars = times[::-3][::-1]  # the yield changes slowly, and each pillar costs steps
    return market.replace(vol=surface, div_yield=Curve(pillars, market.div_yield + 0 * pillars))
