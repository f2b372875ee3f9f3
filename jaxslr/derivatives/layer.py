"""`optimal_value` and `optimal_point`: `solve` tied to its derivative rules."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxslr import solver
from jaxslr.derivatives.face import Face
from jaxslr.derivatives.host import Request, each_field, run, to_words
from jaxslr.derivatives.optimum import Optimum
from jaxslr.derivatives.tangents import optimum_tangent, value_tangent
from jaxslr.problem import Field, Problem
from jaxslr.result import Status
from jaxslr.runtime.on_jax import chosen_devices


def optimal_value(
    problem: Problem, *, return_status: bool = False, **options: Any
) -> Float[Array, "*batch"] | tuple[Float[Array, "*batch"], Int[Array, "*batch"]]:
    """The globally optimal value, as a JAX array that is differentiable in every numeric field.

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
    return _reported(*_value(*_prepared(problem, options)), return_status)


def optimal_point(
    problem: Problem, *, return_status: bool = False, **options: Any
) -> Float[Array, "*batch variables"] | tuple[Float[Array, "*batch variables"], Int[Array, "*batch"]]:
    """The globally optimal point, as a JAX array that is differentiable in every numeric field.

    Its derivative keeps the optimality conditions true on the active face (the implicit function theorem).
    At a vertex it is zero for the objective's coefficients. Otherwise it is like `optimal_value`.
    """
    optimum = _optimum(*_prepared(problem, options))
    return _reported(optimum.x, optimum.status, return_status)


def _prepared(problem: Problem, options: dict[str, Any]) -> tuple[Request, Problem, Problem]:
    """The request, the data's exact bits for the solve, and the data in JAX's precision for the derivatives."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxslr.Problem, not {type(problem).__name__}")
    options = {"exact": False} | options
    # An empty batch raises now for a bad option or size, outside any callback.
    solver.solve(each_field(_emptied, problem), **options | {"progress": False})
    devices = None if (given := options.pop("devices", None)) is None else tuple(chosen_devices(given))
    request = Request(tuple(options.items()), devices, jnp.result_type(float), problem._rounded)

    batch_rank = len(problem.batch_shape)
    aligned = each_field(lambda field, rank: field[(None,) * (batch_rank + rank - field.ndim) + (...,)], problem)
    with np.errstate(over="ignore"):
        return request, jax.tree.map(to_words, aligned), jax.tree.map(lambda a: a.astype(request.dtype), aligned)


def _emptied(field: Field, rank: int) -> np.ndarray:
    return np.zeros((0, *field.shape[field.ndim - rank :]))


def _reported(answer: Field, status: Field, return_status: bool) -> Any:
    """NaN for failed instances. Being a selection, this also drops whatever tangent or cotangent reaches them."""
    solved = jnp.expand_dims(status == Status.OPTIMAL.value, range(status.ndim, answer.ndim))
    answer = jnp.where(solved, answer, jnp.nan)
    return (answer, status.astype(jnp.int32)) if return_status else answer


# Three layers, each the primal of the rule before it. So a gradient of the value never pays for the face,
# its Hessian is right, and a derivative of higher order than the rules know is refused. JAX may apply a rule long
# after the call, so each restores the caller's precision.


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _value(request: Request, words: Problem, problem: Problem) -> tuple[Field, Field]:
    optimum, _ = run(request, words)
    return optimum.value, optimum.status


@_value.defjvp
def _value_jvp(request: Request, primals: tuple[Problem, Problem], tangents: tuple[Problem, Problem]) -> Any:
    with jax.enable_x64(request.dtype == np.float64):
        optimum = _optimum(request, *primals)
        d_value = value_tangent(primals[1], tangents[1], optimum)
        return (optimum.value, optimum.status), (d_value, jnp.zeros_like(optimum.status))


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _optimum(request: Request, words: Problem, problem: Problem) -> Optimum:
    return run(request, words)[0]


@_optimum.defjvp
def _optimum_jvp(request: Request, primals: tuple[Problem, Problem], tangents: tuple[Problem, Problem]) -> Any:
    with jax.enable_x64(request.dtype == np.float64):
        optimum, face = _optimum_and_face(request, *primals)
        return optimum, optimum_tangent(primals[1], tangents[1], optimum, face)


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _optimum_and_face(request: Request, words: Problem, problem: Problem) -> tuple[Optimum, Face]:
    return run(replace(request, with_face=True), words)


@_optimum_and_face.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise TypeError("optimal_point has first derivatives only, and optimal_value first and second")
