"""A callable convertible bond with a credit spread, beside QuantLib's."""

from typing import ClassVar

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql
from jax import Array

import jaxtree as jt


class Convertible(jt.Contract):
    """Tsiveriotis and Fernandes' model. State 0 is the bond's value, and 1 its part in cash."""

    expiry: float
    ratio: float  # shares for each 100 of face
    coupon: float
    dates: Array  # of the coupons before expiry
    call_prices: Array  # on each of those dates, once the coupon is paid
    spread: float

    own_axes: ClassVar = {"dates": 1, "call_prices": 1}
    first_state_decides: ClassVar = True

    def payoff(self, nodes: jt.Nodes) -> Array:
        owed = 100 + self.coupon
        return nodes.above(owed / self.ratio, self.shares(nodes.spots), nodes.state([owed, owed]))

    def shares(self, spots: Array) -> Array:
        return jnp.stack([self.ratio * spots, 0 * spots])

    def offer(self, nodes: jt.Nodes) -> jt.Offer:
        return nodes.offer(self.shares)

    def flow(self, nodes: jt.Nodes, values: Array) -> Array:
        return -self.spread * jnp.stack([values[1], values[1]])

    def events(self) -> tuple[jt.Event, ...]:
        return (jt.Event("dates", self.dates, self.coupon_and_call),)

    def coupon_and_call(self, nodes: jt.Nodes, index: Array, after: Array) -> Array:
        price = self.call_prices[index]
        redeemed = price + self.ratio * nodes.hinge(price / self.ratio, 1.0)
        called = jnp.stack([redeemed, 0 * redeemed])  # an issuer who calls has the money
        return self.coupon + nodes.choose(after[0] - price, called, after)

    def initial_state(self, values: Array) -> Array:
        return values[0]


NO_CALL = 1e6
terms = {
    "expiry": 5.0,
    "ratio": 1.0,
    "coupon": 4.0,
    "dates": np.array([1.0, 2.0, 3.0, 4.0]),
    "call_prices": np.array([NO_CALL, 115.0, 110.0, 105.0]),
    "spread": np.array([[0.0], [0.03]]),
}
spots = np.arange(40.0, 181.0, 10.0)
market = jt.Market(spots, rate=0.04, vol=0.3, div_yield=0.04)
lattice = jt.Accurate(steps=1600)
riskless, risky = jt.price(Convertible(**terms), market, lattice)


class AsInQuantLib(Convertible):
    """State 1 is the chance of no conversion, and the whole value bears that much of the spread."""

    rate: float

    def payoff(self, nodes: jt.Nodes) -> Array:
        return super().payoff(nodes) / nodes.state([1, 100 + self.coupon])

    def flow(self, nodes: jt.Nodes, values: Array) -> Array:
        # The rollback discounts every state, so a probability takes its interest back.
        return jnp.stack([-self.spread * values[0], jnp.full(nodes.shape, self.rate)]) * values[1]

    def coupon_and_call(self, nodes: jt.Nodes, index: Array, after: Array) -> Array:
        return jnp.stack([super().coupon_and_call(nodes, index, after)[0], after[1]])


theirs_rebuilt = jt.price(AsInQuantLib(**terms, rate=0.04), market, lattice)[1]


def in_quantlib(spot: float, spread: float, steps: int = 10_000) -> float:
    today, days, calendar = ql.Date(4, 1, 2027), ql.Actual365Fixed(), ql.NullCalendar()
    ql.Settings.instance().evaluationDate = today
    dates = [today + 365 * year for year in range(6)]
    calls = ql.CallabilitySchedule()
    for date, price in zip(dates[2:5], terms["call_prices"][1:], strict=True):
        calls.append(
            ql.Callability(ql.BondPrice(price, ql.BondPrice.Dirty), ql.Callability.Call, date)
        )
    conversion, schedule = ql.AmericanExercise(today, dates[-1]), ql.Schedule(dates)
    bond = ql.ConvertibleFixedCouponBond(conversion, 1.0, calls, today, 0, [0.04], days, schedule)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, 0.3, days))
    process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), curve, curve, vol)
    bond.setPricingEngine(
        ql.BinomialCRRConvertibleEngine(process, steps, ql.makeQuoteHandle(spread))
    )
    return bond.NPV()


shown = [2, 6, 10]
quantlib = np.array([[in_quantlib(spots[k], spread) for k in shown] for spread in (0.0, 0.03)])
for name, row in {
    "Spot": spots[shown],
    "No spread: jaxtree": riskless[shown],
    "No spread: QuantLib": quantlib[0],
    "3%: Tsiveriotis-Fernandes": risky[shown],
    "3%: QuantLib's model in jaxtree": theirs_rebuilt[shown],
    "3%: QuantLib": quantlib[1],
}.items():
    print(f"{name:32}", *(f"{value:8.3f}" for value in row))

plt.figure(layout="constrained")
plt.plot(spots, riskless, label="no spread")
plt.plot(spots, risky, label="3% spread, Tsiveriotis-Fernandes")
plt.plot(spots, theirs_rebuilt, "--", label="3% spread, QuantLib's model")
plt.plot(np.tile(spots[shown], 2), quantlib.ravel(), "k.", label="QuantLib")
plt.plot(spots, spots, ":", color="grey", label="worth of the shares")
plt.gca().set(xlabel="spot", ylabel="price of the bond", ylim=(70, None))
plt.legend()
plt.savefig("convertible.png")
