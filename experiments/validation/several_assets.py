"""Trades of several assets that reduce to one: by conditioning, as a ratio, or as a product."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from experiments.validation import one_asset
from experiments.validation.model import Trade


def solve(trade: Trade, split: int) -> dict[str, Any]:
    reduced = {"geometric": _geometric, "exchange": _exchange}
    return reduced.get(trade["underlying"], _two_assets)(trade, split)


def _vanilla(trade: Trade, split: int, **market: float) -> dict[str, float]:
    return one_asset.Option(trade | market | {"product": "vanilla"}, split).solve()


def _exchange(trade: Trade, split: int) -> dict[str, Any]:
    """In units of the second asset it is an option on the first, with its yield as the rate."""
    (first, second), vols, corr = trade["spots"], np.array(trade["vols"]), trade["corr"][0][1]
    shares = vols - corr * vols[::-1]
    vol, (div_yield, rate) = (vols @ shares) ** 0.5, trade["div_yields"]
    found = _vanilla(
        trade, split, spot=first, strike=second, vol=vol, rate=rate, div_yield=div_yield
    )
    along = np.array([1, -first / second])
    return found | {
        "delta": found["delta"] * along + [0, found["price"] / second],
        "gamma": found["gamma"] * np.outer(along, along),
        "vega": found["vega"] * shares / vol,
        "rho": 0.0,
    }


def _geometric(trade: Trade, split: int) -> dict[str, Any]:
    """The basket G = Π S^w is lognormal. Its Greeks carry over by the chain rule."""
    spots, vols, corr = (np.array(trade[name]) for name in ("spots", "vols", "corr"))
    weights = np.full(len(spots), 1 / len(spots))
    level, shares = np.prod(spots**weights), corr @ (weights * vols)
    variance = (weights * vols) @ shares

    def basket(extra_yield: float) -> dict[str, float]:
        payout = weights @ (np.array(trade["div_yields"]) + vols**2 / 2) - variance / 2
        return _vanilla(trade, split, spot=level, vol=variance**0.5, div_yield=payout + extra_yield)

    found, slopes = basket(0), level * weights / spots
    by_yield = (basket(1e-4)["price"] - basket(-1e-4)["price"]) / 2e-4
    bend = np.outer(slopes, slopes) / level - np.diag(slopes / spots)
    return found | {
        "delta": found["delta"] * slopes,
        "gamma": found["gamma"] * np.outer(slopes, slopes) + found["delta"] * bend,
        "vega": weights * (found["vega"] * shares / variance**0.5 + by_yield * (vols - shares)),
    }


def _european(trade: Trade, points: int, bumps: np.ndarray) -> float:
    """A call on the spread or the maximum. Given the second asset, the first is lognormal."""
    spots, vols = np.array(trade["spots"]) + bumps[:2], np.array(trade["vols"]) + bumps[2:4]
    rate, expiry, strike = trade["rate"] + bumps[4], trade["expiry"] - bumps[5], trade["strike"]
    corr, deviations = trade["corr"][0][1], vols * expiry**0.5
    forwards = spots * np.exp((rate - np.array(trade["div_yields"])) * expiry)
    kink = np.clip(np.log(strike / forwards[1]) / deviations[1] + deviations[1] / 2, -8, 8)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    halves = np.array([[kink + 9], [9 - kink]]) / 2
    z = np.array([[-9], [kink]]) + halves * (nodes + 1)
    second = forwards[1] * np.exp(deviations[1] * (z - deviations[1] / 2))
    first = forwards[0] * np.exp(corr * deviations[0] * (z - corr * deviations[0] / 2))
    sure, level = 0, second + strike
    if trade["underlying"] == "max":
        sure, level = np.maximum(second - strike, 0), np.maximum(second, strike)
    spread = deviations[0] * (1 - corr**2) ** 0.5
    d = np.log(first / level) / spread + spread / 2
    paid = sure + first * ndtr(d) - level * ndtr(d - spread)
    density = halves * weights * np.exp(-z * z / 2) / (2 * np.pi) ** 0.5
    return np.exp(-rate * expiry) * (density * paid).sum()


def _two_assets(trade: Trade, split: int) -> dict[str, Any]:
    sizes = np.array([0.05, 0.05, 1e-4, 1e-4, 1e-4, 1e-4])
    bumps = np.diag(sizes)

    def price(bump: np.ndarray) -> float:
        return _european(trade, 64 * split, bump)

    slopes = np.array([price(bump) - price(-bump) for bump in bumps]) / (2 * sizes)
    gamma = [
        [price(a + b) - price(a - b) - price(b - a) + price(-a - b) for a in bumps[:2]]
        for b in bumps[:2]
    ]
    return {
        "price": price(0 * sizes),
        "delta": slopes[:2],
        "gamma": np.array(gamma) / (2 * sizes[0]) ** 2,
        "vega": slopes[2:4],
        "rho": slopes[4],
        "theta": slopes[5],
    }
