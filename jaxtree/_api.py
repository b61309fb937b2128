"""The public names. Each is a promise to users, so keep the list short."""

from jaxtree import analytic
from jaxtree.boundary import exercise_boundary
from jaxtree.checks import AccuracyWarning, InputError
from jaxtree.contracts.asian import Asian
from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.base import Contract, Event
from jaxtree.contracts.digital import Digital, Touch
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.multi_asset import MultiAsset
from jaxtree.contracts.payoff import Payoff
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.correlated import CorrelatedMarket
from jaxtree.curves import Curve
from jaxtree.lattices.accurate import Accurate
from jaxtree.lattices.binomial import Binomial
from jaxtree.lattices.simplex import FourBranch, Simplex
from jaxtree.lattices.trinomial import Trinomial
from jaxtree.market import Market
from jaxtree.nodes import Nodes, Offer, Walls
from jaxtree.pricing import estimate, price
from jaxtree.replication import replicate
from jaxtree.sensitivities import Greeks, greeks

__all__ = [
    "AccuracyWarning",
    "Accurate",
    "Asian",
    "Barrier",
    "Binomial",
    "Contract",
    "CorrelatedMarket",
    "Curve",
    "Digital",
    "Event",
    "FourBranch",
    "Greeks",
    "InputError",
    "Lookback",
    "Market",
    "MultiAsset",
    "Nodes",
    "Offer",
    "Payoff",
    "Simplex",
    "Touch",
    "Trinomial",
    "Vanilla",
    "Walls",
    "analytic",
    "estimate",
    "exercise_boundary",
    "greeks",
    "price",
    "replicate",
]
