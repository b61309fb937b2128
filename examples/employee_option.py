"""An employee stock option in Hull and White's model."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtree as jt


class EmployeeOption(jt.Contract):
    """A call that is exercised at a `multiple` of its strike, or on leaving, once it has vested."""

    strike: float
    expiry: float
    vesting: float
    multiple: float
    exit_rate: float  # the share of employees who leave in a year, continuously compounded

    def payoff(self, nodes: jt.Nodes) -> Array:
        return nodes.hinge(self.strike, 1.0)

    def flow(self, nodes: jt.Nodes, values: Array) -> Array:
        on_leaving = jnp.where(nodes.time > self.vesting, self.payoff(nodes), 0)
        return self.exit_rate * (on_leaving - values)

    def walls(self) -> jt.Walls:
        vested = jnp.stack([self.vesting, self.expiry])
        return jt.Walls(upper=self.multiple * self.strike, window=vested)

    def hit(self, nodes: jt.Nodes, values: Array, touching: Array) -> Array:
        # On the day that it vests, the spot may already be well past the level.
        return jnp.where(touching, self.multiple * self.strike, nodes.spots) - self.strike


multiples, exit_rates = np.linspace(1.5, 4, 11), np.array([[0.0], [0.03], [0.1]])
grants = EmployeeOption(50.0, expiry=10.0, vesting=3.0, multiple=multiples, exit_rate=exit_rates)
values = jt.price(grants, jt.Market(spot=50, rate=0.075, vol=0.3, div_yield=0.025))
tradable = jt.analytic.black_scholes("call", 50, 50, 10, rate=0.075, vol=0.3, div_yield=0.025)

print(f"{'Exercised at':14}", *(f"{multiple:7.2f}x" for multiple in multiples[::5]))
for (exit_rate,), row in zip(exit_rates, values, strict=True):
    print(f"{exit_rate:4.0%} leave    ", *(f"{value:8.3f}" for value in row[::5]))
print(f"Black-Scholes  {tradable:8.3f}")

plt.figure(layout="constrained")
plt.plot(multiples, values.T, label=[f"{rate:.0%} leave each year" for rate in exit_rates.flat])
plt.axhline(tradable, color="grey", linestyle=":", label="Black-Scholes")
plt.gca().set(xlabel="multiple of the strike at which it is exercised", ylabel="value")
plt.legend()
plt.savefig("employee_option.png")
