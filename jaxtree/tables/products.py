"""How each product is built from the fields of a table."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

from jaxtree.contracts.asian import Asian
from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.base import Contract
from jaxtree.contracts.digital import Digital, Touch
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.multi_asset import UNDERLYINGS, MultiAsset
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError, enforce
from jaxtree.core.terms import batch_shape
from jaxtree.engine.conventions import convention_checks, refuse_mismatch
from jaxtree.engine.trade import Trade
from jaxtree.markets.correlated import CorrelatedMarket
from jaxtree.markets.dividends import NEVER
from jaxtree.markets.market import Market
from jaxtree.reading.fields import TERMS

# What fills a list up to the length of the others in its batch. Other lists are never padded.
PADDING: dict[str, Any] = dict.fromkeys(
    ("exercise_times", "monitoring_times", "fixings", "past_fixings"), math.inf
)
PADDING |= dict.fromkeys(("dividends", "proportional_dividends"), NEVER)


class Product(NamedTuple):
    """The fields of a product are the arguments of its contract and its market."""

    contract: Callable[..., Any] | None
    market: Callable[..., Any] = Market
    also_required: tuple[str, ...] = ()
    own: Contract | None = None  # a user's contract, in place of one that is made from fields

    def fields(self) -> dict[str, bool]:
        """Each field, and whether it is required."""
        found = _arguments(self.contract) | _arguments(self.market)
        return {name: must or name in self.also_required for name, must in found.items()}

    def uses(self, given: dict[str, Any]) -> set[str]:
        """Which of the given fields have a bearing on the price."""
        unused = set()
        if given.get("strike_type") == "floating":
            unused.add("strike")
        if given.get("pays") == "asset":
            unused.add("cash")
        if given.get("payoff") in ("max", "min"):
            unused.add("weights")
        if given.get("underlying_type") == "futures":
            unused |= {"div_yield", "dividends", "proportional_dividends"}
        return (self.fields().keys() & given.keys()) - unused

    def build(self, fields: dict[str, Any]) -> Trade:
        def make(kind: Any) -> Any:
            return kind(**{name: fields[name] for name in _arguments(kind) if name in fields})

        market = make(self.market)
        contract = make(self.contract) if self.own is None else self.own
        trade = Trade(contract.in_market(market), market)
        refuse_mismatch(trade.contract, market)
        enforce([*trade.contract.fits(market), *convention_checks(trade.contract, market)])
        return trade


@cache
def _arguments(kind: Any) -> dict[str, bool]:
    if kind is None:
        return {}
    parameters = inspect.signature(vars(kind).get("__init__", kind)).parameters.values()
    return {each.name: each.default is each.empty for each in parameters if each.name in TERMS}


def multi_asset(
    right: Any,
    expiry: Any,
    payoff: str,
    strike: Any = None,
    weights: Any = None,
    exercise: str = "european",
    exercise_times: Any = None,
    first_exercise: Any = None,
) -> MultiAsset:
    """A file calls the underlying its `payoff`, and may leave out the strike of an exchange."""
    single_choice("payoff", payoff, UNDERLYINGS)
    if strike is None and payoff != "exchange":
        raise InputError(f"strike is missing: an option on the {payoff} needs it")
    terms = right, 0 if strike is None else strike, expiry, payoff, weights
    return MultiAsset(*terms, exercise, exercise_times, first_exercise=first_exercise)


PRODUCTS = {
    "vanilla": Product(Vanilla),
    "barrier": Product(Barrier),
    "asian": Product(Asian, also_required=("expiry",)),
    "digital": Product(Digital),
    "touch": Product(Touch),
    "multi_asset": Product(multi_asset, CorrelatedMarket),
    "lookback": Product(Lookback, also_required=("expiry",)),
}


class MissingField(InputError):
    """A field that the product needs is not given."""


def with_own(contracts: Mapping[str, Contract] | None) -> dict[str, Product]:
    """The built-in products, and a user's contracts under the names that rows give them."""
    if contracts is None:
        return PRODUCTS
    if not isinstance(contracts, Mapping):
        raise InputError(f"contracts is {contracts!r}: give a dict from names to contracts")
    for name, contract in contracts.items():
        if not isinstance(name, str) or name.lower() in PRODUCTS:
            raise InputError(f"contracts has the name {name!r}: give text that is no product's")
        if not isinstance(contract, Contract) or batch_shape(contract):
            raise InputError(f"contracts has {contract!r} for '{name}': give one trade's contract")
    return PRODUCTS | {
        name: Product(None, CorrelatedMarket if contract.several_assets else Market, own=contract)
        for name, contract in contracts.items()
    }


def build_trade(
    kind: str, given: dict[str, Any], products: dict[str, Product] = PRODUCTS
) -> tuple[Trade, set[str]]:
    """The trades that the fields describe, and which of the fields they use."""
    if kind not in products:
        remedy = "or give --column product= if the column means something else"
        raise InputError(f"product is '{kind}': choose one of {', '.join(products)}; {remedy}")
    product = products[kind]
    for name, required in product.fields().items():
        if required and name not in given:
            raise MissingField(f"{name} is missing: a {kind} trade needs it")
    if given.get("model") == "normal":
        given = {"underlying_type": "futures"} | given
    used = product.uses(given)
    is_european_only = "exercise" not in used and product.own is None
    if is_european_only and given.get("exercise", "european") != "european":
        raise InputError(f"exercise is '{given['exercise']}', but a {kind} is European only")
    return product.build({name: given[name] for name in used}), used
