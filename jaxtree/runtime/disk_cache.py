"""Keep compiled programs on disk. Whatever goes wrong here, the program is just compiled again.

JAX's own cache is looked up after tracing, which takes longer than importing JAX. This one is
keyed by what decides the trace.
"""

import hashlib
import os
import platform
import re
import stat
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from jaxtree.core.checks import users_stack_level

MOST_BYTES = 256_000_000

_ENTRY = re.compile(r"[0-9a-f]{64}")

# Settings that leave compiled code as it is. Every other one is part of the key.
_HARMLESS = re.compile(r"_log|traceback|_cache|explain|enable_x64|num_cpu_devices")


def entry_name(program: Any, device: Any) -> str:
    """For a program's description, with all else that its machine code depends on."""
    settings = {k: v for k, v in jax.config.values.items() if not _HARMLESS.search(k)}
    backend = device.platform, device.client.platform_version, device.device_kind, device.id
    environment = os.getenv("XLA_FLAGS"), os.getenv("JAXTREE_NO_KERNELS")
    described = program, backend, sorted(settings.items()), environment, _installation()
    return hashlib.sha256(repr(described).encode()).hexdigest()


def read(folder: Path, name: str) -> bytes | None:
    with suppress(OSError):
        if not _is_safe(folder):
            return None
        with open(folder / name, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, payload = file.read(4), file.read()
        if checksum == _checksum(payload):
            with suppress(OSError):
                os.utime(folder / name)  # eviction goes by the last use
            return payload
    return None


def write(folder: Path, name: str, payload: bytes) -> None:
    """Straight to its final name: the checksum makes half a file a miss, so none is temporary."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_safe(folder):
            return
        path = folder / name
        path.unlink(missing_ok=True)
        file = open(path, "xb", opener=lambda to, flags: os.open(to, flags, 0o600))  # noqa: SIM115
        try:
            with file:
                file.write(_checksum(payload) + payload)
        except BaseException:
            path.unlink()
            raise
        _evict(folder)


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(4)


def _evict(folder: Path) -> None:
    """Keep the entries used last. Files with other names are not ours, and are left alone."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        kept += status.st_size
        if kept > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows the mode says nothing of other users
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_safe(folder: Path) -> bool:
    """Entries are machine code, so whoever can write to the folder could run anything."""
    if not (private := _is_private(folder.stat())):
        _refuse(folder)
    return private


@cache
def _refuse(folder: Path) -> None:
    warnings.warn(
        f"other users can write to the cache folder {folder}, so it is not used: make it yours "
        "alone (chmod 700), or name another in JAXTREE_CACHE",
        stacklevel=users_stack_level(),
    )


@cache
def _installation() -> tuple[Any, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((x for x in lines if x.startswith(("flags", "Features"))), processor)
    versions = [package.__version__ for package in (jax, jaxlib, equinox, np)]
    return source.hexdigest(), processor, platform.machine(), platform.python_version(), versions
