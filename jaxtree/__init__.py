"""Option prices and autodiff Greeks on lattices, with JAX."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from jaxtree.core.garbage import collection_paused

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxtree._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Importing JAX takes over a second, and `jaxtree --help` must not wait for it.
    if find_spec(f"jaxtree.{name}"):
        return import_module(f"jaxtree.{name}")
    with collection_paused():
        api = import_module("jaxtree._api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module 'jaxtree' has no attribute {name!r}")
    return globals().setdefault(name, getattr(api, name))


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
