"""Primitives that change no value, and are there for how they lower or transpose."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def identity_primitive(name: str, transposed: Callable[[Any], Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(lambda value: value)
    primitive.def_abstract_eval(lambda value: value)
    ad.deflinear2(primitive, lambda cotangent, _: (transposed(cotangent),))
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, value: [value])
    return primitive
