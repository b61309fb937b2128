"""Compile for an H100 that need not be there, and count the work in what XLA makes of it."""

import math
import re
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# From NVIDIA's data sheet of the H100 SXM, and the CUDA guide's limits for capability 9.0.
BYTES_PER_SECOND = 3.35e12
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": int(BYTES_PER_SECOND),
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}

# Assumed, not measured.
LAUNCH_SECONDS, WAIT_SECONDS = 3e-6, 10e-6

_INSTRUCTION = re.compile(r" +(?:ROOT )?%\S+ = (?P<type>.+?) (?P<name>[a-z][\w-]*)\((?P<rest>.*)")


class Work(NamedTuple):
    launches: int = 0
    waits: int = 0  # for the host
    written: int = 0  # bytes

    def seconds(self) -> float:
        """Each byte is taken to be read once too. Arithmetic is taken to be free."""
        traffic = 2 * self.written / BYTES_PER_SECOND
        return self.launches * LAUNCH_SECONDS + self.waits * WAIT_SECONDS + traffic

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(*(a + times * b for a, b in zip(self, other, strict=True)))


def can_compile() -> bool:
    return any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def work_of(function: Callable[..., Any], *arrays: Any) -> Work:
    limits = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    versions = "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    target = f'gpu_device_info {{ {limits} }} platform_name: "CUDA" {versions}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in arrays)
    return count(jax.jit(function).lower(*shapes).compile().as_text())


def count(program: str) -> Work:
    """A loop of unknown length counts as one turn, and a choice as its dearest branch."""
    computations: dict[str, list[re.Match[str]]] = {}
    for line in program.splitlines():
        if start := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            current = computations["ENTRY" if start[1] else start[2]] = []
        elif instruction := _INSTRUCTION.match(line):
            current.append(instruction)

    def called(text: str, attribute: str) -> list[Work]:
        lists = re.findall(rf"(?:{attribute})=(\{{.*?\}}|%[\w.-]+)", text)
        return [total(name) for name in re.findall(r"%([\w.-]+)", " ".join(lists))]

    def total(name: str) -> Work:
        work = Work()
        for kind, operation, rest in map(re.Match.groups, computations[name]):
            if operation in ("fusion", "copy", "sort", "custom-call"):
                work = work.plus(Work(1, 0, _bytes(kind)))
            elif operation == "call":
                work = work.plus(*called(rest, "to_apply"))
            elif operation == "conditional":
                branches = called(rest, "branch_computations|true_computation|false_computation")
                work = work.plus(max(branches, key=Work.seconds)).plus(Work(waits=1))
            elif operation == "while" and (turns := re.search(r'trip_count":\{"n":"(\d+)', rest)):
                work = work.plus(*called(rest, "body"), int(turns[1]))
            elif operation == "while":
                work = work.plus(*called(rest, "body")).plus(Work(1, 2))
        return work

    return total("ENTRY")


def _bytes(kind: str) -> int:
    total = 0
    for element, shape in re.findall(r"(\w+)\[(.*?)\]", kind):
        bits = 8 if element == "pred" else int(re.sub(r"\D", "", element) or 0)
        total += bits // 8 * math.prod(int(size) for size in shape.split(",") if size)
    return total
