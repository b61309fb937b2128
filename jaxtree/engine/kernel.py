"""Have XLA compile a function as one piece of machine code on the CPU.

By default each fused operation is its own kernel, and a runtime dispatches them one by one. On
slices of a hundred nodes that costs more than the arithmetic. XLA merges very small loops into
single kernels by marking a call with an attribute, and setting it ourselves extends that to a
rollback without touching any process-wide flag.

The attribute is not a documented interface, and XLA fails on marked code that it cannot merge. So
the mark is made at lowering, when no transformation is left to change the code, and only on known
versions and known operations. Anything else runs the ordinary way, with the same results.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxtree.core.primitives import identity_primitive

T = TypeVar("T")
func: Any = func_dialect  # its type stubs leave out the methods that build a function

TESTED_JAX = {(0, 10)}

MERGEABLE = frozenset(
    """
    abs add and atan2 bitcast_convert broadcast_in_dim call case ceil clamp compare concatenate
    constant convert cosine divide dynamic_slice dynamic_update_slice erf erfc exponential
    exponential_minus_one floor func gather get_tuple_element iota is_finite log log_plus_one
    logistic maximum minimum multiply negate not optimization_barrier or pad power remainder reshape
    return reverse round_nearest_even rsqrt select shift_left shift_right_arithmetic sign sine slice
    sqrt square subtract tanh transpose tuple while xor
    """.split()  # noqa: SIM905
)

# XLA hands reductions of 4,096 entries or more to a library, which a kernel cannot call.
LARGEST_REDUCTION = 2048


def xla_is_known() -> bool:
    tested = jax.__version_info__[:2] in TESTED_JAX
    return tested and jax.default_backend() == "cpu" and "JAXTREE_NO_KERNELS" not in os.environ


def as_one_kernel(function: Callable[[], T]) -> T:
    """Call a function that returns arrays, as one kernel if that is safe."""
    if not xla_is_known():
        return function()
    return jax.tree.map(_mark.bind, jax.jit(function)())


def before_kernel(value: T) -> T:
    """For an input of a kernel, so that reverse mode runs as one too. It changes nothing."""
    return jax.tree.map(_mark_transposed.bind, value) if xla_is_known() else value


def _mark_producer(context: Any, value: Any) -> list[Any]:
    """Send the call that made `value` through a marked function."""
    call = value.owner
    if not isinstance(call, func.CallOp) or "jaxtree.seen" in call.attributes:
        return [value]
    if not _runs_on_one_cpu(context.module_context):
        return [value]
    call.attributes["jaxtree.seen"] = ir.UnitAttr.get()
    module = context.module_context
    callee = call.callee.value
    if not _mergeable(module.symbol_table[callee], module.symbol_table, {callee}):
        return [value]
    inputs, outputs = [x.type for x in call.operands], [x.type for x in call.results]

    def define(name: str, body: Callable[..., list[Any]], gives: list[Any]) -> str:
        with ir.InsertionPoint(module.module.body):
            function = func.FuncOp(name, (inputs, gives), visibility="private")
        module.symbol_table.insert(function)
        with ir.InsertionPoint(function.add_entry_block()):
            func.ReturnOp(body(*function.arguments))
        return str(function.name.value)

    # XLA aborts on a kernel with an unused argument, and its own optimisations make such. So the
    # kernel also returns a corner of each argument, and barriers stop constants from moving in.
    corners = [[min(size, 1) for size in kind.shape] for kind in inputs]
    with_corners = outputs + [
        ir.RankedTensorType.get(corner, kind.element_type)
        for corner, kind in zip(corners, inputs, strict=True)
    ]

    def keep_arguments(*arguments: Any) -> list[Any]:
        kept = [
            stablehlo.slice(argument, [0] * len(corner), corner, [1] * len(corner))
            for argument, corner in zip(arguments, corners, strict=True)
        ]
        return [*func.CallOp(outputs, callee, list(arguments)).results, *kept]

    kernel = define("kernel", keep_arguments, with_corners)

    def call_marked(*arguments: Any) -> list[Any]:
        shielded = [stablehlo.optimization_barrier([argument]) for argument in arguments]
        marked = func.CallOp(with_corners, kernel, shielded)
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {name: ir.StringAttr.get(text) for name, text in marks.items()}
        )
        return list(marked.results)[: len(outputs)]

    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(define("to_kernel", call_marked, outputs))
    return [value]


def _runs_on_one_cpu(module: Any) -> bool:
    """Whether this code is for the CPU alone, and XLA will not add collectives to it."""
    axes = module.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        whole = set(axes.manual_axes) == set(axes.mesh.axis_names)
    else:
        whole = getattr(axes, "num_devices", 1) == 1
    return whole and tuple(module.platforms) == ("cpu",)


def _mergeable(operation: Any, functions: Any, seen: set[str]) -> bool:
    name = operation.operation.name.partition(".")[2]
    if name == "call":
        callee = operation.callee.value
        if callee in seen:
            return True
        seen.add(callee)
        return _mergeable(functions[callee], functions, seen)
    if name == "scatter":  # one window, as from vmap, becomes a plain update
        return operation.operands[1].type.rank == 1
    if name == "reduce":
        return math.prod(operation.operands[0].type.shape) <= LARGEST_REDUCTION
    return name in MERGEABLE and all(
        _mergeable(inner, functions, seen)
        for region in operation.regions
        for block in region.blocks
        for inner in block.operations
    )


_mark = identity_primitive("jaxtree_kernel", lambda cotangent: cotangent)
_mark_transposed = identity_primitive("jaxtree_transposed_kernel", _mark.bind)
mlir.register_lowering(_mark, _mark_producer, cacheable=False)
