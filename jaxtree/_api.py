"""The public names. Each is a promise to users, so keep the list short."""

from jaxtree import analytic
from jaxtree.arithmetic.fixed_point import FixedPoint
from jaxtree.arithmetic.float32 import Float32
from jaxtree.contracts.asian import Asian
from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.base import Contract, Event
from jaxtree.contracts.digital import Digital, Touch
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.multi_asset import MultiAsset
from jaxtree.contracts.payoff import Payoff
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.checks import AccuracyWarning, InputError, InputWarning
from jaxtree.core.clock import Clock
from jaxtree.core.nodes import Nodes, Offer, Walls
from jaxtree.lattices.default.accurate import Accurate
from jaxtree.lattices.several_assets.simplex import FourBranch, Simplex
from jaxtree.lattices.textbook.binomial import Binomial
from jaxtree.lattices.textbook.markov import MarkovTrinomial
from jaxtree.lattices.textbook.trinomial import Trinomial
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.curves import Curve
from jaxtree.markets.implied_surface import ImpliedSurface
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.markets.storage import load_market, save_market
from jaxtree.measures.boundary import exercise_boundary
from jaxtree.measures.calibration.fit import calibrate
from jaxtree.measures.golden_vectors import golden_vectors
from jaxtree.measures.greeks import greeks
from jaxtree.measures.implied_vol import implied_vol
from jaxtree.measures.price import estimate, price
from jaxtree.measures.replication import replicate
from jaxtree.runtime.hosts import connect
from jaxtree.runtime.settings import configure
from jaxtree.tables.chain_fit import calibrate_chain
from jaxtree.tables.chains.vols import chain_vols
from jaxtree.tables.priced_book import price_book
from jaxtree.tables.quoted_vols import read_surface
from jaxtree.tables.risk.report import risk

__all__ = [
    "AccuracyWarning",
    "Accurate",
    "Asian",
    "Barrier",
    "Binomial",
    "Clock",
    "Contract",
    "CorrelatedMarket",
    "Curve",
    "Digital",
    "Event",
    "FixedPoint",
    "Float32",
    "FourBranch",
    "ImpliedSurface",
    "InputError",
    "InputWarning",
    "LocalVol",
    "Lookback",
    "Market",
    "MarkovTrinomial",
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
    "calibrate",
    "calibrate_chain",
    "chain_vols",
    "configure",
    "connect",
    "estimate",
    "exercise_boundary",
    "golden_vectors",
    "greeks",
    "implied_vol",
    "load_market",
    "price",
    "price_book",
    "read_surface",
    "replicate",
    "risk",
    "save_market",
]
