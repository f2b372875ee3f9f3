"""The trip from a JAX computation to `solve` and back: directly on concrete data, by one callback on tracers."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real, UInt32

from jaxslr import fields, solver
from jaxslr.derivatives.face import Face, read_face
from jaxslr.derivatives.optimum import Optimum, read_optimum
from jaxslr.problem import Field, Problem
from jaxslr.runtime.unstable import call_host, with_own_queue


@dataclass(frozen=True)
class Request:
    """Everything about a solve but its data. Equal requests share a compiled callback."""

    options: tuple[tuple[str, Any], ...]
    devices: tuple[Any, ...] | None
    dtype: np.dtype
    rounded: frozenset[str]  # the fields that the caller has in float32
    with_face: bool = False

    def __call__(self, words: Problem) -> Any:
        """The callback. An exception in one is undefined behaviour, so it is logged and fails every instance."""
        problem = jax.tree.map(from_words, words)
        try:
            answer = self.answer(problem)
        except Exception:
            logging.getLogger("jaxslr").exception("solve failed inside a JAX callback")
            answer = self.failure(problem)
        return jax.tree.map(host_words, answer)

    @np.errstate(all="ignore")  # failed instances hold NaN until they are masked
    def answer(self, problem: Problem) -> Any:
        """The Optimum, and the Face if it is wanted, as NumPy arrays."""
        batch = problem.batch_shape
        problem = each_field(_without_leading_ones, problem)
        result = solver.solve(problem._known_to_float32(self.rounded), devices=self.devices, **dict(self.options))
        optimum = read_optimum(problem, result)
        answer = (optimum, read_face(problem, optimum) if self.with_face else None)
        return jax.tree.map(lambda a: a.astype(self.dtype).reshape(batch + a.shape[optimum.status.ndim :]), answer)

    def failure(self, problem: Problem) -> Any:
        """An answer of the right shapes in which every instance has failed."""
        p, n = problem.num.shape[-2:]
        m = problem.b_ub.shape[-1] + problem.b_eq.shape[-1]
        sizes = problem.batch_shape, p, m, n
        answer = (Optimum.failed(*sizes), Face.failed(*sizes, problem._traits) if self.with_face else None)
        return jax.tree.map(lambda a: a.astype(self.dtype), answer)


def run(request: Request, words: Problem) -> tuple[Optimum, Face]:
    """Solve a problem whose fields are words, all with equally many batch axes. Under vmap it is still one solve."""
    leaves = jax.tree.leaves(words)
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        request = replace(request, devices=request.devices or callers_devices(leaves))
        with jax.transfer_guard("allow"):
            return jax.tree.map(jnp.asarray, request.answer(jax.tree.map(from_words, words)))
    request = replace(request, devices=callback_devices(request.devices))
    outline = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], request.dtype), words)
    shapes = jax.tree.map(host_words, request.failure(outline))
    answer = call_host(request, shapes, words)
    return jax.tree.map(lambda a: jax.lax.bitcast_convert_type(a, request.dtype).reshape(a.shape[:-1]), answer)


def each_field(function: Callable[[Any, int], Any], problem: Problem) -> Problem:
    """Apply a function to every field and its number of core axes."""
    changed = (function(getattr(problem, name), len(axes)) for name, axes in fields.CORE_AXES.items())
    return Problem.tree_unflatten(problem._static, changed)


def _without_leading_ones(field: np.ndarray, rank: int) -> np.ndarray:
    """A shared field arrives with batch axes of length 1. Without them, `solve` never copies it."""
    while field.ndim > rank and len(field) == 1:
        field = field[0, ...]
    return field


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
