"""Calling NumPy code that itself runs JAX programs, from inside a JAX computation.

Floats travel as 32-bit words. Otherwise JAX would round float64 to float32 wherever x64 is off, as it may be
on the callback's thread even while it is on in the caller's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Float, PyTree, Real, UInt32

from jaxslr.problem import Field


def call_host(function: Callable[[PyTree], PyTree], shapes: PyTree, operands: PyTree) -> PyTree:
    """`function(operands)`, which must not raise. Under vmap it is one call, with a leading axis on every operand."""
    if jax.default_backend() == "cpu":
        return buffer_callback(_InPlace(function), shapes, vmap_method="expand_dims")(operands)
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


def to_words(field: Real[Field, "*shape"]) -> UInt32[Field, "*shape words"]:
    """The bits of each entry: two words for a float64, one for a float32."""
    if not isinstance(field, jax.Array):
        return host_words(np.asarray(field, np.float64))
    floats = jax.lax.stop_gradient(field).astype(np.float64 if field.dtype == np.float64 else float)
    return jax.lax.bitcast_convert_type(floats, np.uint32).reshape(*field.shape, floats.dtype.itemsize // 4)


def host_words(floats: Float[np.ndarray, "*shape"]) -> UInt32[np.ndarray, "*shape words"]:
    return floats[..., None].view(np.uint32)


def from_words(words: UInt32[Field, "*shape words"]) -> Float[np.ndarray, "*shape"]:
    return np.ascontiguousarray(words).view(f"f{4 * words.shape[-1]}")[..., 0].astype(np.float64, copy=False)
