"""Which devices run a known book."""

from functools import cache
from typing import Any

import jax
from jax.sharding import Mesh


def devices_for(place: Any, private: bool, small: bool) -> tuple[Any, ...]:
    """Those of a mesh, or else JAX's default device. A CPU may be a `private` one of our own.

    A `small` job goes to the CPU, unless the user has named a device.
    """
    if isinstance(place, Mesh):
        devices = tuple(place.devices.flat)
        if place.is_multi_process:
            # Each process's first device, then each one's second, so that a few rows reach all.
            owners = [device.process_index for device in devices]
            order = sorted(range(len(devices)), key=lambda k: owners[:k].count(owners[k]))
            return tuple(devices[k] for k in order)
    elif place is None and small and (host := _host()) is not None:
        devices = (host,)
    elif place is None or isinstance(place, str):
        devices = (jax.local_devices(backend=place)[0],)
    else:
        devices = (place,)
    if devices[0].platform != "cpu":
        return devices
    # The CPU devices of one process are all the same cores, which threads fill already.
    return ((private and jax.process_count() == 1 and _synchronous_cpu()) or devices[0],)


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # the user has allowed JAX only the GPU
        return None


@cache
def _synchronous_cpu() -> Any:
    """JAX's own CPU hands each call to another thread, which takes as long as a price.

    Its setting for that is global, so this is a second client, if jaxlib will make one.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):
        return None
