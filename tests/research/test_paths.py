"""Paths agree with closed forms and with the lattice, within four standard errors."""

from datetime import datetime

import jax
import numpy as np
import oracles
import pytest

import jaxtree as jt

FLAT = jt.Market(100, 0.05, 0.25, 0.01)


def assert_mean(samples, expected, bias=0.0):
    samples = np.asarray(samples)
    assert abs(samples.mean() - expected) < 4 * samples.std() / len(samples) ** 0.5 + bias


def test_a_flat_market_at_times_in_any_order():
    spots = np.asarray(jt.simulate(FLAT, [2, 0, 0.5], 100_000, seed=1, antithetic=True))
    assert (spots[:, 1] == 100).all()
    for column, years in ((0, 2), (2, 0.5)):
        exact = oracles.black_scholes(1, 100, 110, years, 0.05, 0.25, 0.01)
        assert_mean(np.exp(-0.05 * years) * np.maximum(spots[:, column] - 110, 0), exact)
    logs = np.log(spots[:, [0, 2]])
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.5, abs=0.02)
    assert np.ptp(logs[:50_000] + logs[50_000:], 0) == pytest.approx(0, abs=1e-9)


def business_days():
    with jt.Clock(datetime(2027, 1, 8, 16), "business"):
        return jt.Market(100, 0.2, 0.25)


PAYING = {"dividends": [[0, 1], [0.5, 6], [1, 2], [2, 9]], "proportional_dividends": [[0.3, 0.02]]}
MARKETS = {
    "dividends": lambda: FLAT.replace(**PAYING),
    "curves": lambda: jt.Market(100, *(jt.Curve([0.3, 1], [x, 2 * x]) for x in (0.03, 0.15))),
    "local vol": lambda: FLAT.replace(
        vol=jt.LocalVol([0.4, 1], [70, 100, 130], [[0.45, 0.25, 0.15], [0.3, 0.2, 0.2]]), **PAYING
    ),
    "business days": business_days,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_a_second_opinion_on_the_lattice(name):
    market, dates = MARKETS[name](), np.array([0.25, 0.5, 0.75, 1])
    spots = np.asarray(jt.simulate(market, dates, 200_000, steps=100))
    discount = float(jt.price(jt.Payoff(lambda spots: 1 + 0 * spots, 1), market))
    alive = (spots > 85).all(1)
    barrier = jt.Barrier("call", 95, 1, "down-out", lower=85, monitoring_times=dates)
    assert_mean(
        discount * alive * np.maximum(spots[:, -1] - 95, 0), jt.price(barrier, market), 0.01
    )
    put = jt.price(jt.Vanilla("put", 80, 1), market)
    assert_mean(discount * np.maximum(80 - spots[:, -1], 0), put, 0.01)


@pytest.mark.slow
def test_several_assets_the_normal_model_and_derivatives():
    pair = jt.CorrelatedMarket([100, 95], 0.05, [0.2, 0.3], 0.4)
    first, second = np.asarray(jt.simulate(pair, [1], 200_000))[:, 0].T
    exchange = oracles.black_scholes(1, 100, 95, 1, 0, np.sqrt(0.04 + 0.09 - 0.8 * 0.06))
    assert_mean(np.exp(-0.05) * np.maximum(first - second, 0), exchange)

    normal = jt.Market(-1, 0.05, 4, underlying_type="futures", model="normal")
    assert_mean((jt.simulate(normal, [2], 100_000)[:, 0] + 1) ** 2, 32)

    def call(vol):
        spots = jt.simulate(FLAT.replace(vol=vol), [0, 1], 200_000)[:, 1]
        return np.exp(-0.05) * jax.nn.relu(spots - 100).mean()

    low, high = oracles.black_scholes(1, 100, 100, 1, 0.05, np.array([0.249, 0.251]), 0.01)
    assert jax.grad(call)(0.25) == pytest.approx((high - low) / 0.002, rel=0.02)


def test_refusals():
    escrowed = FLAT.replace(dividends=[[0.5, 1]], dividend_model="escrowed")
    for arguments, message in [
        ((FLAT, [-1], 10), "times has -1"),
        ((FLAT, [1], 0), "paths is 0"),
        ((FLAT.replace(spot=[1, 2]), [1], 10), "give one Market"),
        ((escrowed, [1], 10), "escrowed"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.simulate(*arguments)
