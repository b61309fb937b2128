"""How well a sold put is hedged, by how often its delta is traded and at which vol."""

import matplotlib.pyplot as plt
import numpy as np

import jaxtree as jt

RATE, VOL, DAYS = 0.04, 0.25, 64
put, market = jt.Vanilla("put", strike=100, expiry=0.25), jt.Market(100, RATE, VOL)
times = np.linspace(0, put.expiry, DAYS + 1)
spots = jt.simulate(market, times, paths=4000, seed=1)
premium = jt.greeks(put, market)


def deltas(vol: float) -> np.ndarray:
    """On each path and day. The spots of one day are a sweep, and share their rollbacks."""
    ageing = put.replace(expiry=put.expiry - times[:-1])
    return jt.greeks(ageing, market.replace(spot=spots[:, :-1], vol=vol)).delta


def profits(deltas: np.ndarray, every: int) -> np.ndarray:
    """In today's money, of selling the put and trading its delta every so many days."""
    discounted = (spots * np.exp(-RATE * times))[:, ::every]
    from_shares = (deltas[:, ::every] * np.diff(discounted)).sum(1)
    owed = np.exp(-RATE * put.expiry) * np.maximum(put.strike - spots[:, -1], 0)
    return premium.price + from_shares - owed


right, too_high = deltas(VOL), deltas(0.35)
intervals = np.array([16, 4, 1])
spreads = np.array([[profits(each, n).std() for each in (right, too_high)] for n in intervals])
# Kamal and Derman's rule (1999), for an option at the money.
rule = np.sqrt(np.pi / 4 * intervals / DAYS) * VOL * premium.vega

print("Trades  At 25%  At 35%  Rule")
for every, (at_true_vol, at_wrong_vol), expected in zip(intervals, spreads, rule, strict=True):
    print(f"{DAYS // every:6}  {at_true_vol:6.2f}  {at_wrong_vol:6.2f}  {expected:4.2f}")

plt.figure(layout="constrained")
for every in intervals:
    label = f"{DAYS // every} trades"
    plt.hist(profits(right, every), np.linspace(-6, 6, 61), histtype="step", label=label)
plt.gca().set(xlabel="profit of the hedged put", ylabel="paths")
plt.legend()
plt.savefig("delta_hedging.png")
