"""Arrays of coefficients, in NumPy or traced by JAX.

An expression is worked out for all the members of its `for` clauses at once, and for a whole batch. So a coefficient is
a scalar, or has the batch's axes and then one for the members. An axis of length 1 stands for one that does not vary.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxslr.model import limits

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


@dataclass(frozen=True, eq=False)
class Terms:
    """Where some terms stand: for each, its member and its variable. Members ascend."""

    members: Places
    columns: Places


# Coefficients by the index of a variable that all members have, by Terms, or under ONE for the constant term.
Affine = dict[int | Terms, Coefficient]

ONE = -1


def is_constant(affine: Affine) -> bool:
    return len(affine) == (ONE in affine)


def scaled(affine: Affine, factor: Coefficient, by: Callable = operator.mul) -> Affine:
    return {
        key: by(value, factor if isinstance(key, int) else taken(factor, key.members)) for key, value in affine.items()
    }


def added(total: Affine, term: Affine) -> Affine:
    """total + term, made in `total` so that a long sum takes linear time."""
    for key, value in term.items():
        total[key] = total[key] + value if key in total else value
    return total


def summed(affine: Affine, parents: Places, size: int) -> Affine:
    """For each of `size` parents, the sum over its members."""
    total: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            total[key] = folded("add", value, parents, size)
            continue
        width = key.columns.max(initial=0) + 1
        places = parents[key.members] * width + key.columns
        if (np.diff(places) <= 0).any():  # a variable keeps one term for each parent
            places, inverse = np.unique(places, return_inverse=True)
            value = folded("add", value, inverse, len(places))
        total[Terms(*np.divmod(places, width))] = value
    return total


def gathered(affine: Affine, chosen: Places) -> Affine:
    """The affine function of each chosen member. They may repeat."""
    result: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            result[key] = taken(value, chosen)
        else:
            sources, members = belonging(key.members, chosen)
            result[Terms(members, key.columns[sources])] = taken(value, sources)
    return result


def belonging(owners: Places, chosen: Places) -> tuple[Places, Places]:
    """The items of each chosen owner in turn, and for each item the place of its owner in `chosen`."""
    starts = np.searchsorted(owners, chosen)
    lengths = np.searchsorted(owners, chosen, side="right") - starts
    limits.check(int(lengths.sum()), limits.MOST_MEMBERS, "it would have {} terms")
    members = np.repeat(np.arange(len(chosen)), lengths)
    return np.arange(len(members)) + (starts - (np.cumsum(lengths) - lengths))[members], members


def assembled(
    blocks: Iterable[tuple[Affine, Places | range]], height: int, width: int
) -> tuple[Coefficient, Coefficient]:
    """The matrix and the constants of affine functions. Each block comes with the rows of its members."""
    matrix = _Entries(height * width)
    constants = _Entries(height)
    for affine, places in blocks:
        rows = int(places[0]) if len(places) == 1 else np.asarray(places, int)
        for key, value in affine.items():
            if not isinstance(key, int):
                matrix.add(np.asarray(places, int)[key.members] * width + key.columns, value)
            elif key == ONE:
                constants.add(rows, value)
            else:
                matrix.add(rows * width + key, value)
    flat = matrix.total()
    return flat.reshape(*flat.shape[:-1], height, width), constants.total()


def consecutive(lengths: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def vector(values: Sequence[Coefficient], lengths: Sequence[int]) -> Coefficient:
    """The values end to end."""
    affines: list[Affine] = [{ONE: value} for value in values]
    return assembled(zip(affines, consecutive(lengths)), sum(lengths), 0)[1]


class _Entries:
    """A flat array, in which what goes to one place adds up."""

    def __init__(self, size: int) -> None:
        self._fixed = np.zeros(size)
        self._places: list[Places] = []
        self._varying: list[Coefficient] = []

    def add(self, places: Places | int, value: Coefficient) -> None:
        if not is_fixed(value):
            self._places.append(np.atleast_1d(places))
            self._varying.append(value)
        elif isinstance(places, int):
            self._fixed[places] += value.item()
        else:
            np.add.at(self._fixed, places, value)

    def total(self) -> Coefficient:
        if not self._varying:
            return self._fixed
        values = joined(self._varying, [*map(len, self._places)])
        total = folded("add", values, np.concatenate(self._places), len(self._fixed))
        total += self._fixed
        return total
