"""The trip from a JAX computation to `solve` and back: directly on concrete data, by one callback on tracers.

Floats travel as 32-bit words. Otherwise JAX would round float64 to float32 wherever x64 is off, as it may be
on the callback's thread even while it is on in the caller's.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Float, Real, UInt32

import jaxslr
from jaxslr import fields
from jaxslr.derivatives.devices import callers_devices, with_own_queue
from jaxslr.derivatives.face import Face, read_face
from jaxslr.derivatives.optimum import Optimum, read_optimum
from jaxslr.problem import Field, Problem


@dataclass(frozen=True)
class Request:
    """Everything about a solve but its data. Equal requests share a compiled callback."""

    options: tuple[tuple[str, Any], ...]
    devices: tuple[Any, ...] | None
    dtype: np.dtype
    with_face: bool = False

    def __call__(self, words: Problem) -> Any:
        """The callback. An exception in one is undefined behaviour, so it is logged and fails every instance."""
        problem = jax.tree.map(_from_words, words)
        try:
            answer = self.answer(problem)
        except Exception:
            logging.getLogger("jaxslr").exception("solve failed inside a JAX callback")
            answer = self.failure(problem)
        return jax.tree.map(_host_words, answer)

    @np.errstate(all="ignore")  # failed instances hold NaN until they are masked
    def answer(self, problem: Problem) -> Any:
        """The Optimum, and the Face if it is wanted, as NumPy arrays."""
        batch = problem.batch_shape
        problem = each_field(_without_leading_ones, problem)
        with jax.core.eval_context():
            optimum = read_optimum(problem, jaxslr.solve(problem, devices=self.devices, **dict(self.options)))
        answer = (optimum, read_face(problem, optimum) if self.with_face else None)
        return jax.tree.map(lambda a: a.astype(self.dtype).reshape(batch + a.shape[optimum.status.ndim :]), answer)

    def failure(self, problem: Problem) -> Any:
        """An answer of the right shapes in which every instance has failed."""
        (p, n), m = problem.num.shape[-2:], problem.b_ub.shape[-1] + problem.b_eq.shape[-1]
        sizes = problem.batch_shape, p, m, n
        answer = (Optimum.failed(*sizes), Face.failed(*sizes) if self.with_face else None)
        return jax.tree.map(lambda a: a.astype(self.dtype), answer)


@dataclass(frozen=True)
class _InPlace:
    """The callback on a CPU's own buffers.

    `pure_callback` would first copy large operands on the thread pool that it is itself blocking, and can hang.
    """

    request: Request

    def __call__(self, _context: Any, outputs: Any, words: Problem) -> None:
        answer = self.request(jax.tree.map(lambda buffer: np.asarray(buffer).copy(), words))
        jax.tree.map(lambda buffer, array: np.copyto(np.asarray(buffer), array), outputs, answer)


def run(request: Request, words: Problem) -> tuple[Optimum, Face]:
    """Solve a problem whose fields are words, all with equally many batch axes. Under vmap it is still one solve."""
    leaves = jax.tree.leaves(words)
    devices = request.devices or callers_devices(leaves)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jax.tree.map(jnp.asarray, replace(request, devices=devices).answer(jax.tree.map(_from_words, words)))
    request = replace(request, devices=tuple(map(with_own_queue, devices)))
    outline = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], request.dtype), words)
    shapes = jax.tree.map(_host_words, request.failure(outline))
    if jax.default_backend() == "cpu":
        answer = buffer_callback(_InPlace(request), shapes, vmap_method="expand_dims")(words)
    else:
        answer = jax.pure_callback(request, shapes, words, vmap_method="expand_dims")
    return jax.tree.map(lambda a: jax.lax.bitcast_convert_type(a, request.dtype).reshape(a.shape[:-1]), answer)


def to_words(field: Real[Field, "*shape"]) -> UInt32[Field, "*shape words"]:
    """The bits of each entry: two words for a float64, one for a float32."""
    if not isinstance(field, jax.Array):
        return _host_words(np.asarray(field, np.float64))
    floats = jax.lax.stop_gradient(field).astype(np.float64 if field.dtype == np.float64 else float)
    return jax.lax.bitcast_convert_type(floats, np.uint32).reshape(*field.shape, floats.dtype.itemsize // 4)


def _host_words(floats: Float[np.ndarray, "*shape"]) -> UInt32[np.ndarray, "*shape words"]:
    return floats[..., None].view(np.uint32)


def _from_words(words: UInt32[Field, "*shape words"]) -> Float[np.ndarray, "*shape"]:
    return np.ascontiguousarray(words).view(f"f{4 * words.shape[-1]}")[..., 0].astype(np.float64, copy=False)


def each_field(function: Callable[[Any, int], Any], problem: Problem) -> Problem:
    """Apply a function to every field and its number of core axes."""
    changed = (function(getattr(problem, name), len(axes)) for name, axes in fields.CORE_AXES.items())
    return Problem.tree_unflatten(problem.sense, changed)


def _without_leading_ones(field: np.ndarray, rank: int) -> np.ndarray:
    """A shared field arrives with batch axes of length 1. Without them, `solve` never copies it."""
    while field.ndim > rank and len(field) == 1:
        field = field[0, ...]
    return field
