"""The public names. Each is a promise to users, so keep the list short."""

from jaxtree import analytic
from jaxtree.boundary import exercise_boundary
from jaxtree.checks import AccuracyWarning, InputError
from jaxtree.contracts.asian import Asian
from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.base import Contract, Event
from jaxtree.contracts.digital import Digital, Touch
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.payoff import Payoff
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.curves import Curve
from jaxtree.lattices.accurate import Accurate
from jaxtree.lattices.binomial import Binomial
from jaxtree.lattices.trinomial import Trinomial
from jaxtree.market import Market
from jaxtree.nodes import Nodes, Offer, Walls
from jaxtree.pricing import estimate, price
from jaxtree.sensitivities import Greeks, greeks

__all__ = [
    "AccuracyWarning",
    "Accurate",
    "Asian",
    "Barrier",
    "Binomial",
    "Contract",
    "Curve",
    "Digital",
    "Event",
    "Greeks",
    "InputError",
    "Lookback",
    "Market",
    "Nodes",
    "Offer",
    "Payoff",
    "Touch",
    "Trinomial",
    "Vanilla",
    "Walls",
    "analytic",
    "estimate",
    "exercise_boundary",
    "greeks",
    "price",
]
