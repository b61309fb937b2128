"""From a chain of quotes to a local vol surface, and on to the price of a barrier option."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxtree as jt

chain = Path(__file__).with_name("chain.csv")
terms = {"rate": 0.04, "div_yield": 0.01, "exercise": "european"}
vols = jt.chain_vols(chain, into="pandas", **terms)
at_the_money = vols.query("right == 'call' and strike == 100")
print(at_the_money[["expiry", "bid_vol", "implied_vol", "ask_vol"]].round(4).to_string(index=False))

fit = jt.calibrate_chain(chain, **terms)
print(f"Converged: {fit.converged}. Inside their spread: {fit.quotes['inside'].mean():.0%}.")

levels, expiry = np.arange(80.0, 100.0, 2.0), at_the_money["years"].iloc[-1]
knock_outs = jt.Barrier("call", strike=100, expiry=expiry, barrier_type="down-out", lower=levels)
with_skew = jt.price(knock_outs, fit.market)
without = jt.price(knock_outs, fit.market.replace(vol=at_the_money["implied_vol"].iloc[-1]))
for k in (0, 5, 8):
    print(f"Barrier at {levels[k]:.0f}: {with_skew[k]:.2f} on the surface, {without[k]:.2f} flat")

_, (smiles, surface, barriers) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for day, rows in vols.query("(right == 'call') == (strike >= 100)").groupby("expiry"):
    (line,) = smiles.plot(rows["strike"], rows["implied_vol"], label=day)
    smiles.vlines(rows["strike"], rows["bid_vol"], rows["ask_vol"], line.get_color())
local = fit.market.vol
surface.plot(local.spots, local.values.T, label=[f"to {time:.2f} years" for time in local.times])
barriers.plot(levels, with_skew, label="on the surface")
barriers.plot(levels, without, "--", label="at the strike's own vol")
smiles.set(title="Implied vols, bid to ask", xlabel="strike")
surface.set(title="Fitted local vol", xlabel="spot", xlim=smiles.get_xlim())
barriers.set(title="Down-and-out call", xlabel="barrier")
for axis in (smiles, surface, barriers):
    axis.legend()
plt.savefig("chain_to_barrier.png")
