"""Float64 arrays as Python integers, without loss and a whole batch at a time.

They are kept in object arrays, annotated `Shaped`.
A rational point is held in homogeneous coordinates: the integers (z, d), with d > 0, stand for x = z / d.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

MANTISSA_BITS = 53
ABOVE_EVERY_EXPONENT = 1024


def scaled(
    values: Float[np.ndarray, "*rows entries"],
) -> tuple[Shaped[np.ndarray, "*rows entries"], Int[np.ndarray, "*rows"]]:
    """The smallest integers, and one exponent for each row, with values = integers * 2**exponent."""
    nonzero = values != 0
    fraction, exponent = np.frexp(values)
    mantissa = (fraction * 2.0**MANTISSA_BITS).astype(np.int64)
    trailing_zeros = np.bitwise_count((mantissa & -mantissa) - nonzero)
    exponent = np.where(nonzero, exponent + trailing_zeros - MANTISSA_BITS, ABOVE_EVERY_EXPONENT)
    least = exponent.min(-1, keepdims=True)
    return (mantissa >> trailing_zeros).astype(object) << (exponent - least) * nonzero, least[..., 0]


def append(
    matrix: Float[np.ndarray, "*rows entries"], column: Float[np.ndarray, "*rows"] | float
) -> Float[np.ndarray, "*rows entries+1"]:
    """The matrix with one more column."""
    joined = np.empty((*matrix.shape[:-1], matrix.shape[-1] + 1))
    joined[..., :-1] = matrix
    joined[..., -1] = column
    return joined


def homogeneous(x: Float[np.ndarray, "*batch variables"]) -> Shaped[np.ndarray, "*batch variables+1"]:
    """The coordinates (z, d) of floating-point points."""
    return scaled(append(x, 1.0))[0]


def packed(chosen: Bool[np.ndarray, "batch entries"]) -> Int[np.ndarray, "batch most"]:
    """Each row's chosen positions in order, padded with unchosen ones to a common length."""
    return np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max(initial=0)]


def evaluate(
    forms: Float[np.ndarray, "batch forms coordinates"], points: Shaped[np.ndarray, "batch coordinates"]
) -> tuple[Shaped[np.ndarray, "batch forms"], Int[np.ndarray, "batch forms"]]:
    """forms @ points, exactly, as integers * 2**exponents. Coordinates that are zero cost nothing."""
    nonzero = points.astype(bool)
    counts = nonzero.sum(1)
    positions = packed(nonzero)
    integers = np.empty(forms.shape[:2], object)
    exponents = np.empty(forms.shape[:2], int)
    for count in np.unique(counts):
        (group,) = np.nonzero(counts == count)
        support = group[:, None], positions[group, :count]
        coefficients, exponents[group] = scaled(forms.swapaxes(1, 2)[support].swapaxes(1, 2))
        integers[group] = (coefficients @ points[support][..., None])[..., 0]
    return integers, exponents


def rounding_error(size: Float[np.ndarray, "*batch"], terms: int) -> Float[np.ndarray, "*batch"]:
    """A bound on the error of a floating-point sum of products whose magnitudes add up to `size`.

    It is twice the textbook bound, which covers the rounding of `size` itself, plus a term for underflow.
    """
    limits = np.finfo(float)
    return (terms + 2) * (limits.eps * size + limits.tiny)
