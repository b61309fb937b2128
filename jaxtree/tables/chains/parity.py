"""What calls and puts near the money say about the spot and the yield."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtree.engine.vol_search import BELOW_INTRINSIC, NO_TIME_VALUE
from jaxtree.io.column import rows_by
from jaxtree.io.messages import warn
from jaxtree.reading.assumptions import Assumptions
from jaxtree.tables.chains.listing import NO_SPOT, Listing
from jaxtree.tables.chains.market import Markets
from jaxtree.tables.chains.store import NEAR_STRIKES, SessionName
from jaxtree.tables.chains.terms import ChainTerms
from jaxtree.tables.pricer import Pricer

# A spot this far from what put-call parity implies earns a warning.
PARITY_GAP = 0.003
# A yield beyond these is more likely to be a stale spot, spread over a short time.
LEAST_YIELD, MOST_YIELD = -0.1, 0.5

# Vols agree within the first of these, and the search for a yield ends within the second.
VOLS_AGREE, SOLVED = 1e-3, 1e-5
MOST_ROUNDS = 12


class Parity(NamedTuple):
    """Of one underlying on one day. The lists have an entry for each expiry that has a yield."""

    spot_factor: float
    expires: list[str | float]
    years: list[float]
    yields: list[float]


class Pairs:
    """Calls that are each followed by their put, in order of underlying, day and expiry."""

    def __init__(self, rows: Listing, markets: Markets, pricer: Pricer) -> None:
        self.rows, self.markets, self.pricer = markets.completed(rows), markets, pricer
        calls = rows.take(slice(0, None, 2))
        groups = list(rows_by(calls.underlying, calls.day, calls.expires).values())
        # The pairs of each expiry, padded with the index of a NaN.
        self.members = np.full((len(groups), NEAR_STRIKES), -1)
        for members, group in zip(self.members, groups, strict=True):
            members[: len(group)] = group
        self.expiry_of_row = np.repeat(np.arange(len(groups)), [2 * len(x) for x in groups])
        self.expiries = calls.take(self.members[:, 0])

    def median(self, by_pair: np.ndarray) -> np.ndarray:
        members = np.append(by_pair, np.nan)[self.members]
        return np.ma.median(np.ma.masked_where(np.isnan(members), members), 1).filled(np.nan)

    def spot_ratios(self) -> np.ndarray:
        """For each expiry, the spot that European parity implies, over that given."""
        rows, markets = self.rows, self.markets
        forward = rows.strike[::2] + (rows.mid[::2] - rows.mid[1::2]) / markets.discount(rows)[::2]
        spot = forward / markets.growth(rows)[::2] + markets.dividends_worth(rows)[::2]
        return self.median(np.where(spot > 0, spot, np.nan) / rows.spot[::2])

    def european_yields(self) -> np.ndarray:
        given, years = (
            self.median(x[::2]) for x in (self.rows.div_yield, self.rows.interest_years)
        )
        return given - np.log(self.spot_ratios()) / years

    def has_stale_spot(self) -> np.ndarray:
        """For each expiry, whether its quotes are too far from the spot for a yield to explain.

        No yield puts an American on offer for less than it would pay. Its own may be very high, as
        just before a dividend.
        """
        rows, yields = self.rows, self.european_yields()
        cheap = rows.american * (rows.ask < rows.sign * (rows.spot - rows.strike))
        too_high = (yields > MOST_YIELD) & (self.expiries.american == 0)
        return (np.bincount(self.expiry_of_row, cheap) > 0) | (yields < LEAST_YIELD) | too_high

    def vol_gaps(
        self, expiries: np.ndarray, within: float = SOLVED / 10
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the expiries marked: the call's vol less the put's; what the spreads allow of that;
        and the change of yield that would close it, which for a European is -gap φ(d1) / √T."""
        rows, vols = self.rows, np.full(len(self.rows.spot), np.nan)
        chosen = rows.take(places := np.flatnonzero(expiries[self.expiry_of_row]))
        found = self.pricer.vols(self.markets.book(chosen), chosen.mid, within)
        vols[places] = np.where(np.isin(found.code, (BELOW_INTRINSIC, NO_TIME_VALUE)), 0, found.vol)
        calls, gaps = rows.take(slice(0, None, 2)), vols[::2] - vols[1::2]
        with np.errstate(all="ignore"):
            deviation = (vols[::2] + vols[1::2]) / 2 * np.sqrt(calls.years)
            forward = self.markets.forward(calls)
            d1 = np.log(forward / calls.strike) / deviation + deviation / 2
            per_vol = np.exp(-(d1**2) / 2) * np.sqrt(calls.years / (2 * np.pi))
            spreads = (rows.ask - rows.bid).reshape(-1, 2).mean(1) / (2 * forward * per_vol)
            steps = -gaps * per_vol / calls.interest_years
        return self.median(gaps), self.median(spreads), self.median(steps)

    def implied_yields(self) -> np.ndarray:
        """Newton's method from European parity, with Black's slope. NaN where it finds none."""
        yields = self.european_yields()
        gaps = np.where(np.isfinite(yields), np.inf, np.nan)
        for _ in range(MOST_ROUNDS):
            if not (unsolved := abs(gaps) > SOLVED).any():
                break
            self.rows = self.rows._replace(div_yield=np.nan_to_num(yields)[self.expiry_of_row])
            found, _, steps = self.vol_gaps(unsolved)
            gaps = np.where(unsolved, found, gaps)
            yields = np.where(abs(gaps) > SOLVED, yields + steps, yields)
        return np.where(abs(gaps) < VOLS_AGREE, yields, np.nan)

    def allow_for_exercise(self, sessions: list[np.ndarray], scaled: np.ndarray) -> np.ndarray:
        """Move spots from European parity to where Americans' vols agree at the first expiry.

        Return the factor for each expiry. A spot that is lower by q T acts as a yield of q.
        """
        factors, years = np.ones(len(self.members)), self.expiries.interest_years
        first = np.zeros(len(factors), int)
        for places in sessions:
            first[places] = places[self.expiries.years[places].argmin()]
        unsolved = scaled & (self.expiries.american == 1) & (first == np.arange(len(first)))
        for _ in range(MOST_ROUNDS):
            if not unsolved.any():
                break
            gaps, _, steps = self.vol_gaps(unsolved)
            unsolved &= (abs(gaps) > SOLVED) & np.isfinite(steps)
            moves = np.where(unsolved, np.exp(-steps * years), 1)[first]
            self.rows = self.rows._replace(spot=self.rows.spot * moves[self.expiry_of_row])
            factors *= moves
        return factors


class ParityCheck:
    """Goes through batches of `Pairs`, and then speaks of them all at once."""

    def __init__(self, markets: Markets, fits_yield: bool, assumed: Assumptions) -> None:
        """`fits_yield` says that the caller will find the yield itself."""
        self.survey, self.terms, self.fits_yield = markets.survey, markets.terms, fits_yield
        self.doubts: dict[str, tuple[str, int]] = {}  # of each kind, the first and how many
        self.assumed = assumed

    def parities(self, pairs: Pairs) -> Iterator[tuple[SessionName, Parity]]:
        expiries, factors = pairs.expiries, np.ones(len(pairs.members))
        sessions = rows_by(expiries.underlying, expiries.day)
        ratios, stale = pairs.spot_ratios(), pairs.has_stale_spot()
        for places in sessions.values():
            # Early exercise and the yield count for least at the first expiry.
            first = places[expiries.years[places].argmin()]
            factors[places] = self._spot_factor(expiries, first, ratios[first], stale[first])
        pairs.rows = pairs.rows._replace(spot=pairs.rows.spot * factors[pairs.expiry_of_row])
        if self.terms.implies_spot:
            factors *= pairs.allow_for_exercise(list(sessions.values()), factors != 1)
        yields = np.full(len(factors), np.nan)
        if self.terms.implies_yield:
            yields = pairs.implied_yields()
        elif not self.fits_yield:
            self._compare_vols(pairs)
        for (underlying, day), places in sessions.items():
            factor, places = factors[places[0]], places[np.isfinite(yields[places])]
            places = places[expiries.years[places].argsort()]
            lists = (x[places].tolist() for x in (expiries.expires, expiries.years, yields))
            yield (underlying, day), Parity(factor, *lists)

    def finish(self) -> None:
        for kind, (first, count) in self.doubts.items():
            others = f" That is so for {count - 1:,} more {kind}." if count > 1 else ""
            warn(f"{first}.{others}" if others else first)

    def _doubt(self, kind: str, text: str, count: int = 1) -> None:
        first, earlier = self.doubts.get(kind, (text, 0))
        self.doubts[kind] = first, earlier + count

    def _spot_factor(self, expiries: Listing, first: int, ratio: float, stale: bool) -> float:
        terms, spot = self.terms, expiries.spot[first]
        if expiries.spot_is_forward[first] or not np.isfinite(ratio):
            return 1.0
        if terms.implies_spot:
            return ratio
        name, day = expiries.underlying[first], expiries.day[first]
        whose = f" of {name}" * bool(name) + f" on {day}" * bool(day)
        implied = f"{spot * ratio:.{2 if spot > 10 else 5}f}"
        seen = f"the spot{whose} is {spot:g}, but put-call parity implies {implied}"
        if terms.implies_yield and stale and not self.survey.given_spot(name):
            self.assumed.add("a spot that no yield fits is stale, and parity replaces it", "--spot")
            if abs(ratio - 1) > PARITY_GAP:
                self._doubt("spots", f"{seen}, which no yield explains: that is used instead")
            return ratio
        if abs(ratio - 1) > PARITY_GAP and (stale or not terms.implies_yield):
            remedy = f"give --spot {implied} if the price is stale, or check --rate and --dividend"
            self._doubt("spots or days", f"{seen}: {remedy}")
        return 1.0

    def _compare_vols(self, pairs: Pairs) -> None:
        gaps, allowed, _ = pairs.vol_gaps(np.ones(len(pairs.members), bool), VOLS_AGREE)
        if (apart := abs(gaps) > np.maximum(allowed, VOLS_AGREE)).any():
            worst = np.where(apart, abs(gaps), 0).argmax()
            expiry = f"{pairs.expiries.expiry[worst]} {pairs.expiries.underlying[worst]}"
            self._doubt(
                "expiries",
                f"call and put vols near the money are {100 * abs(gaps[worst]):.1f} points apart "
                f"at the expiry {expiry.strip()}, so the forward "
                "is off: give --div-yield implied, or check --rate, --dividend and --spot",
                int(apart.sum()),
            )


def with_parity(rows: Listing, parities: dict[SessionName, Parity], terms: ChainTerms) -> Listing:
    """With the spots and the yields that were implied."""
    if not (terms.implies_yield or terms.implies_spot):
        return rows
    for (underlying, day), places in rows_by(rows.underlying, rows.day).items():
        parity = parities.get((underlying, day), Parity(1.0, [], [], []))
        rows.spot[places] *= parity.spot_factor
        if terms.implies_spot and parity.spot_factor == 1:
            rows.status[places], rows.spot[places] = NO_SPOT, np.nan
            rows.message[places] = "no call and put have bids at one strike: give --spot PRICE"
        elif terms.implies_yield:
            _set_yields(rows, places, parity)
    return rows


def _set_yields(rows: Listing, places: np.ndarray, parity: Parity) -> None:
    """Between expiries yield × time is linear, and beyond the last the yield holds."""
    known = dict(zip(parity.expires, parity.yields, strict=True))
    for (expires,), within in rows_by(rows.expires[places]).items():
        own = places[within][rows.years[places[within]] > 0]
        if expires in known:
            rows.div_yield[own] = known[expires]
            continue
        if known:
            years = np.minimum(rows.years[own], parity.years[-1])
            accrued = np.multiply(parity.years, parity.yields)
            rows.div_yield[own] = np.interp(years, [0, *parity.years], [0, *accrued]) / years
        source = "taken from the other expiries" if known else "not implied"
        rows.message[own] = (
            f"calls and puts give no forward for this expiry, so its yield is {source}"
        )
