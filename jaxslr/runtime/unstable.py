"""All that we use of JAX beyond what it promises to keep. Each piece has a fallback for the day that it is gone."""

import os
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
ARRAY_LIBRARIES = "jax.numpy", "jax._src.numpy.", "jax._src.lax."

# XLA's CPU runtime pays for each operation unless a loop becomes one call, which these library fusions prevent.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}
OPTIMISATION = "xla_backend_optimization_level"


def compiled_as_one_call(
    function: Callable[..., Array], arguments: Sequence[Any], short_loops: bool = False
) -> Callable[..., Array]:
    """Compile the function for a CPU as one native call, or else in the plain way, which is slower."""
    options = CPU_OPTIONS
    # LLVM's level 2 runs short loops a tenth faster than its default does, and long ones a fifth slower.
    if short_loops and OPTIMISATION not in os.environ.get("XLA_FLAGS", ""):
        options = options | {OPTIMISATION: 2}
    with suppress(*GONE, jax.errors.JaxRuntimeError):
        annotate = import_module("jax.experimental.xla_metadata").set_xla_metadata

        def hinted(*values: Array) -> Array:
            return annotate(jax.jit(function)(*values), xla_cpu_small_call="true", inlineable="false")

        return jax.jit(hinted).lower(*arguments).compile(options)
    return jax.jit(function).lower(*arguments).compile()


def serialized(function: Any) -> Any:
    """Return a compiled function in a form that pickles, or None if JAX cannot give one."""
    with suppress(*GONE, ValueError, RuntimeError):
        return import_module("jax.experimental.serialize_executable").serialize(function)
    return None


def deserialized(parts: Any, device: Any) -> Callable[..., Array]:
    """Load a function that was `serialized` onto this device."""
    load = import_module("jax.experimental.serialize_executable").deserialize_and_load
    return load(*parts, backend=device.client, execution_devices=[device])


def forget_library_traces() -> None:
    """Drop the traces that JAX keeps of its own array functions, one for every shape that they have ever seen.

    `jax.clear_caches` would drop the user's too, and have their programs compiled again.
    """
    with suppress(*GONE, ValueError):
        traces = import_module("jax._src.interpreters.partial_eval").trace_to_jaxpr
        for function in [reference() for reference, *_ in traces.cache_keys()]:
            if str(getattr(function, "__module__", "")).startswith(ARRAY_LIBRARIES):
                traces.evict_weakref(function)


def with_own_queue(device: Any) -> Any:
    """Return a CPU device's twin in a client of our own, which runs programs on the calling thread.

    That spares a hand-over for each chunk. And JAX's own client admits 32 programs at a time: a training loop that
    runs ahead fills those places with steps that wait for our callback, whose kernels would then wait for ever.
    Any other device is returned as it is.
    """
    shared = jax.local_devices(backend="cpu") if device.platform == "cpu" else []
    return _own_cpu_devices()[shared.index(device)] if device in shared else device


@cache
def _own_cpu_devices() -> list[Any]:
    with suppress(*GONE):
        make_client = import_module("jaxlib.xla_client").make_cpu_client
        return make_client(asynchronous=False, num_devices=jax.local_device_count("cpu")).local_devices()
    return jax.local_devices(backend="cpu")


def host_callback(function: Callable[[PyTree], PyTree], shapes: PyTree, operands: PyTree) -> PyTree:
    """Call `function(operands)` on the host, from inside a JAX computation. The answer has these shapes."""
    if jax.default_backend() == "cpu":
        with suppress(*GONE):
            in_place = import_module("jax.experimental.buffer_callback").buffer_callback
            return in_place(_InPlace(function), shapes)(operands)
    return jax.pure_callback(function, shapes, operands)


@dataclass(frozen=True)
class _InPlace:
    """This callback reads and writes a CPU's own buffers.

    `pure_callback` would first copy large operands on the thread pool that it is itself blocking, and can hang.
    """

    function: Callable[[PyTree], PyTree]

    def __call__(self, _context: Any, outputs: PyTree, operands: PyTree) -> None:
        answer = self.function(jax.tree.map(lambda buffer: np.asarray(buffer).copy(), operands))
        jax.tree.map(lambda buffer, array: np.copyto(np.asarray(buffer), array), outputs, answer)
