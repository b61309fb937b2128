"""Whether what a class declared of itself is still true of a subclass."""

import dataclasses
from collections.abc import Collection
from functools import lru_cache

from jaxtree.core.terms import is_built_in

# Overriding these cannot change what a contract, a market or a lattice is worth.
_HARMLESS = frozenset(
    "checks fits own_axes paddings replace state_labels _shown _abc_impl".split()  # noqa: SIM905
)


def still_holds(kind: type, declaration: str, harmless: Collection[str] = ()) -> bool:
    """Whether `kind` has changed nothing of the class that gave it the member `declaration`.

    A subclass that overrides any member but the `harmless` ones must restate the declaration.
    """
    changed = _changed_in_built_in if is_built_in(kind) else changed_since
    return not changed(kind, declaration).difference(harmless)


def changed_since(kind: type, member: str) -> frozenset[str]:
    """The members that `kind` overrides of the class that gave it `member`."""
    owner = next(each for each in kind.__mro__ if member in vars(each))
    fields = {field.name for field in dataclasses.fields(owner)} if _has_fields(owner) else set()
    return frozenset(
        name
        for later in kind.__mro__
        if later not in owner.__mro__
        for name, value in vars(later).items()
        if not name.startswith("__") and name not in _HARMLESS
        # A new default for a field changes no meaning, but a property in its place may.
        if (isinstance(value, property) if name in fields else hasattr(owner, name))
    )


def _has_fields(kind: type) -> bool:
    return dataclasses.is_dataclass(kind)


# A user's class may be changed after it is made, so only ours are remembered.
_changed_in_built_in = lru_cache(None)(changed_since)
