"""Find the contracts in nested JSON, wherever a vendor has put them."""

from collections.abc import Iterator
from typing import Any

from jaxtree.io.chains.columns import INHERITED, PARENT, fields_named
from jaxtree.io.chains.symbols import read_symbol
from jaxtree.io.chains.vendors import SIDE_WORDS
from jaxtree.io.tables import Record


def contracts(record: Record) -> list[Record]:
    """One flat record for each. Those that have none are left as they are, to be reported."""
    return list(_below(record, {})) or [_flat(record)]


def _below(node: Any, inherited: Record) -> Iterator[Record]:
    if isinstance(node, list):
        for item in node:
            yield from _below(item, inherited)
    if not isinstance(node, dict):
        return
    holders = [key for key, value in node.items() if _holds_contract(value)]
    own = _flat({key: value for key, value in node.items() if key not in holders})
    if not holders and (_is_contract(own) or (inherited and _names(own) >= {"strike"})):
        yield own | inherited
    if holders:
        facts = {key: cell for key, cell in own.items() if fields_named(key).keys() & INHERITED}
        inherited = inherited | {PARENT + key: x for key, x in facts.items() if x is not None}
    for key in holders:
        sides = [right for right, words in SIDE_WORDS.items() if key.lower() in words]
        yield from _below(node[key], inherited | {f"{PARENT}right": side for side in sides})


def _holds_contract(node: Any) -> bool:
    if isinstance(node, list):
        return any(map(_holds_contract, node))
    if not isinstance(node, dict):
        return False
    return _is_contract(_flat(node)) or any(map(_holds_contract, node.values()))


def _is_contract(record: Record) -> bool:
    """The quote of an underlying has a symbol and prices too, but no strike."""
    names, texts = _names(record), (x for x in record.values() if isinstance(x, str))
    priced = bool(names & {"bid", "ask", "price"})
    return priced and ("strike" in names or any(map(read_symbol, texts)))


def _names(record: Record) -> set[str]:
    return {field for key in record for field in fields_named(key)}


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
