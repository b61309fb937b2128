"""Gamma by naive autodiff, and by ours"""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import rms
from experiments.studies import figure


def naive_price(spot: jax.Array, steps: int = 200) -> jax.Array:
    """An American put on a CRR tree as one would first write it: nodes scale with the spot."""
    up, growth = np.exp(0.25 / steps**0.5), np.exp(0.05 / steps)
    p, paid = (growth - 1 / up) / (up - 1 / up), 100 - spot * up ** jnp.arange(-steps, steps + 1)

    def step(_: int, values: jax.Array) -> jax.Array:
        held = (p * jnp.roll(values, -1) + (1 - p) * jnp.roll(values, 1)) / growth
        return jnp.maximum(held, paid)

    return jax.lax.fori_loop(0, steps, step, jnp.maximum(paid, 0))[steps]


def run(folder: Path, quick: bool) -> Iterator[str]:
    spots = np.linspace(65, 140, 6 if quick else 76)
    put = jt.Vanilla("put", 100, 1, "american")
    gammas = {
        "grad(grad) of a plain tree": jax.jit(jax.vmap(jax.grad(jax.grad(naive_price))))(spots),
        "jt.greeks": jt.greeks(put, jt.Market(spots, 0.05, 0.25)).gamma,
    }
    prices = [
        [peers.high_precision(-1, s + h, 100, 1, 0.05, 0.25, 0) for h in (-0.05, 0, 0.05)]
        for s in spots
    ]
    exact = np.diff(prices, 2)[:, 0] / 0.05**2
    with figure(folder / "gamma.png", xlabel="spot", ylabel="gamma of an American put") as axis:
        for name, gamma in gammas.items():
            axis.plot(spots, gamma, label=name)
        axis.plot(spots, exact, "k.", ms=3, label="differences of QuantLib's QdFp")
    yield "![Gamma](gamma.png)\n"
    yield "".join(
        f"- {name}: RMS error {rms(gamma - exact):.1e}\n" for name, gamma in gammas.items()
    )
