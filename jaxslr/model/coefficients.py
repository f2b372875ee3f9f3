"""Arrays of coefficients, in NumPy or traced by JAX.

An expression is worked out for all the members of its `for` clauses at once, and for a whole batch. So a coefficient is
a scalar, or has the batch's axes and then one for the members. An axis of length 1 stands for one that does not vary.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

# A NumPy scalar or array, or a JAX tracer.
Coefficient = Any
Places = Int[np.ndarray, " places"]

_FOLDS = {"add": (np.add, 0.0), "max": (np.maximum, -np.inf), "min": (np.minimum, np.inf)}


def namespace(*values: Coefficient) -> Any:
    """jax.numpy if any value is traced, else NumPy, which keeps float64 whatever JAX's settings."""
    return next((value.__array_namespace__() for value in values if hasattr(value, "aval")), np)


def is_fixed(value: Coefficient) -> bool:
    """Whether all instances share the value, and it is known."""
    return value.ndim <= 1 and not hasattr(value, "aval")


def taken(value: Coefficient, places: Int[np.ndarray, "... places"]) -> Coefficient:
    """The value at these places of its last axis. They may have batch axes too."""
    if value.shape[-1:] in ((), (1,)):
        return value
    if places.ndim == 1 or value.ndim == 1:
        return value[..., places]
    rank = max(value.ndim, places.ndim)
    value, places = (array[(None,) * (rank - array.ndim)] for array in (value, places))
    return namespace(value).take_along_axis(value, places, axis=-1)


def joined(values: Sequence[Coefficient], lengths: Sequence[int]) -> Coefficient:
    """The values end to end, each stretched to its length."""
    xp = namespace(*values)
    batch = np.broadcast_shapes(*{value.shape[:-1] for value in values})
    return xp.concatenate([xp.broadcast_to(value, (*batch, length)) for value, length in zip(values, lengths)], axis=-1)


def folded(operation: str, value: Coefficient, places: Places, size: int) -> Coefficient:
    """For each of `size` places, the result of "add", "max" or "min" over the entries that go there."""
    xp = namespace(value)
    function, empty = _FOLDS[operation]
    value = xp.broadcast_to(value, (*value.shape[:-1], len(places)))
    result = xp.full((*value.shape[:-1], size), empty, value.dtype)
    if xp is not np:
        return getattr(result.at[..., places], operation)(value)
    if (np.diff(places) < 0).any():
        places, value = places[order := np.argsort(places, kind="stable")], value[..., order]
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    result[..., places[starts]] = function.reduceat(value, starts, axis=-1) if len(starts) < len(places) else value
    return result


def least_on_box(
    matrix: Coefficient, constants: Coefficient, lb: Coefficient, ub: Coefficient
) -> tuple[Coefficient, Coefficient]:
    """The least of each row of `matrix @ x + constants` within the bounds, and the size of its finite terms there."""
    xp = namespace(matrix, constants, lb, ub)

    def dot(rows: Coefficient, x: Coefficient) -> Coefficient:  # a GPU's matrix product may round to fewer digits
        return (rows @ x[..., None])[..., 0] if xp is np else (rows * x[..., None, :]).sum(-1)

    least = constants
    size = abs(constants)
    endless = False
    for slopes, bound in ((xp.maximum(matrix, 0), lb), (xp.minimum(matrix, 0), ub)):
        finite = xp.where(xp.isinf(bound), 0, bound)
        least = least + dot(slopes, finite)
        size = size + dot(abs(slopes), abs(finite))
        endless = endless | (dot(abs(slopes), 1.0 * xp.isinf(bound)) > 0)
    return xp.where(endless, -np.inf, least), size
