"""Where the kernels run when JAX, and not the user, calls `solve`."""

from typing import Any

import jax


def callers_devices(arrays: list[Any]) -> tuple[Any, ...]:
    """The devices that the data is committed to, or else the default ones. In a callback that would be the CPU."""
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed:
            return tuple(sorted(array.devices(), key=lambda device: device.id))
    default = jax.default_device.value
    return tuple(jax.local_devices(backend=default)) if default is None or isinstance(default, str) else (default,)
