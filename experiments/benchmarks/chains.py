"""A year of daily chains of American options, through the command on every core"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import norm

from experiments.harness import duration, peak_memory, table


def write_chains(path: Path, strikes: int, days: int) -> int:
    """Ten expiries a day, as OptionMetrics lays them out. Return how many quotes there are."""
    random = np.random.default_rng(0)
    lives, shares, signs = (
        axis.ravel()
        for axis in np.meshgrid(7 * np.arange(1, 11) ** 2, np.linspace(0.8, 1.2, strikes), [1, -1])
    )
    with open(path, "w") as file:
        file.write("ticker,date,exdate,cp_flag,strike_price,best_bid,best_offer,underlying_close\n")
        for day in np.busday_offset("2025-01-02", np.arange(days)):
            spot, years = round(random.uniform(450, 550), 2), lives / 365
            strike, deviation = np.round(spot * shares, 1), (0.55 - shares / 4) * np.sqrt(years)
            # At a rate and a yield of 1%, European prices are near enough to American ones.
            d1 = np.log(spot / strike) / deviation + deviation / 2
            worth = spot * norm.cdf(signs * d1) - strike * norm.cdf(signs * (d1 - deviation))
            prices = signs * worth * np.exp(-0.01 * years)
            for life, sign, k, price in zip(lives, signs, strike, prices, strict=True):
                quote = f"{max(price - 0.05, 0):.2f},{price + 0.05:.2f}"
                right = "C" if sign > 0 else "P"
                file.write(f"XYZ,{day},{day + life},{right},{k * 1000:.0f},{quote},{spot}\n")
    return days * len(lives)


def run(quick: bool) -> Iterator[str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chains.csv"
        flags = "--rate", "1%", "--div-yield", "implied", "--output", f"{folder}/vols.csv"
        # The first, short file fills the cache of compiled programs.
        for strikes, days in ((5, 1), (5, 2)) if quick else ((200, 1), (200, 25), (200, 250)):
            count = write_chains(path, strikes, days)
            seconds, peak = peak_memory("-m", "jaxtree", "chain", str(path), *flags)
            rows.append(
                (f"{count:,}", days, duration(seconds), duration(seconds / count), f"{peak} MB")
            )
    yield table(("Quotes", "Dates", "Time", "For each", "Peak memory"), rows[1:])
