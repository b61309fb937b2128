"""The default lattice's American put, written out from the manual's page on the method.

It shares no code with jaxtree, and a test holds the two together. Each refinement can be left out.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.stats import norm


def one_tree(
    spot: float,
    strike: float,
    expiry: float,
    rate: float,
    vol: float,
    div_yield: float,
    steps: int,
    smoothing: bool = True,
    between_nodes: bool = True,
) -> float:
    """For a spot that is several nodes clear of the exercise boundary."""
    dt = expiry / steps
    spacing, reach = vol * np.sqrt(3 * dt), round(8 * np.sqrt(steps / 3))
    places = round(np.log(spot / strike) / spacing) + np.arange(-reach, reach + 1)
    spots = strike * np.exp(spacing * places)

    # The weights sum to the discount factor, and give √S and S their right means.
    powers = np.array([0, 0.5, 1])
    means = np.exp(powers * (rate - div_yield + (powers - 1) * vol**2 / 2) * dt - rate * dt)
    down, middle, up = np.linalg.solve(np.exp(np.outer(powers, [-spacing, 0, spacing])), means)

    paid, z = strike - spots, -places / 0.75
    values = np.maximum(paid, 0)
    if smoothing:
        correction = 0.39 * 0.75 * spacing * np.sqrt(strike * spots) * (1 - z**2) * norm.pdf(z)
        values = paid * (norm.cdf(z) + z * norm.pdf(z) / 2) + correction

    payout = -np.expm1(-div_yield * dt) * (1 - 0.47 * spacing)
    gain = (-strike * np.expm1(-rate * dt) - spots * payout) * (
        1 - 0.47 * (up - down) / (up + down)
    )
    p = (up + down) / 2
    for step in range(steps):
        later = np.pad(values, 1, "reflect", reflect_type="odd")
        values = down * later[:-2] + middle * later[1:-1] + up * later[2:]
        if smoothing and step == 0:
            continue
        if between_nodes:
            excess = np.clip((values - paid) / np.maximum(gain, 1e-30), -0.5, 0.5 / p)
            y = (np.sqrt(p + 2 * p * (1 - p) * excess) - p) / (1 - p)
            values = np.where((gain > 0) & (y < 1 - 1e-9), paid + gain * y**2 / (2 * p), values)
        else:
            values = np.maximum(values, paid)

    near = np.searchsorted(spots, spot, "right") + np.arange(-3, 3)
    return float(BarycentricInterpolator(np.sqrt(spots[near]), values[near])(np.sqrt(spot)))


def american_put(*terms: float, steps: int = 400) -> float:
    """`terms` are those of `one_tree`, from the spot to the yield."""
    fine, coarse = one_tree(*terms, steps), one_tree(*terms, steps // 4)
    return fine + (fine - coarse) / (4**1.43 - 1)
