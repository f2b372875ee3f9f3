"""Where the kernels run when JAX, and not the user, calls `solve`."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxslr.runtime.unstable import with_own_queue


def callers_devices(arrays: list[Any]) -> tuple[Any, ...]:
    """The devices that concrete data is committed to, or else the default ones."""
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            return tuple(sorted(array.devices(), key=lambda device: device.id))
    default = jax.default_device.value
    return tuple(jax.local_devices(backend=default)) if default is None or isinstance(default, str) else (default,)


def callback_devices(asked: Sequence[Any] | None) -> tuple[Any, ...]:
    """Those for a solve inside a callback: the CPU unless others are asked for.

    An accelerator waits for the callback, so kernels that the callback sends to it may never start.
    """
    devices = asked or [device for device in callers_devices([]) if device.platform == "cpu"]
    return tuple(map(with_own_queue, devices or jax.local_devices(backend="cpu")))
