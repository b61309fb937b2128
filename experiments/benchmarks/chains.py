"""Chains of quotes: three vols and the Greeks of each contract"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxtree as jt
from experiments import peers
from experiments.harness import duration, peak_memory, race, standard_book, table

RATE = 0.01

AAPL = {"rate": 0.04, "spot": 255.46, "as_of": "2025-09-26"}
AAPL["dividends"] = [(x, 0.26) for x in ("2025-11-10", "2026-02-09", "2026-05-11", "2026-08-10")]

IN_MEMORY = """
import sys, pandas, jaxtree
jaxtree.chain_vols(pandas.read_parquet(sys.argv[1]), rate=0.01, div_yield=0.01)
"""


def run(quick: bool) -> Iterator[str]:
    yield on_one_core(quick)
    yield whole_processes(quick)


def daily_chains(ticker: str, strikes: int, days: int) -> pd.DataFrame:
    """Ten expiries a day. The prices are Europeans', at a yield that is the rate."""
    axes = np.arange(days), 7 * np.arange(1, 11) ** 2, np.linspace(0.8, 1.2, strikes), [1, -1]
    day, life, share, sign = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    dates, years = np.busday_offset("2025-01-02", day), life / 365
    spot = np.random.default_rng(0).uniform(450, 550, days).round(2)[day]
    strike, vol = np.round(spot * share, 1), 0.55 - share / 4
    d1 = np.log(spot / strike) / (vol * np.sqrt(years)) + vol * np.sqrt(years) / 2
    worth = spot * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - vol * np.sqrt(years)))
    price = sign * worth * np.exp(-RATE * years)
    half = np.minimum(0.05, price)
    terms = {"ticker": ticker, "date": dates, "expiry": dates + life, "strike": strike}
    terms |= {"right": np.where(sign > 0, "call", "put"), "spot": spot, "true_vol": vol}
    return pd.DataFrame(terms | {"bid": price - half, "ask": price + half})


def with_symbols(chains: pd.DataFrame) -> pd.DataFrame:
    """As the OCC writes them, in place of the terms. Hardly two are the same."""
    strikes = (1000 * chains.strike).round().astype(int).astype(str).str.zfill(8)
    stems = "SPXW" + chains.expiry.dt.strftime("%y%m%d") + chains.right.str[0].str.upper()
    return chains.drop(columns=["ticker", "expiry", "strike", "right"]).assign(
        symbol=stems + strikes
    )


def on_one_core(quick: bool) -> str:
    europeans = daily_chains("XSP", *((5, 2) if quick else (200, 25)))
    solve = partial(jt.chain_vols, rate=RATE, div_yield=RATE)
    jobs = {
        "Europeans in a DataFrame": partial(solve, europeans),
        "The same by their symbols": partial(solve, with_symbols(europeans)),
    }
    if folder := os.getenv("JAXTREE_CHAINS"):
        files = sorted(Path(folder).glob("yfinance_AAPL_2025*.csv"))
        jobs["AAPL, four dividends, from CSV"] = partial(jt.chain_vols, files, **AAPL)
        jobs["The same with implied yields"] = partial(
            jt.chain_vols, files, div_yield="implied", **AAPL
        )
    standard = peers.book(peers.qdfp("accurate"), *standard_book(8 if quick else 256)[:2])
    with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
        unit, *timings = race(
            partial(peers.values, standard), *jobs.values(), rounds=1 if quick else 15
        )
    qdfp, rows = unit.seconds / len(standard), []
    for work, (found, seconds, first) in zip(jobs, timings, strict=True):
        each = seconds / len(found["bid"])
        error = (
            f"{abs(found.implied_vol - found.true_vol).max():.1e}" if "true_vol" in found else ""
        )
        speed = duration(each), f"{each / qdfp:.2g}" if each < qdfp else f"{each / qdfp:.2f}"
        rows.append((work, f"{len(found['bid']):,}", *speed, error, f"{first:.1f} s"))
    header = "Chain", "Quotes", "For each", f"QdFp ({duration(qdfp)})", "Worst vol", "Compile"
    return table(header, rows)


def whole_processes(quick: bool) -> str:
    """On every core."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        parquet, csv = Path(folder) / "chains.parquet", Path(folder) / "chains.csv"
        command = "-m", "jaxtree", "chain", "--rate", "1%", "--div-yield", "implied", "--output"
        jobs = {
            "Europeans, in a DataFrame": ("-c", IN_MEMORY, str(parquet)),
            "Europeans, Parquet to Parquet": (*command, f"{folder}/vols.parquet", str(parquet)),
            "Americans, CSV to CSV": (*command, f"{folder}/vols.csv", str(csv)),
        }
        # The first, short files fill the cache of compiled programs.
        for strikes, days in ((5, 1), (5, 2)) if quick else ((200, 1), (200, 25), (200, 250)):
            daily_chains("XSP", strikes, days).to_parquet(parquet)
            # At so low a rate, Europeans' prices are near enough to Americans'.
            (americans := daily_chains("XYZ", strikes, days).round({"bid": 2, "ask": 2})).to_csv(
                csv, index=False
            )
            for work, arguments in jobs.items():
                seconds, peak = peak_memory(*arguments)
                times = duration(seconds), duration(seconds / len(americans))
                rows.append((work, f"{len(americans):,}", *times, f"{peak} MB"))
    return table(("Job", "Quotes", "Time", "For each", "Peak memory"), sorted(rows[len(jobs) :]))
