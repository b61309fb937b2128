"""The public names. Each is a promise to users, so keep the list short.

Only the modules of the names that a program uses are imported. A type checker needs them all.
"""

# ruff: noqa: F401

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxtree import analytic
    from jaxtree.arithmetic.fixed_point import FixedPoint
    from jaxtree.arithmetic.float32 import Float32
    from jaxtree.contracts.asian import Asian
    from jaxtree.contracts.barrier import Barrier
    from jaxtree.contracts.base import Contract, Event, Hints
    from jaxtree.contracts.digital import Digital, Touch
    from jaxtree.contracts.lookback import Lookback
    from jaxtree.contracts.multi_asset import MultiAsset
    from jaxtree.contracts.payoff import Payoff
    from jaxtree.contracts.structure import Structure
    from jaxtree.contracts.vanilla import Vanilla
    from jaxtree.core.checks import AccuracyWarning, InputError, InputWarning
    from jaxtree.core.clock import Clock
    from jaxtree.core.nodes import Nodes, Offer, Walls
    from jaxtree.lattices.default.accurate import Accurate
    from jaxtree.lattices.several_assets.simplex import FourBranch, Simplex
    from jaxtree.lattices.textbook.binomial import Binomial
    from jaxtree.lattices.textbook.markov import MarkovTrinomial
    from jaxtree.lattices.textbook.trinomial import Trinomial
    from jaxtree.lattices.textbook.up_down import UpDown
    from jaxtree.markets.correlated import CorrelatedMarket
    from jaxtree.markets.curves import Curve
    from jaxtree.markets.exposure import Exposure
    from jaxtree.markets.implied_surface import ImpliedSurface
    from jaxtree.markets.local_vol import LocalVol
    from jaxtree.markets.market import Market
    from jaxtree.markets.storage import load_clock, load_market, save_market
    from jaxtree.measures.boundary import exercise_boundary
    from jaxtree.measures.calibration.fit import calibrate
    from jaxtree.measures.convergence import converge
    from jaxtree.measures.golden_vectors import golden_vectors
    from jaxtree.measures.greeks import greeks
    from jaxtree.measures.implied_vol import implied_vol
    from jaxtree.measures.paths import simulate
    from jaxtree.measures.price import estimate, price
    from jaxtree.measures.replication import replicate
    from jaxtree.measures.stopping import stopping
    from jaxtree.measures.tree_nodes import tree
    from jaxtree.runtime.hosts import connect
    from jaxtree.runtime.settings import configure
    from jaxtree.tables.ahead import precompile
    from jaxtree.tables.chain_fit import calibrate_chain
    from jaxtree.tables.chains.vols import chain_vols
    from jaxtree.tables.priced_book import price_book
    from jaxtree.tables.quoted_vols import read_surface
    from jaxtree.tables.risk.report import risk
    from jaxtree.tables.word_lengths import quantize

_MODULES = {
    "arithmetic.fixed_point": "FixedPoint",
    "arithmetic.float32": "Float32",
    "contracts.asian": "Asian",
    "contracts.barrier": "Barrier",
    "contracts.base": "Contract Event Hints",
    "contracts.digital": "Digital Touch",
    "contracts.lookback": "Lookback",
    "contracts.multi_asset": "MultiAsset",
    "contracts.payoff": "Payoff",
    "contracts.structure": "Structure",
    "contracts.vanilla": "Vanilla",
    "core.checks": "AccuracyWarning InputError InputWarning",
    "core.clock": "Clock",
    "core.nodes": "Nodes Offer Walls",
    "lattices.default.accurate": "Accurate",
    "lattices.several_assets.simplex": "FourBranch Simplex",
    "lattices.textbook.binomial": "Binomial",
    "lattices.textbook.markov": "MarkovTrinomial",
    "lattices.textbook.trinomial": "Trinomial",
    "lattices.textbook.up_down": "UpDown",
    "markets.correlated": "CorrelatedMarket",
    "markets.curves": "Curve",
    "markets.exposure": "Exposure",
    "markets.implied_surface": "ImpliedSurface",
    "markets.local_vol": "LocalVol",
    "markets.market": "Market",
    "markets.storage": "load_clock load_market save_market",
    "measures.boundary": "exercise_boundary",
    "measures.calibration.fit": "calibrate",
    "measures.convergence": "converge",
    "measures.golden_vectors": "golden_vectors",
    "measures.greeks": "greeks",
    "measures.implied_vol": "implied_vol",
    "measures.paths": "simulate",
    "measures.price": "estimate price",
    "measures.replication": "replicate",
    "measures.stopping": "stopping",
    "measures.tree_nodes": "tree",
    "runtime.hosts": "connect",
    "runtime.settings": "configure",
    "tables.ahead": "precompile",
    "tables.chain_fit": "calibrate_chain",
    "tables.chains.vols": "chain_vols",
    "tables.priced_book": "price_book",
    "tables.quoted_vols": "read_surface",
    "tables.risk.report": "risk",
    "tables.word_lengths": "quantize",
}

HOMES = {name: f"jaxtree.{module}" for module, names in _MODULES.items() for name in names.split()}
