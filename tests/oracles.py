"""Slow, plain pricers that share no code with the library."""

from itertools import product

import numpy as np
from scipy.stats import norm


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def fitted_order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def gradient(function):
    """By central differences, with the axis of the arguments first."""

    def slopes(x):
        bumps = np.diag(1e-4 * x)
        return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in bumps])

    return slopes


def black_scholes(sign, spot, strike, expiry, rate, vol, div_yield=0.0):
    forward, deviation = spot * np.exp((rate - div_yield) * expiry), vol * np.sqrt(expiry)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    paid = forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation))
    return sign * np.exp(-rate * expiry) * paid


def branches(scheme, steps, spot, strike, expiry, rate, vol, div_yield, stretch=3**0.5):
    """The factors, lowest first, and probabilities of a textbook tree, as printed."""
    h = expiry / steps
    growth, mean = np.exp((rate - div_yield) * h), (rate - div_yield - vol**2 / 2) * h
    jump, p = vol * np.sqrt(h), None
    if scheme == "boyle":
        side, tilt = 1 / (2 * stretch**2), mean / (2 * stretch * jump)
        return np.exp(stretch * jump * np.arange(-1, 2)), [side - tilt, 1 - 2 * side, side + tilt]
    if scheme == "two_half_steps":
        a = np.exp(jump / np.sqrt(2))
        p = (np.sqrt(growth) - 1 / a) / (a - 1 / a)
        return [a**-2, 1, a**2], [(1 - p) ** 2, 2 * p * (1 - p), p**2]
    if scheme == "crr":
        up, down = np.exp(jump), np.exp(-jump)
    elif scheme == "crr_exact_moments":
        b = growth * np.exp(jump**2) + 1 / growth
        up = (b + np.sqrt(b * b - 4)) / 2
        down = 1 / up
    elif scheme.startswith("jarrow_rudd"):
        up, down = np.exp(mean + jump), np.exp(mean - jump)
        p = 0.5 if scheme.endswith("equal") else None
    elif scheme == "tian":
        v = np.exp(jump**2)
        up, down = (growth * v * (v + 1 + s * np.sqrt(v * v + 2 * v - 3)) / 2 for s in (1, -1))
    elif scheme == "additive":
        dx = np.hypot(jump, mean)
        up, down, p = np.exp(dx), np.exp(-dx), 0.5 + mean / (2 * dx)
    else:

        def inversion(z):
            x = (z / (steps + 1 / 3 + 0.1 / (steps + 1))) ** 2 * (steps + 1 / 6)
            return 0.5 + np.sign(z) * np.sqrt(1 - np.exp(-x)) / 2

        d2 = (np.log(spot / strike) + mean * steps) / (vol * np.sqrt(expiry))
        p = inversion(d2)
        up = growth * inversion(d2 + vol * np.sqrt(expiry)) / p
        down = (growth - p * up) / (1 - p)
    p = (growth - down) / (up - down) if p is None else p
    return [down, up], [1 - p, p]


def full_tree(payoff, spot, factors, probabilities, discount, steps, exercise_at=()):
    """Backward induction on every node."""
    width = len(factors) - 1

    def spots(step):
        ups = np.arange(width * step + 1)
        return spot * np.exp(step * np.log(factors[0]) + ups * np.log(factors[1] / factors[0]))

    values = payoff(spots(steps))
    for step in reversed(range(steps)):
        values = discount * np.correlate(values, probabilities)
        if step in exercise_at:
            values = np.maximum(values, payoff(spots(step)))
    return values[0]


def every_path(spot, factors, probabilities, steps):
    """Each path's prices, today's first, and its probability."""
    moves = np.array(list(product(range(len(factors)), repeat=steps)))
    paths = spot * np.cumprod(np.c_[np.ones(len(moves)), np.asarray(factors)[moves]], axis=1)
    return paths, np.asarray(probabilities)[moves].prod(1)


def bermudan_by_quadrature(sign, spot, strike, expiry, times, rate, vol, div_yield=0.0):
    """Gaussian convolution on a very fine grid."""
    x = np.linspace(-7, 7, 2**16 + 1) * vol * np.sqrt(expiry)
    pays = np.maximum(sign * (spot * np.exp(x) - strike), 0)
    values, marks = pays, sorted({0.0, *times, expiry})
    for start, end in zip(marks[-2::-1], marks[:0:-1], strict=True):
        values = diffuse(values, x, end - start, rate, vol, div_yield)
        if start in times:
            values = np.maximum(values, pays)
    return values[len(x) // 2]


def diffuse(values, x, years, rate, vol, div_yield):
    """The discounted expectation of values on an even grid of log prices, centred on zero."""
    from scipy.signal import fftconvolve

    kernel = norm.pdf(-x, (rate - div_yield - vol**2 / 2) * years, vol * np.sqrt(years))
    padded = np.pad(values, len(x) // 2, "edge")
    return np.exp(-rate * years) * fftconvolve(padded, kernel / kernel.sum(), "valid")


def american_put_with_dividends(spot, strike, expiry, rate, vol, dividends, cells=1500):
    """Explicit finite differences, on spots that start at zero and are dense near it."""
    spots = np.sinh(np.linspace(0, np.arcsinh(20 * spot), cells + 1))
    below, above, inner = np.diff(spots)[:-1], np.diff(spots)[1:], spots[1:-1]
    down = (vol**2 * inner**2 - rate * inner * above) / (below * (below + above))
    up = (vol**2 * inner**2 + rate * inner * below) / (above * (below + above))
    paid = strike - spots
    values, now = np.maximum(paid, 0), expiry
    for time, cash in [*dividends[::-1], (0, 0)]:
        steps = int((now - time) * (down + up).max() * 1.2) + 1
        years = (now - time) / steps
        for _ in range(steps):
            rises = np.diff(values)
            values[1:-1] += years * (up * rises[1:] - down * rises[:-1] - rate * values[1:-1])
            values = np.maximum(values, paid)
        values, now = np.interp(np.maximum(spots - cash, 0), spots, values), time
    return np.interp(spot, spots, values)


def employee_option(strike, expiry, vesting, multiple, exit_rate, rate, vol, div_yield):
    """Hull and White's, at the money, by integrating closed forms for a Brownian motion's exit."""
    nodes, weights = np.polynomial.legendre.leggauss(400)

    def rule(start, end):
        return start + (end - start) * (nodes + 1) / 2, (end - start) * weights / 2

    drift, top, life = rate - div_yield - vol**2 / 2, np.log(multiple), expiry - vesting

    def if_never_hit(x, years):
        """The expected payoff of a call after `years`, less that of the paths that hit."""
        deviation = vol * np.sqrt(years)

        def from_(start):
            a, b = ((end - start - drift * years) / deviation for end in (0, top))
            grown = np.exp(start + drift * years + deviation**2 / 2)
            shares = grown * (norm.cdf(b - deviation) - norm.cdf(a - deviation))
            return shares - norm.cdf(b) + norm.cdf(a)

        return from_(x) - np.exp(2 * drift * (top - x) / vol**2) * from_(2 * top - x)

    (x, below), (y, above), (t, dt) = rule(-5, top), rule(top, 6), rule(0, life)
    decay, deviation = rate + exit_rate, vol * np.sqrt(life)
    root = np.sqrt(drift**2 + 2 * decay * vol**2)
    hit = sum(
        np.exp((top - x) * (drift + s * root) / vol**2)
        * norm.cdf((x - top - s * root * life) / deviation)
        for s in (-1, 1)
    )
    leaving = if_never_hit(x[:, None], t) @ (exit_rate * np.exp(-decay * t) * dt)
    vested = (multiple - 1) * hit + leaving + np.exp(-decay * life) * if_never_hit(x, life)
    density = norm(drift * vesting, vol * np.sqrt(vesting)).pdf
    mean = below @ (density(x) * vested) + above @ (density(y) * np.expm1(y))
    return strike * np.exp(-decay * vesting) * mean


def convertible(spots, call_prices, spread, rate=0.04, vol=0.3, cells=1501):
    """Tsiveriotis and Fernandes' equations by explicit finite differences, for a bond of 100 with
    yearly coupons of 4 that converts into one share, whose yield is the rate."""
    x, dx = np.linspace(-3, 3, cells, retstep=True)
    shares, steps = 104 * np.exp(x), int(1.5 * vol**2 / dx**2)
    down, up = ((vol**2 / dx**2 - side * vol**2 / (2 * dx)) / (2 * steps) for side in (-1, 1))

    def where_positive(margin):
        """The share of each cell in which it is."""
        return np.clip(0.5 + margin / (abs(np.gradient(margin)) + 1e-30), 0, 1)

    value, cash = np.maximum(shares, 104), 104 * where_positive(104 - shares)
    for price in [*call_prices[::-1], None]:
        for _ in range(steps):
            loss = spread * cash[1:-1] / steps
            for part in (value, cash):
                moved = down * part[:-2] + (1 - down - up) * part[1:-1] + up * part[2:]
                part[1:-1] = np.exp(-rate / steps) * moved - loss
                part[0] = part[1]  # so far down it is a plain bond
            cash[value < shares] = 0
            value = np.maximum(value, shares)
        if price is not None:
            cash = 4 + cash * where_positive(price - value)
            value = 4 + np.minimum(value, np.maximum(price, shares))
    return np.interp(spots, shares, value)
