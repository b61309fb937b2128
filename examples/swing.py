"""A swing option: several rights to buy, at most one on each date."""

from typing import ClassVar

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtree as jt


class Swing(jt.Contract):
    """State n is the value with n rights left."""

    strike: float
    expiry: float  # the last date on which a right may be used
    dates: Array  # the others
    rights: int

    own_axes: ClassVar = {"dates": 1}

    def payoff(self, nodes: jt.Nodes) -> Array:
        left = nodes.state(jnp.arange(len(self.dates) + 2))
        return jnp.where(left > 0, nodes.hinge(self.strike, 1.0), 0)

    def events(self) -> tuple[jt.Event, ...]:
        def use_one_or_wait(nodes: jt.Nodes, index: Array, after: Array) -> Array:
            used = after[:-1] + nodes.spots - self.strike
            return jnp.concatenate([after[:1], nodes.maximum(after[1:], used)])

        return (jt.Event("dates", self.dates, use_one_or_wait),)

    def initial_state(self, values: Array) -> Array:
        return values[self.rights.astype(int)]


dates, rights = 30 * np.arange(1, 13) / 365, np.arange(1, 13)
gas = jt.Market(spot=30, rate=0.05, vol=0.4, div_yield=0.1)
values = jt.price(Swing(30.0, dates[-1], dates[:-1], rights), gas)

# It is worth at least the best calls on fixed dates, and at most as many Bermudans.
calls = jt.analytic.black_scholes("call", 30, 30, dates, rate=0.05, vol=0.4, div_yield=0.1)
least, most = np.cumsum(np.sort(calls)[::-1]), rights * values[0]

print("Rights  At least     Swing   At most")
for k in (0, 2, 5, 11):
    print(f"{rights[k]:6} {least[k]:9.4f} {values[k]:9.4f} {most[k]:9.4f}")

plt.figure(layout="constrained")
plt.fill_between(rights, least / rights, most / rights, alpha=0.2, label="the two bounds")
plt.plot(rights, values / rights, "o-", label="swing")
plt.gca().set(xlabel="rights", ylabel="value of each right")
plt.legend()
plt.savefig("swing.png")
