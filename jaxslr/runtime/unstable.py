"""All that we use of JAX beyond what it promises to keep. Each piece has a fallback for the day that it is gone."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

GONE = ImportError, AttributeError, TypeError

# XLA's CPU runtime pays for each operation unless a loop becomes one call, which these library fusions prevent.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}


def compiled_as_one_call(function: Callable[..., Array], arguments: Sequence[Any]) -> Callable[..., Array]:
    """The function compiled for a CPU as one native call, or else in the plain way, which is slower."""
    with suppress(*GONE, jax.errors.JaxRuntimeError):
        annotate = import_module("jax.experimental.xla_metadata").set_xla_metadata
        hinted = jax.jit(lambda *a: annotate(jax.jit(function)(*a), xla_cpu_small_call="true", inlineable="false"))
        return hinted.lower(*arguments).compile(CPU_OPTIONS)
    return jax.jit(function).lower(*arguments).compile()


def serialized(function: Any) -> Any:
    """A compiled function in a form that pickles, or None if JAX cannot give one."""
    with suppress(*GONE, ValueError, RuntimeError):
        return import_module("jax.experimental.serialize_executable").serialize(function)
    return None


def deserialized(parts: Any, device: Any) -> Callable[..., Array]:
    """The function that was `serialized`, on this device."""
    load = import_module("jax.experimental.serialize_executable").deserialize_and_load
    return load(*parts, backend=device.client, execution_devices=[device])


def with_own_queue(device: Any) -> Any:
    """The same CPU device in a client of our own, which runs a program on the calling thread; or else the device.

    That spares a hand-over for each chunk. And JAX's own client admits 32 programs at a time: a training loop that
    runs ahead fills those places with steps that wait for our callback, whose kernels would then wait for ever.
    """
    shared = jax.local_devices(backend="cpu") if device.platform == "cpu" else []
    return _own_cpu_devices()[shared.index(device)] if device in shared else device


@cache
def _own_cpu_devices() -> list[Any]:
    with suppress(*GONE):
        make_client = import_module("jaxlib.xla_client").make_cpu_client
        return make_client(asynchronous=False, num_devices=jax.local_device_count("cpu")).local_devices()
    return jax.local_devices(backend="cpu")


def call_host(function: Callable[[PyTree], PyTree], shapes: PyTree, operands: PyTree) -> PyTree:
    """`function(operands)`, which must not raise. Under vmap it is one call, with a leading axis on every operand."""
    # Under shard_map the answer varies by shard if any operand does. A callback's type omits that; adding 0 says it.
    zero = sum(leaf.ravel()[:0].sum() for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.core.Tracer))
    return jax.tree.map(lambda a: a + jax.numpy.astype(zero, a.dtype), _callback(function, shapes, operands))


def _callback(function: Callable[[PyTree], PyTree], shapes: PyTree, operands: PyTree) -> PyTree:
    if jax.default_backend() == "cpu":
        with suppress(*GONE):
            in_place = import_module("jax.experimental.buffer_callback").buffer_callback
            return in_place(_InPlace(function), shapes, vmap_method="expand_dims")(operands)
    return jax.pure_callback(function, shapes, operands, vmap_method="expand_dims")


@dataclass(frozen=True)
class _InPlace:
    """The callback on a CPU's own buffers.

    `pure_callback` would first copy large operands on the thread pool that it is itself blocking, and can hang.
    """

    function: Callable[[PyTree], PyTree]

    def __call__(self, _context: Any, outputs: PyTree, operands: PyTree) -> None:
        answer = self.function(jax.tree.map(lambda buffer: np.asarray(buffer).copy(), operands))
        jax.tree.map(lambda buffer, array: np.copyto(np.asarray(buffer), array), outputs, answer)
