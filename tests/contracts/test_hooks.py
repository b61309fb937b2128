"""Flows, and states that follow one decision, in users' own contracts."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxtree as jt

MARKET = jt.Market(100, 0.05, 0.25, 0.02)


class RiskyPut(jt.Contract):
    """Its writer may default, and it pays a share of the spot each year until then."""

    expiry: float
    hazard: float
    income: float

    def payoff(self, nodes):
        return nodes.hinge(100.0, -1.0)

    def flow(self, nodes, values):
        return self.income * nodes.spots - self.hazard * values


def risky_put(spot, vol, expiry=2, hazard=0.3, income=0.05):
    put = np.exp(-hazard * expiry) * oracles.black_scholes(-1, spot, 100, expiry, 0.05, vol, 0.02)
    return put - income * spot * np.expm1(-(hazard + 0.02) * expiry) / (hazard + 0.02)


@pytest.mark.parametrize(
    ("lattice", "tolerance"),
    [
        (jt.Accurate(), 2e-5),
        (jt.Binomial(2000), 2e-3),
        pytest.param(jt.Trinomial(1000), 3e-3, marks=pytest.mark.slow),
    ],
)
def test_a_flow_against_its_closed_form(lattice, tolerance):
    price = jt.price(RiskyPut(2, 0.3, 0.05), MARKET, lattice)
    assert price == pytest.approx(risky_put(100, 0.25), abs=tolerance)


@pytest.mark.slow
def test_the_greeks_of_a_flow():
    greeks = jt.greeks(RiskyPut(2, 0.3, 0.05), MARKET)
    delta, vega, decay = oracles.gradient(lambda x: risky_put(*x))(np.array([100, 0.25, 2]))
    np.testing.assert_allclose(
        [greeks.delta, greeks.vega, -greeks.theta], [delta, vega, decay], 2e-3
    )


def test_a_lattice_that_cannot_take_a_flow_says_so():
    with pytest.raises(jt.InputError, match="has a flow"):
        jt.price(RiskyPut(2, 0.3, 0.05), MARKET, jt.MarkovTrinomial(8, [0.2, 0.25, 0.3]))


class PerpetualParts(jt.Contract):
    """An American put, and what 1 paid on its exercise is worth. One of the two is priced."""

    expiry: float
    hazard: float
    part: int

    first_state_decides: ClassVar = True

    def payoff(self, nodes):
        return jnp.stack([nodes.hinge(100.0, -1.0), 0 * nodes.spots])

    def offer(self, nodes):
        return nodes.offer(lambda spots: jnp.stack([100 - spots, jnp.ones_like(spots)]))

    def flow(self, nodes, values):
        return -self.hazard * values

    def initial_state(self, values):
        return values[self.part.astype(int)]


def test_exercise_under_a_flow_and_a_state_that_follows_it():
    """With so high a hazard the put is as good as perpetual, and has a closed form."""
    hazard, drift, variance = 1.0, 0.03 - 0.25**2 / 2, 0.25**2
    power = -(drift + np.sqrt(drift**2 + 2 * variance * (0.05 + hazard))) / variance
    boundary = 100 * power / (power - 1)
    paid_at_exercise = (100 / boundary) ** power
    put, follower = jt.price(PerpetualParts(10, hazard, np.arange(2)), MARKET, jt.Accurate(6400))
    assert put == pytest.approx((100 - boundary) * paid_at_exercise, abs=5e-4)
    assert follower == pytest.approx(paid_at_exercise, abs=1e-3)
