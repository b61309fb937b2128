"""Closed forms. Arguments broadcast, and every function can be differentiated by JAX."""

from jaxtree.analytic.exotic import barrier, digital, geometric_asian
from jaxtree.analytic.two_assets import margrabe, stulz
from jaxtree.analytic.vanilla import black_scholes, black_scholes_greeks

__all__ = [
    "barrier",
    "black_scholes",
    "black_scholes_greeks",
    "digital",
    "geometric_asian",
    "margrabe",
    "stulz",
]
