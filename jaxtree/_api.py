"""The public names. Each is a promise to users, so keep the list short."""

from jaxtree import analytic
from jaxtree.boundary import exercise_boundary
from jaxtree.checks import AccuracyWarning, InputError
from jaxtree.contracts.payoff import Payoff
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.lattices.accurate import Accurate
from jaxtree.lattices.binomial import Binomial
from jaxtree.lattices.trinomial import Trinomial
from jaxtree.market import Market
from jaxtree.pricing import estimate, price
from jaxtree.sensitivities import Greeks, greeks

__all__ = [
    "AccuracyWarning",
    "Accurate",
    "Binomial",
    "Greeks",
    "InputError",
    "Market",
    "Payoff",
    "Trinomial",
    "Vanilla",
    "analytic",
    "estimate",
    "exercise_boundary",
    "greeks",
    "price",
]
