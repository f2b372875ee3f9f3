"""The algebra of sums of linear ratios.

A coefficient is a number or an array with one entry per instance, so one pass through an expression serves
a whole batch. Whether an operation is allowed depends only on where variables appear, never on values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A NumPy scalar or array, or a JAX tracer.
Coefficient = Any
# Coefficients by variable index, and the constant term under ONE. Absent terms are zero.
Affine = dict[int, Coefficient]
ONE = -1
OPPOSITE = {"sum": "sum", "max": "min", "min": "max"}


class Ratio(NamedTuple):
    weight: Coefficient
    num: Affine
    den: Affine
    text: str


class Form(NamedTuple):
    """linear + sum(weight * num / den), or the max or the min in place of that sum"""

    linear: Affine
    ratios: list[Ratio]
    reduce: str = "sum"
    divisors: tuple[Ratio, ...] = ()  # those whose `den` divides a max or a min, and so must be positive

    @property
    def is_constant(self) -> bool:
        return not self.ratios and is_constant(self.linear)

    @property
    def constant(self) -> Coefficient:
        return self.linear[ONE]

    @property
    def size(self) -> int:
        return len(self.linear) + len(self.ratios)


def constant(value: Coefficient) -> Form:
    return Form({ONE: value}, [])


def is_constant(affine: Affine) -> bool:
    return len(affine) == (ONE in affine)


def namespace(*values: Coefficient) -> Any:
    """jax.numpy if any value is traced, else NumPy, which keeps float64 whatever JAX's settings."""
    return next((value.__array_namespace__() for value in values if hasattr(value, "aval")), np)


def scaled(affine: Affine, factor: Coefficient) -> Affine:
    return {column: value * factor for column, value in affine.items()}


def accumulate(total: Form, term: Form) -> Form:
    """total + term, made in `total` so that a long sum takes linear time."""
    for column, value in term.linear.items():
        total.linear[column] = total.linear[column] + value if column in total.linear else value
    total.ratios.extend(term.ratios)
    return total if term.reduce == "sum" else term._replace(linear=total.linear, ratios=total.ratios)


def negate(form: Form) -> Form:
    return _mapped(form, lambda value: -value)._replace(reduce=OPPOSITE[form.reduce])


def multiply(left: Form, right: Form) -> Form | None:
    """The product, or None if it is not a sum of linear ratios."""
    if left.is_constant:
        return _mapped(right, lambda value: left.constant * value)
    if right.is_constant:
        return _mapped(left, lambda value: value * right.constant)
    for factor, other in ((left, right), (right, left)):  # x * (a + b / y) is a x + b x / y
        if not factor.ratios and all(map(is_constant, [other.linear, *(ratio.num for ratio in other.ratios)])):
            linear = scaled(factor.linear, other.constant) if other.linear else {}
            return Form(linear, [r._replace(num=scaled(factor.linear, r.num[ONE])) for r in other.ratios])
    return None


def divide(top: Form, bottom: Form, text: str) -> Form | None:
    """The quotient, or None if it is not a sum of linear ratios."""
    if bottom.is_constant:
        # Dividing by zero must fail its instance, where inf could pass for an absent bound.
        divisor = bottom.constant
        if not (isinstance(divisor, float) and divisor):
            divisor = namespace(divisor).where(divisor == 0, np.nan, divisor)
        return _mapped(top, lambda value: value / divisor)
    if top.ratios or bottom.ratios:
        return None
    return Form({}, [Ratio(np.float64(1), top.linear, bottom.linear, text)])


def _mapped(form: Form, function: Callable[[Coefficient], Coefficient]) -> Form:
    linear = {column: function(value) for column, value in form.linear.items()}
    return form._replace(linear=linear, ratios=[ratio._replace(weight=function(ratio.weight)) for ratio in form.ratios])
