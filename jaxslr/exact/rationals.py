"""Conversions between floats, FLINT's rationals and integers."""

import math
from collections.abc import Collection, Iterator

import numpy as np
from flint import fmpq, fmpz
from jaxtyping import Float, Shaped

from jaxslr.exact.deadline import require_time
from jaxslr.exact.integers import scaled

# A sparse vector, without its zeros.
Vector = dict[int, fmpq]
ZERO = fmpq(0)

# Coefficients multiplied at a time: a millisecond's work, since the caller may want only the first few products.
PRODUCT_COEFFICIENTS = 4000


def rational(value: float) -> fmpq:
    """The finite float, exactly."""
    return fmpq(*value.as_integer_ratio())


def nearest(numerator: int, denominator: int) -> float:
    """The correctly rounded quotient, or NaN if it overflows."""
    try:
        return numerator / denominator
    except OverflowError:
        return math.nan


def cleared(values: Collection[fmpq], deadline: float) -> tuple[Shaped[np.ndarray, " entries"], int]:
    """The numerators of the values over their least common denominator, and that denominator."""
    denominator = fmpz(1)
    numerators = []
    for value in values:
        require_time(deadline)
        if denominator % value.denominator:
            denominator = denominator.lcm(value.denominator)
    for value in values:
        require_time(deadline)
        numerators.append(int(denominator // value.denominator * value.numerator) if value else 0)
    return np.array(numerators, object), int(denominator)


def products(
    matrix: Float[np.ndarray, "rows entries"], integers: Shaped[np.ndarray, " entries"], deadline: float
) -> Iterator[fmpq]:
    """The entries of matrix @ integers, exactly, and only as they are asked for."""
    step = max(1, PRODUCT_COEFFICIENTS // len(integers))
    for first in range(0, len(matrix), step):
        require_time(deadline)
        coefficients, exponents = scaled(matrix[first : first + step])
        for product, exponent in zip(coefficients @ integers, exponents.tolist()):
            yield fmpq(product << max(exponent, 0), 1 << max(-exponent, 0))


def subtract(target: Vector, multiple: fmpq, vector: Vector) -> None:
    """Nothing: target -= multiple * vector, in place."""
    for key, entry in vector.items():
        if difference := target.get(key, ZERO) - multiple * entry:
            target[key] = difference
        else:
            target.pop(key, None)
