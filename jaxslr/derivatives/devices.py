"""Where the kernels run when JAX, and not the user, calls `solve`."""

from functools import cache
from typing import Any

import jax
from jaxlib import xla_client


def callers_devices(arrays: list[Any]) -> tuple[Any, ...]:
    """The devices that the data is committed to, or else the default ones. In a callback that would be the CPU."""
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed:
            return tuple(sorted(array.devices(), key=lambda device: device.id))
    default = jax.default_device.value
    return tuple(jax.local_devices(backend=default)) if default is None or isinstance(default, str) else (default,)


def with_own_queue(device: Any) -> Any:
    """The same CPU device in a client of our own; any other device as it is.

    A device admits 32 programs at a time. A training loop that runs ahead fills those places with steps that wait
    for our callback, whose kernels would then wait for a place for ever.
    """
    return _own_cpu_devices()[jax.local_devices(backend="cpu").index(device)] if device.platform == "cpu" else device


@cache
def _own_cpu_devices() -> list[Any]:
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=jax.local_device_count("cpu"))
    return client.local_devices()
