"""The public names. Each is a promise to users, so keep the list short."""

from jaxtree import analytic
from jaxtree.arithmetic.fixed_point import FixedPoint
from jaxtree.arithmetic.float32 import Float32
from jaxtree.boundary import exercise_boundary
from jaxtree.calibration import calibrate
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
from jaxtree.hosts import connect
from jaxtree.implied import implied_vol
from jaxtree.lattices.accurate import Accurate
from jaxtree.lattices.binomial import Binomial
from jaxtree.lattices.markov import MarkovTrinomial
from jaxtree.lattices.simplex import FourBranch, Simplex
from jaxtree.lattices.trinomial import Trinomial
from jaxtree.local_vol import LocalVol
from jaxtree.market import Market
from jaxtree.nodes import Offer, Walls
from jaxtree.pricing import estimate, price
from jaxtree.replication import replicate
from jaxtree.sensitivities import greeks
from jaxtree.storage import load_market, save_market
from jaxtree.vectors import golden_vectors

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
    "FixedPoint",
    "Float32",
    "FourBranch",
    "InputError",
    "LocalVol",
    "Lookback",
    "Market",
    "MarkovTrinomial",
    "MultiAsset",
    "Offer",
    "Payoff",
    "Simplex",
    "Touch",
    "Trinomial",
    "Vanilla",
    "Walls",
    "analytic",
    "calibrate",
    "connect",
    "estimate",
    "exercise_boundary",
    "golden_vectors",
    "greeks",
    "implied_vol",
    "load_market",
    "price",
    "replicate",
    "save_market",
]
