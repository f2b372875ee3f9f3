"""Exact arithmetic on float64 data: as Python integers, a whole batch at a time, or as FLINT's rationals.

Integers are kept in object arrays, annotated `Shaped`.
A rational point is held in homogeneous coordinates: the integers (z, d), with d > 0, stand for x = z / d.
"""

import math
import time
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
from flint import fmpq, fmpz
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.sparse import Sparse

MANTISSA_BITS = 53
ABOVE_EVERY_EXPONENT = 1024

# A sparse vector, without its zeros.
Vector = dict[int, fmpq]
ZERO = fmpq(0)

# Coefficients multiplied between two looks at the clock.
PRODUCT_COEFFICIENTS = 4000


def require_time(deadline: float, seconds: float = 0) -> None:
    """Raise TimeoutError unless so many seconds remain before this value of `time.monotonic()`.

    This is the one way in which exact arithmetic is interrupted.
    """
    if time.monotonic() + seconds > deadline:
        raise TimeoutError


def scaled(
    values: Float[np.ndarray, "*rows entries"],
) -> tuple[Shaped[np.ndarray, "*rows entries"], Int[np.ndarray, "*rows"]]:
    """Return the smallest integers, and one exponent for each row, with values = integers * 2**exponent."""
    nonzero = values != 0
    fraction, exponent = np.frexp(values)
    mantissa = (fraction * 2.0**MANTISSA_BITS).astype(np.int64)
    trailing_zeros = np.bitwise_count((mantissa & -mantissa) - nonzero)
    exponent = np.where(nonzero, exponent + trailing_zeros - MANTISSA_BITS, ABOVE_EVERY_EXPONENT)
    least = exponent.min(-1, keepdims=True)
    odd_part = (mantissa >> trailing_zeros).astype(object)
    shift = (exponent - least) * nonzero
    return odd_part << shift, least[..., 0]


def append(
    matrix: Float[np.ndarray, "*rows entries"], column: Float[np.ndarray, "*rows"] | float
) -> Float[np.ndarray, "*rows entries+1"]:
    """Return the matrix with one more column."""
    joined = np.empty((*matrix.shape[:-1], matrix.shape[-1] + 1))
    joined[..., :-1] = matrix
    joined[..., -1] = column
    return joined


def homogeneous(x: Float[np.ndarray, "*batch variables"]) -> Shaped[np.ndarray, "*batch variables+1"]:
    """Return the homogeneous coordinates (z, d) of floating-point points."""
    integers, _ = scaled(append(x, 1.0))
    return integers


def packed(chosen: Bool[Any, "batch entries"], most: int | None = None) -> Int[Any, "batch most"]:
    """Return each row's chosen positions in order, padded with unchosen ones to a common length.

    A traced mask cannot set that length, and takes `most`.
    """
    if isinstance(chosen, np.ndarray):
        return np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max(initial=0)]
    places = np.arange(chosen.shape[1])
    keys = places + len(places) * ~chosen
    rank = (keys[:, None] < keys[..., None]).sum(2)
    return (places * (rank[:, None] == places[:most, None])).sum(2)


def evaluate(
    forms: Float[np.ndarray, "batch forms coordinates"], points: Shaped[np.ndarray, "batch coordinates"]
) -> tuple[Shaped[np.ndarray, "batch forms"], Int[np.ndarray, "batch forms"]]:
    """Return forms @ points exactly, as integers * 2**exponents. Coordinates that are zero cost nothing."""
    nonzero = points.astype(bool)
    counts = nonzero.sum(1)
    positions = packed(nonzero)
    integers = np.empty(forms.shape[:2], object)
    exponents = np.empty(forms.shape[:2], int)
    for count in np.unique(counts):
        (group,) = np.nonzero(counts == count)
        support = group[:, None], positions[group, :count]
        on_support = forms.swapaxes(1, 2)[support].swapaxes(1, 2)
        coefficients, exponents[group] = scaled(on_support)
        integers[group] = (coefficients @ points[support][..., None])[..., 0]
    return integers, exponents


def rounding_error(size: Float[np.ndarray, "*batch"], terms: int) -> Float[np.ndarray, "*batch"]:
    """Bound the error of a floating-point sum of products whose magnitudes add up to `size`.

    It is twice the textbook bound, which covers the rounding of `size` itself, plus a term for underflow.
    """
    limits = np.finfo(float)
    return (terms + 2) * (limits.eps * size + limits.tiny)


@lru_cache(4096)  # the entries of real matrices repeat
def rational(value: float) -> fmpq:
    """Return the finite float as a rational, exactly."""
    return fmpq(*value.as_integer_ratio())


def nearest(numerator: int, denominator: int) -> float:
    """Return the correctly rounded quotient, or NaN if it overflows."""
    try:
        return numerator / denominator
    except OverflowError:
        return math.nan


def cleared(values: Collection[fmpq], deadline: float) -> tuple[Shaped[np.ndarray, " entries"], int]:
    """Return the numerators of the values over their least common denominator, and that denominator."""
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


def products(matrix: Sparse, integers: Shaped[np.ndarray, " columns"], deadline: float) -> Vector:
    """Return matrix @ integers, exactly."""
    rows = matrix.pattern.rows
    result: Vector = {}
    for first in range(0, len(rows), PRODUCT_COEFFICIENTS):
        require_time(deadline)
        part = slice(first, first + PRODUCT_COEFFICIENTS)
        coefficients, exponent = scaled(matrix.values[part])
        starts = np.flatnonzero(np.diff(rows[part], prepend=-1))
        sums = np.add.reduceat(coefficients * integers[matrix.pattern.columns[part]], starts)
        subtract(result, -(fmpq(2) ** int(exponent)), dict(zip(rows[part][starts].tolist(), sums)))
    return result


def dot(short: Vector, long: Vector) -> fmpq:
    """Return the inner product."""
    return sum((entry * long[key] for key, entry in short.items() if key in long), ZERO)


def subtract(target: Vector, multiple: fmpq, vector: Vector) -> None:
    """Subtract `multiple * vector` from the target, in place."""
    for key, entry in vector.items():
        difference = target.get(key, ZERO) - multiple * entry
        if difference:
            target[key] = difference
        else:
            target.pop(key, None)
