"""A portfolio's profit and loss a week from now, over a grid of spots and vols."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxtree as jt

positions = pd.DataFrame(
    [
        ("XYZ", 500, 1, 100.00),
        ("XYZ270319C00105000", -10, 100, 2.85),
        ("XYZ270319P00095000", -5, 100, 2.40),
        ("XYZ270618P00090000", 10, 100, 3.10),
    ],
    columns=["symbol", "quantity", "multiplier", "mark"],
)
market = {"rate": 0.04, "as_of": "2027-01-04"}
shifts = {"spot_shifts": "-20%:20%:9", "vol_shifts": "-0.05:0.1:4", "days": 7}

grid = jt.risk(positions, greeks=False, **market, **shifts)
pnl = grid.pivot(index="vol_shift", columns="spot_shift", values="pnl")
print(pnl.iloc[:, ::2].round().astype(int))

plt.figure(layout="constrained")
most = np.abs(pnl).max(axis=None)
plt.pcolormesh(100 * pnl.columns, 100 * pnl.index, pnl, cmap="RdBu", vmin=-most, vmax=most)
plt.colorbar(label="profit or loss")
plt.gca().set(xlabel="spot shift, %", ylabel="vol shift, points", yticks=100 * pnl.index)
plt.savefig("scenario_grid.png")
