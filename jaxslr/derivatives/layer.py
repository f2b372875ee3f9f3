"""`optimum`, `optimal_value` and `optimal_point`: `solve` tied to its derivative rules.

Concrete data goes to `solve` directly, and traced data through one callback.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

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
from jaxslr.derivatives.faces import Face, read_face
from jaxslr.derivatives.multipliers import Optimum, read_optimum
from jaxslr.derivatives.tangents import optimum_tangent, unchanged, value_tangent
from jaxslr.derivatives.undefined import refused
from jaxslr.lazy_jax import is_traced
from jaxslr.problem import Field, Problem
from jaxslr.runtime.on_jax import chosen_devices

TOO_HIGH = "the optimal point has first derivatives only, and the optimal value first and second"
TOO_LARGE = (
    "on a region this large, the optimal point has no derivative and the optimal value no second one: they need a dense"
    " factorisation of the active rows. Differentiate the value once, or use jax.lax.stop_gradient"
)


class Answer(NamedTuple):
    """What `optimum` returns. The fields are those of a `Result`, as JAX arrays."""

    x: Float[Array, "*batch variables"]
    value: Float[Array, "*batch"]
    bound: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    dual_ub: Float[Array, "*batch inequalities"]
    dual_eq: Float[Array, "*batch equalities"]


def optimum(problem: Problem, *, fill: float = np.nan, accept_limits: bool = False, **options: Any) -> Answer:
    """Solve once, and return the named tuple `(x, value, bound, status, dual_ub, dual_eq)` of JAX arrays.

    `x` and `value` are differentiable in every numeric field, like `optimal_point` and `optimal_value`. The other
    fields have no derivative. It works under `jit`, `scan`, and `vmap`, which becomes one batched solve.

    Args:
        problem: One instance or a batch. The solve is in float64; the results have JAX's default float type.
        fill: What an instance that is not OPTIMAL gives in every field but `status`. Its derivatives are zero.
        accept_limits: Let an instance that a limit stopped give its best point, if it has one. It keeps its status.
        **options: Those of `solve`. Here `exact` is off by default, as it changes no number.

    Example:
        >>> found = optimum(Problem([[1]], 0, [[1]], 1, ub=[[1], [-1]], sense="max"), fill=0)
        >>> found.value.tolist(), found.status.tolist()  # the second is infeasible
        ([0.5, 0.0], [0, 1])
    """
    fill = _checked_fill(fill)
    found = _optimum(problem, accept_limits, options, wants_point=True, wants_value=True)
    duals = _or_fill(jax.lax.stop_gradient(found.duals), found, fill)
    dual_ub, dual_eq = jnp.split(duals, [problem.b_ub.shape[-1]], axis=-1)
    return Answer(
        x=_or_fill(found.x, found, fill),
        value=_or_fill(found.value, found, fill),
        bound=_or_fill(jax.lax.stop_gradient(found.bound), found, fill),
        status=jnp.astype(found.status, jnp.int32),
        dual_ub=dual_ub,
        dual_eq=dual_eq,
    )


def optimal_value(
    problem: Problem, *, return_status: bool = False, fill: float = np.nan, accept_limits: bool = False, **options: Any
) -> Float[Array, "*batch"] | tuple[Float[Array, "*batch"], Int[Array, "*batch"]]:
    """Return the globally optimal value, as a JAX array that is differentiable in every numeric field.

    Its derivative is the Lagrangian's at the optimum (the envelope theorem). With `return_status` it returns
    `(value, status)`. The other arguments are those of `optimum`.

    Example:
        >>> share = lambda limit: optimal_value(Problem([[1]], 0, [[1]], 1, ub=limit, sense="max"))
        >>> float(jax.grad(share)(1.0))  # of limit / (limit + 1)
        0.25
    """
    fill = _checked_fill(fill)
    found = _optimum(problem, accept_limits, options, wants_point=False, wants_value=True)
    return _reported(_or_fill(found.value, found, fill), found, return_status)


def optimal_point(
    problem: Problem, *, return_status: bool = False, fill: float = np.nan, accept_limits: bool = False, **options: Any
) -> Float[Array, "*batch variables"] | tuple[Float[Array, "*batch variables"], Int[Array, "*batch"]]:
    """Return the globally optimal point, as a JAX array that is differentiable in every numeric field.

    Its derivative keeps the optimality conditions true on the active face (the implicit function theorem).
    At a vertex it is zero for the objective's coefficients. The arguments are those of `optimal_value`.
    """
    fill = _checked_fill(fill)
    found = _optimum(problem, accept_limits, options, wants_point=True, wants_value=False)
    return _reported(_or_fill(found.x, found, fill), found, return_status)


@dataclass(frozen=True)
class Request:
    """A request holds everything about a solve but its data. Equal requests share a compiled callback."""

    options: tuple[tuple[str, Any], ...]
    accept_limits: bool
    devices: tuple[Any, ...] | None
    dtype: np.dtype
    rounded: frozenset[str]  # the fields that the caller has in float32
    is_large: bool  # the region is too large for a dense factorisation
    wants_point: bool
    wants_value: bool
    order: int = 0  # of the derivative that is being taken

    @property
    def with_face(self) -> bool:
        """Whether the face is needed: for the point's first derivative, or for the value's second."""
        return not self.is_large and self.order >= (1 if self.wants_point else 2)

    def differentiated(self) -> "Request":
        """Return the request for the next derivative. Raises TypeError if nothing that is wanted has one."""
        highest = (2 if self.wants_value else 1) - self.is_large
        if self.order == highest:
            raise TypeError(TOO_LARGE if self.is_large else TOO_HIGH)
        return replace(self, order=self.order + 1)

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
        optimum = read_optimum(problem, result, self.accept_limits)
        optimum = optimum._replace(bound=_rounded_outward(np.asarray(optimum.bound), problem.sense, self.dtype))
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


def _rounded_outward(bound: Float[np.ndarray, "*batch"], sense: str, dtype: np.dtype) -> Float[np.ndarray, "*batch"]:
    """Return the bound in this precision, in which it is still a bound."""
    outward = np.array(np.inf if sense == "max" else -np.inf, dtype)
    nearest = bound.astype(dtype)
    is_inward = nearest < bound if sense == "max" else nearest > bound
    return np.where(is_inward, np.nextafter(nearest, outward), nearest)


def _solved(request: Request, words: Problem) -> tuple[Optimum, Face | None]:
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


def _checked_fill(fill: Any) -> float:
    """Return `fill` as a plain number, which leaves the results in their own precision."""
    is_known_scalar = isinstance(fill, np.ndarray | jax.Array) and not is_traced(fill) and not fill.ndim
    if not (isinstance(fill, Real) or is_known_scalar):
        raise ValueError(f"fill must be one number that is not traced, and not {fill!r}")
    return float(fill)


def _optimum(
    problem: Problem, accept_limits: bool, options: dict[str, Any], wants_point: bool, wants_value: bool
) -> Optimum:
    """Solve from the data's exact bits, with derivatives from the data in JAX's precision."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxslr.Problem, not {type(problem).__name__}")
    options = {"exact": False} | options
    # An empty batch raises now for a bad option or size, outside any callback.
    solver.solve(_each_field(_emptied, problem), **options | {"progress": False})
    devices = options.pop("devices", None)
    if devices is not None:
        devices = tuple(chosen_devices(devices))
    request = Request(
        options=tuple(options.items()),
        accept_limits=bool(accept_limits),
        devices=devices,
        dtype=jnp.result_type(float),
        rounded=problem._rounded,
        is_large=not fields.size_of(vars(problem)).fits_dense_kernels,
        wants_point=wants_point,
        wants_value=wants_value,
    )

    batch_axes = len(problem.batch_shape)

    def with_all_batch_axes(field: Field, rank: int) -> Field:
        missing = batch_axes + rank - field.ndim
        return field[(None,) * missing + (...,)]

    aligned = _each_field(with_all_batch_axes, problem)
    with np.errstate(over="ignore"):
        words = jax.tree.map(to_words, aligned)
        rounded = jax.tree.map(lambda field: field.astype(request.dtype), aligned)
    found, _ = _differentiable(request, words, rounded)
    return found


def _emptied(field: Field, rank: int) -> np.ndarray:
    """Return a batch of no instances, with the field's core shape."""
    return np.zeros((0, *field.shape[field.ndim - rank :]))


def _or_fill(answer: Field, optimum: Optimum, fill: float) -> Array:
    """Put `fill` for failed instances. Being a selection, this also drops any tangent or cotangent of theirs."""
    accepted = jnp.expand_dims(optimum.accepted == 1, range(optimum.accepted.ndim, answer.ndim))
    return jnp.where(accepted, answer, fill)


def _reported(answer: Array, optimum: Optimum, return_status: bool) -> Any:
    return (answer, optimum.status.astype(jnp.int32)) if return_status else answer


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _differentiable(request: Request, words: Problem, problem: Problem) -> tuple[Optimum, Face | None]:
    return _solved(request, words)


@_differentiable.defjvp
def _jvp(request: Request, primals: tuple[Problem, Problem], tangents: tuple[Problem, Problem]) -> Any:
    """Solve for one more order of derivative. So the face is found only if some derivative needs it."""
    words, problem = primals
    _, d_problem = tangents
    with jax.enable_x64(request.dtype == np.float64):  # JAX may apply the rule long after the call
        optimum, face = _differentiable(request.differentiated(), words, problem)
        if face is None:
            d_optimum = unchanged(optimum)._replace(value=value_tangent(problem, d_problem, optimum))
            if request.wants_point:
                d_optimum = d_optimum._replace(x=refused(optimum.x, d_optimum.value, TOO_LARGE))
        else:
            d_optimum = optimum_tangent(problem, d_problem, optimum, face)
        if not request.with_face:
            return (optimum, None), (d_optimum, None)
        d_face = jax.tree.map(lambda part: refused(part, d_optimum.value, TOO_HIGH), face)
        return (optimum, face), (d_optimum, d_face)
