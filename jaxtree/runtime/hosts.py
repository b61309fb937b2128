"""Share the trades of a book among the devices of several processes."""

import ipaddress
from contextlib import suppress
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.core.checks import InputError


def connect(coordinator: str, processes: int, process_id: int, timeout: int = 30) -> Mesh:
    """Join the processes with `jax.distributed`, and return a mesh of all their devices.

    Call it in each process before any computation, then make the same calls in each with this
    `mesh`; all of them get the whole result. Process 0 listens at `coordinator`, "HOST:PORT", and
    on no other interface. There is no authentication, so use a trusted network. If a process dies,
    the others end with an error within about `timeout` seconds.
    """
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise InputError(f"coordinator is '{coordinator}': give HOST:PORT")
    if not 0 <= process_id < processes:
        raise InputError(f"process_id is {process_id}: give 0 to {processes - 1}")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        initialization_timeout=4 * timeout,
        heartbeat_timeout_seconds=timeout,
        shutdown_timeout_seconds=timeout,
    )
    if _is_loopback(host):
        _keep_on_loopback()
    return Mesh(np.array(jax.devices()), ("trades",))


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host == "localhost"


def _keep_on_loopback() -> None:
    """CPU processes talk through Gloo, which would listen at the host's own address instead."""
    # JAX has no public setting for it.
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    client = distributed.global_state.client
    collectives = _jax.make_gloo_tcp_collectives(client, hostname="127.0.0.1")
    factory = partial(xla_bridge.make_cpu_client, collectives=collectives)
    xla_bridge.register_backend_factory("cpu", factory, priority=0, fail_quietly=False)
