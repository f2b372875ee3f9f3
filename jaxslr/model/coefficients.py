"""Arrays of coefficients, in NumPy or traced by JAX, and the affine functions that are made of them.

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

from jaxslr import sparse
from jaxslr.model import limits
from jaxslr.sparse import Matrix, Pattern, Sparse

Coefficient = Any  # a NumPy scalar or array, or a JAX tracer
Places = Int[np.ndarray, " places"]


@dataclass(frozen=True, eq=False)
class Terms:
    """Where some terms stand: for each, its member and its variable's column. Members ascend."""

    members: Places
    columns: Places


# An affine function for each member. A coefficient's key is ONE for the constant, the column of a variable that all
# members have, or the Terms of variables that differ between members.
Affine = dict[int | Terms, Coefficient]
ONE = -1

_REDUCTIONS = {"add": (np.add, 0.0), "max": (np.maximum, -np.inf), "min": (np.minimum, np.inf)}


# Arrays of coefficients


def namespace(*values: Coefficient) -> Any:
    """Return jax.numpy if any value is traced, and otherwise NumPy, which keeps float64 whatever JAX's settings."""
    for value in values:
        if hasattr(value, "aval"):
            return value.__array_namespace__()
    return np


def applied(function: Callable[..., Coefficient], *values: Coefficient) -> Coefficient:
    """Return an elementwise function of the values. Bad data in one instance spoils no derivative of another."""
    if namespace(*values) is np:
        return function(*values)
    # This imports the solver and JAX, which concrete values do not need.
    from jaxslr.derivatives.undefined import with_finite_slopes

    return with_finite_slopes(function, *values)


def is_fixed(value: Coefficient) -> bool:
    """Return whether the value is known, and all instances share it."""
    return value.ndim <= 1 and not hasattr(value, "aval")


def taken(value: Coefficient, places: Int[np.ndarray, "... places"]) -> Coefficient:
    """Return the value at these places of its last axis. The places may have batch axes too."""
    if value.shape[-1:] in ((), (1,)):
        return value
    if places.ndim == 1 or value.ndim == 1:
        return value[..., places]
    rank = max(value.ndim, places.ndim)
    return namespace(value).take_along_axis(with_rank(value, rank), with_rank(places, rank), axis=-1)


def with_rank(array: Coefficient, rank: int) -> Coefficient:
    """Return the array with leading axes of length 1 added, until it has this many."""
    return array[(None,) * (rank - array.ndim)]


def joined(values: Sequence[Coefficient], lengths: Sequence[int]) -> Coefficient:
    """Return the values end to end, each stretched to its length."""
    xp = namespace(*values)
    batch = np.broadcast_shapes(*{value.shape[:-1] for value in values})
    stretched = [xp.broadcast_to(value, (*batch, length)) for value, length in zip(values, lengths)]
    return xp.concatenate(stretched, axis=-1)


def segment_reduce(operation: str, value: Coefficient, places: Places, size: int) -> Coefficient:
    """Return, for each of `size` places, the result of "add", "max" or "min" over the entries that go there."""
    xp = namespace(value)
    function, identity = _REDUCTIONS[operation]
    batch = value.shape[:-1]
    value = xp.broadcast_to(value, (*batch, len(places)))
    result = xp.full((*batch, size), identity, value.dtype)
    if xp is not np:
        return getattr(result.at[..., places], operation)(value)
    if (np.diff(places) < 0).any():
        order = np.argsort(places, kind="stable")
        places = places[order]
        value = value[..., order]
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    if len(starts) < len(places):
        value = function.reduceat(value, starts, axis=-1)
    result[..., places[starts]] = value
    return result


def least_on_box(
    matrix: Matrix, constants: Coefficient, lb: Coefficient, ub: Coefficient
) -> tuple[Coefficient, Coefficient]:
    """Return the least of each row of `matrix @ x + constants` within the bounds, and the size of its finite terms.

    Unlike `lp.intervals.ranges`, this leaves rounding to the caller, since traced values may be in float32.
    """
    xp = namespace(sparse.entries(matrix), constants, lb, ub)
    least = constants
    size = abs(constants)
    unbounded = False
    for slopes, bound in zip(sparse.signed_parts(matrix), (lb, ub)):
        finite = xp.where(xp.isinf(bound), 0, bound)
        least = least + sparse.times(slopes, finite)
        size = size + sparse.times(abs(slopes), abs(finite))
        unbounded = unbounded | (sparse.times(abs(slopes), 1.0 * xp.isinf(bound)) > 0)
    return xp.where(unbounded, -np.inf, least), size


# Affine functions


def is_constant(affine: Affine) -> bool:
    """Return whether no variable appears in the function."""
    return not affine or (len(affine) == 1 and ONE in affine)


def scaled(affine: Affine, factor: Coefficient, by: Callable = operator.mul) -> Affine:
    """Return each member's function times its factor, or combined with it by another operation."""
    result: Affine = {}
    for key, value in affine.items():
        own_factor = factor if isinstance(key, int) else taken(factor, key.members)
        result[key] = applied(by, value, own_factor)
    return result


def added(total: Affine, term: Affine) -> Affine:
    """Add `term` to `total` and return that. It is changed in place, so that a long sum takes linear time."""
    for key, value in term.items():
        total[key] = total[key] + value if key in total else value
    return total


def summed(affine: Affine, parents: Places, size: int) -> Affine:
    """Return, for each of `size` parents, the sum over its members."""
    total: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            total[key] = segment_reduce("add", value, parents, size)
            continue
        width = key.columns.max(initial=0) + 1
        places = parents[key.members] * width + key.columns
        if (np.diff(places) <= 0).any():  # a variable keeps one term for each parent
            places, inverse = np.unique(places, return_inverse=True)
            value = segment_reduce("add", value, inverse, len(places))
        members, columns = np.divmod(places, width)
        total[Terms(members, columns)] = value
    return total


def gathered(affine: Affine, chosen: Places) -> Affine:
    """Return the function of each chosen member. Members may be chosen more than once."""
    result: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            result[key] = taken(value, chosen)
        else:
            sources, members = items_of(key.members, chosen)
            result[Terms(members, key.columns[sources])] = taken(value, sources)
    return result


def items_of(owners: Places, chosen: Places) -> tuple[Places, Places]:
    """Return the items of each chosen owner in turn, and for each item the place of its owner in `chosen`."""
    starts = np.searchsorted(owners, chosen)
    lengths = np.searchsorted(owners, chosen, side="right") - starts
    limits.check(int(lengths.sum()), limits.MOST_MEMBERS, "it would have {} terms")
    members = np.repeat(np.arange(len(chosen)), lengths)
    new_starts = np.cumsum(lengths) - lengths
    items = np.arange(len(members)) + (starts - new_starts)[members]
    return items, members


# Arrays, each with only the batch axes that it needs


def assembled(
    blocks: Iterable[tuple[Affine, Places | range]], height: int, width: int, is_sparse: bool = False
) -> tuple[Matrix, Coefficient]:
    """Return the matrix and the constants of affine functions. Each block comes with the rows of its members."""
    terms: list[tuple[Places | int, Coefficient]] = []  # each with its places in the flattened matrix
    constants = _Accumulator(height)
    for affine, places in blocks:
        rows = int(places[0]) if len(places) == 1 else as_array(places)
        for key, value in affine.items():
            if isinstance(key, Terms):
                term_rows = as_array(places)[key.members]
                terms.append((term_rows * width + key.columns, value))
            elif key == ONE:
                constants.add(rows, value)
            else:
                terms.append((rows * width + key, value))
    matrix = _sparse_matrix(terms, height, width) if is_sparse else _dense_matrix(terms, height, width)
    return matrix, constants.total()


def _dense_matrix(terms: Sequence[tuple[Places | int, Coefficient]], height: int, width: int) -> Coefficient:
    entries = _Accumulator(height * width)
    for places, value in terms:
        entries.add(places, value)
    flat = entries.total()
    return flat.reshape(*flat.shape[:-1], height, width)


def _sparse_matrix(terms: Sequence[tuple[Places | int, Coefficient]], height: int, width: int) -> Sparse:
    used = np.unique(np.hstack([np.zeros(0, int), *(places for places, _ in terms)]))
    entries = _Accumulator(len(used))
    for places, value in terms:
        entries.add(np.searchsorted(used, np.atleast_1d(places)), value)
    rows, columns = np.divmod(used, width)
    return Sparse(Pattern(rows, columns, (height, width)), entries.total())


def count_terms(affine: Affine, members: int) -> int:
    """Return how many terms with a variable these members' functions have in all."""
    return sum(len(key.members) if isinstance(key, Terms) else members for key in affine if key != ONE)


def consecutive(lengths: Sequence[int]) -> list[range]:
    """Return ranges of these lengths that follow one another from 0."""
    return [range(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def as_array(places: Places | range) -> Places:
    """Return the places as an array. NumPy itself would go through a range one by one."""
    return np.arange(places.start, places.stop) if isinstance(places, range) else places


def vector(values: Sequence[Coefficient], places: Sequence[Places | range]) -> Coefficient:
    """Return one array with each value at its places. This is faster than `joined` if few values are traced."""
    affines: list[Affine] = [{ONE: value} for value in values]
    _, constants = assembled(zip(affines, places), sum(map(len, places)), 0)
    return constants


class _Accumulator:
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
        values = joined(self._varying, [len(places) for places in self._places])
        total = segment_reduce("add", values, np.concatenate(self._places), len(self._fixed))
        total += self._fixed
        return total
