"""`optimal_value` and `optimal_point`: `solve` tied to its derivative rules.

Concrete data goes to `solve` directly, and traced data through one callback.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxslr import fields, solver
from jaxslr.derivatives.callback import (
    call_host,
    callback_devices,
    callers_devices,
    from_words,
    host_words,
    placed_like,
    to_words,
)
from jaxslr.derivatives.optimum import Face, Optimum, read_face, read_optimum
from jaxslr.derivatives.tangents import optimum_tangent, value_tangent
from jaxslr.problem import Field, Problem
from jaxslr.result import Status
from jaxslr.runtime.on_jax import chosen_devices


def optimal_value(
    problem: Problem, *, return_status: bool = False, **options: Any
) -> Float[Array, "*batch"] | tuple[Float[Array, "*batch"], Int[Array, "*batch"]]:
    """Return the globally optimal value, as a JAX array that is differentiable in every numeric field.

    Its derivative is the Lagrangian's at the optimum (the envelope theorem). It works under `jit`, `scan`, and
    `vmap`, which becomes one batched solve. An instance that is not OPTIMAL gives NaN and a zero derivative.

    Args:
        problem: One instance or a batch. The solve is in float64; the result has JAX's default float type.
        return_status: Return `(value, status)`, with the codes of `Status`.
        **options: Those of `solve`. Here `exact` is off by default, as it changes no number.

    Example:
        >>> share = lambda limit: optimal_value(Problem([[1]], 0, [[1]], 1, ub=limit, sense="max"))
        >>> float(jax.grad(share)(1.0))  # of limit / (limit + 1)
        0.25
    """
    request, words, problem = _prepared(problem, options)
    value, status = _value(request, words, problem)
    return _reported(value, status, return_status)


def optimal_point(
    problem: Problem, *, return_status: bool = False, **options: Any
) -> Float[Array, "*batch variables"] | tuple[Float[Array, "*batch variables"], Int[Array, "*batch"]]:
    """Return the globally optimal point, as a JAX array that is differentiable in every numeric field.

    Its derivative keeps the optimality conditions true on the active face (the implicit function theorem).
    At a vertex it is zero for the objective's coefficients. Otherwise it is like `optimal_value`.
    """
    request, words, problem = _prepared(problem, options)
    optimum = _optimum(request, words, problem)
    return _reported(optimum.x, optimum.status, return_status)


@dataclass(frozen=True)
class Request:
    """A request holds everything about a solve but its data. Equal requests share a compiled callback."""

    options: tuple[tuple[str, Any], ...]
    devices: tuple[Any, ...] | None
    dtype: np.dtype
    rounded: frozenset[str]  # the fields that the caller has in float32
    with_face: bool = False

    def __call__(self, words: Problem) -> Any:
        """Answer a callback. An exception there is undefined behaviour, so it is logged and fails all instances."""
        problem = jax.tree.map(from_words, words)
        try:
            answer = self.answer(problem)
        except Exception:
            logging.getLogger("jaxslr").exception("solve failed inside a JAX callback")
            answer = self.failure(problem)
        return jax.tree.map(host_words, answer)

    @np.errstate(all="ignore")  # failed instances hold NaN until they are masked
    def answer(self, problem: Problem) -> Any:
        """Solve the problem, and return the Optimum and the Face, or None for that, as NumPy arrays."""
        batch = problem.batch_shape
        problem = _each_field(_without_leading_ones, problem)
        result = solver.solve(problem._known_to_float32(self.rounded), devices=self.devices, **dict(self.options))
        optimum = read_optimum(problem, result)
        face = read_face(problem, optimum) if self.with_face else None

        def as_requested(array: np.ndarray) -> np.ndarray:
            core = array.shape[optimum.status.ndim :]
            return array.astype(self.dtype).reshape(batch + core)

        return jax.tree.map(as_requested, (optimum, face))

    def failure(self, problem: Problem) -> Any:
        """Return an answer of the right shapes in which every instance has failed."""
        batch = problem.batch_shape
        ratios, variables = problem.num.shape[-2:]
        rows = problem.b_ub.shape[-1] + problem.b_eq.shape[-1]
        optimum = Optimum.failed(batch, ratios, rows, variables)
        face = Face.failed(batch, ratios, rows, variables, problem._traits) if self.with_face else None
        return jax.tree.map(lambda array: array.astype(self.dtype), (optimum, face))


def _solved(request: Request, words: Problem) -> tuple[Optimum, Face]:
    """Solve a problem whose fields are words, all with equally many batch axes. Under vmap it is still one solve."""
    leaves = jax.tree.leaves(words)
    batch_axes = words.c0.ndim - 1
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        request = replace(request, devices=request.devices or callers_devices(leaves))
        with jax.transfer_guard("allow"):
            answer = request.answer(jax.tree.map(from_words, words))
            return placed_like(answer, words, batch_axes)

    def as_floats(words: Array) -> Array:
        floats = jax.lax.bitcast_convert_type(words, request.dtype)
        return floats if floats.ndim < words.ndim else floats[..., 0]

    request = replace(request, devices=callback_devices(request.devices))
    outline = jax.tree.map(lambda field: jax.ShapeDtypeStruct(field.shape[:-1], request.dtype), words)
    shapes = jax.tree.map(host_words, request.failure(outline))
    return jax.tree.map(as_floats, call_host(request, shapes, words, batch_axes))


def _each_field(function: Callable[[Any, int], Any], problem: Problem) -> Problem:
    """Apply a function to every field and its number of core axes."""
    return Problem.tree_unflatten(problem._static, fields.mapped(function, vars(problem)).values())


def _without_leading_ones(field: np.ndarray, rank: int) -> np.ndarray:
    """Drop the batch axes of length 1 with which a shared field arrives, so that `solve` never copies it."""
    while field.ndim > rank and len(field) == 1:
        field = field[0, ...]
    return field


def _prepared(problem: Problem, options: dict[str, Any]) -> tuple[Request, Problem, Problem]:
    """Return the request, the data's exact bits for the solve, and the data in JAX's precision for derivatives."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxslr.Problem, not {type(problem).__name__}")
    options = {"exact": False} | options
    # An empty batch raises now for a bad option or size, outside any callback.
    solver.solve(_each_field(_emptied, problem), **options | {"progress": False})
    devices = options.pop("devices", None)
    if devices is not None:
        devices = tuple(chosen_devices(devices))
    request = Request(tuple(options.items()), devices, jnp.result_type(float), problem._rounded)

    batch_axes = len(problem.batch_shape)

    def with_all_batch_axes(field: Field, rank: int) -> Field:
        missing = batch_axes + rank - field.ndim
        return field[(None,) * missing + (...,)]

    aligned = _each_field(with_all_batch_axes, problem)
    with np.errstate(over="ignore"):
        words = jax.tree.map(to_words, aligned)
        rounded = jax.tree.map(lambda field: field.astype(request.dtype), aligned)
    return request, words, rounded


def _emptied(field: Field, rank: int) -> np.ndarray:
    """Return a batch of no instances, with the field's core shape."""
    return np.zeros((0, *field.shape[field.ndim - rank :]))


def _reported(answer: Field, status: Field, return_status: bool) -> Any:
    """Put NaN for failed instances. Being a selection, this also drops any tangent or cotangent of theirs."""
    solved = jnp.expand_dims(status == Status.OPTIMAL.value, range(status.ndim, answer.ndim))
    answer = jnp.where(solved, answer, jnp.nan)
    return (answer, status.astype(jnp.int32)) if return_status else answer


# Three layers, each the primal of the rule before it. So a gradient of the value never pays for the face,
# its Hessian is right, and a derivative of higher order than the rules know is refused. JAX may apply a rule long
# after the call, so each restores the caller's precision.


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _value(request: Request, words: Problem, problem: Problem) -> tuple[Field, Field]:
    optimum, _ = _solved(request, words)
    return optimum.value, optimum.status


@_value.defjvp
def _value_jvp(request: Request, primals: tuple[Problem, Problem], tangents: tuple[Problem, Problem]) -> Any:
    words, problem = primals
    _, d_problem = tangents
    with jax.enable_x64(request.dtype == np.float64):
        optimum = _optimum(request, words, problem)
        d_value = value_tangent(problem, d_problem, optimum)
        return (optimum.value, optimum.status), (d_value, jnp.zeros_like(optimum.status))


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _optimum(request: Request, words: Problem, problem: Problem) -> Optimum:
    optimum, _ = _solved(request, words)
    return optimum


@_optimum.defjvp
def _optimum_jvp(request: Request, primals: tuple[Problem, Problem], tangents: tuple[Problem, Problem]) -> Any:
    words, problem = primals
    _, d_problem = tangents
    if not fields.size_of(vars(problem)).fits_dense_kernels:
        raise TypeError(
            "on a region this large, optimal_point has no derivative and optimal_value no second one: they need a dense"
            " factorisation of the active rows. Differentiate optimal_value once, or use jax.lax.stop_gradient"
        )
    with jax.enable_x64(request.dtype == np.float64):
        optimum, face = _optimum_and_face(request, words, problem)
        return optimum, optimum_tangent(problem, d_problem, optimum, face)


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _optimum_and_face(request: Request, words: Problem, problem: Problem) -> tuple[Optimum, Face]:
    return _solved(replace(request, with_face=True), words)


@_optimum_and_face.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise TypeError("optimal_point has first derivatives only, and optimal_value first and second")
