"""Derivatives that do not exist, kept from spoiling those that do."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxslr.problem import Field


@partial(jax.custom_jvp, nondiff_argnums=[0])
def with_finite_slopes(function: Callable[..., Array], *operands: Array) -> Array:
    """Apply an elementwise function, and take as zero each of its partial derivatives that is not finite.

    A failed instance has a cotangent of zero. Times NaN or inf, that would spoil whatever it shares with others.
    """
    return function(*operands)


def _finite_jvp(function: Callable[..., Array], operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    result = with_finite_slopes(function, *operands)
    change = jnp.zeros_like(result)
    for place, (operand, tangent) in enumerate(zip(operands, tangents)):
        if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            continue

        def of_one(value: Array, place: int = place) -> Array:
            return function(*operands[:place], value, *operands[place + 1 :])

        _, slope = jax.jvp(of_one, (operand,), (jnp.ones_like(operand),))
        change = change + jnp.where(jnp.isfinite(slope), slope, 0) * tangent
    return result, change


with_finite_slopes.defjvp(_finite_jvp, symbolic_zeros=True)


def refused(like: Float[Field, "*shape"], tangent: Float[Field, "*batch"], reason: str) -> Float[Array, "*shape"]:
    """Return a tangent for `like` that is harmless unless it is used. `tangent` ties it to the data.

    Reverse mode knows whether it is used, and then raises TypeError with the reason. Forward mode gives NaN.
    """
    unknown = _refusal.bind(tangent, reason=reason)
    return jnp.expand_dims(unknown, range(tangent.ndim, like.ndim)) + jnp.zeros_like(like)


def _not_a_number(tangent: Array, reason: str) -> Array:
    return tangent * jnp.nan


def _refuse(cotangent: Any, _tangent: Any, reason: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(reason)


_refusal = Primitive("refused_derivative")
_refusal.def_impl(_not_a_number)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
mlir.register_lowering(_refusal, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_refusal)
ad.deflinear2(_refusal, _refuse)
