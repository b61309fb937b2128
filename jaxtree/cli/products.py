"""The fields of a trade file, and how each product is built from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtree.contracts.vanilla import Vanilla
from jaxtree.induction import Trade
from jaxtree.market import Market

# Each field, and the method of `Notation` that reads it.
FIELDS = {
    "product": "name",
    "right": "name",
    "exercise": "name",
    "exercise_times": "times",
    "spot": "number",
    "strike": "number",
    "expiry": "time",
    "rate": "number",
    "div_yield": "number",
    "vol": "number",
}

MARKET = ("spot", "rate", "vol", "div_yield")


class Product(NamedTuple):
    """`contract` takes a group's fields by name: arrays of numbers, but one of each name."""

    contract: Callable[..., Any]
    required: tuple[str, ...]
    optional: tuple[str, ...]

    def build(self, fields: dict[str, Any]) -> Trade:
        terms = {name: value for name, value in fields.items() if name not in MARKET}
        market = {name: value for name, value in fields.items() if name in MARKET}
        return Trade(self.contract(**terms), Market(**market))


PRODUCTS = {
    "vanilla": Product(
        Vanilla,
        required=("right", "spot", "strike", "expiry", "rate", "vol"),
        optional=("div_yield", "exercise", "exercise_times"),
    ),
}
