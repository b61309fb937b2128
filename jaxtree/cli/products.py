"""The fields of a trade file, and how each product is built from them."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from jaxtree.checks import enforce
from jaxtree.contracts.asian import Asian
from jaxtree.contracts.barrier import Barrier
from jaxtree.contracts.digital import Digital, Touch
from jaxtree.contracts.lookback import Lookback
from jaxtree.contracts.vanilla import Vanilla
from jaxtree.dividends import NEVER
from jaxtree.induction import Trade
from jaxtree.market import Market

# Each field, and the method of `Notation` that reads it.
FIELDS = {
    field: reader
    for reader, fields in {
        "name": "product right exercise barrier_type average strike_type pays touch_type",
        "number": "spot strike rate div_yield vol lower upper rebate cash running_extreme",
        "time": "expiry",
        "times": "exercise_times monitoring_times window fixings",
        "numbers": "past_fixings",
        "payments": "dividends proportional_dividends",
    }.items()
    for field in fields.split()
}

# What fills a list up to the length of the others in its batch. Other lists are never padded.
PADDING: dict[str, Any] = dict.fromkeys(
    ("exercise_times", "monitoring_times", "fixings", "past_fixings"), math.inf
)
PADDING |= dict.fromkeys(("dividends", "proportional_dividends"), NEVER)


class Product(NamedTuple):
    """The fields of a product are the arguments of its contract and its market."""

    contract: Callable[..., Any]
    market: Callable[..., Any] = Market
    also_required: tuple[str, ...] = ()

    def fields(self) -> dict[str, bool]:
        """Each field, and whether it is required."""
        found = _arguments(self.contract) | _arguments(self.market)
        return {name: must or name in self.also_required for name, must in found.items()}

    def build(self, fields: dict[str, Any]) -> Trade:
        def make(kind: Callable[..., Any]) -> Any:
            return kind(**{name: fields[name] for name in _arguments(kind) if name in fields})

        market = make(self.market)
        trade = Trade(make(self.contract).at_spot(market.spot), market)
        enforce(trade.contract.fits(market.spot))
        return trade


@cache
def _arguments(kind: Any) -> dict[str, bool]:
    parameters = inspect.signature(kind.__init__).parameters.values()
    return {each.name: each.default is each.empty for each in parameters if each.name in FIELDS}


PRODUCTS = {
    "vanilla": Product(Vanilla),
    "barrier": Product(Barrier),
    "asian": Product(Asian, also_required=("expiry",)),
    "digital": Product(Digital),
    "touch": Product(Touch),
    "lookback": Product(Lookback, also_required=("expiry",)),
}
