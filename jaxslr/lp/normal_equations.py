"""The linear system of an interior-point step, and the elimination that solves it."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.runtime.primitives import at, looped_or_whole, repeat, replaced, xp
from jaxslr.tolerances import DEPENDENT, LEAST_GIVE

FUSED = 16  # a sum of up to so many terms is not left to a matrix product, which would be a GPU launch of its own
UNROLLED = 12  # steps in each trip of a loop over many lanes, since a GPU fuses nothing across trips

Index = Any  # a Python int in an unrolled step, and else traced


def factored(
    rows: Float[Array, "rows columns"], theta: Float[Array, " columns"], row_theta: Float[Array, " rows"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor the linear system of a step on its smaller side, and return a function that solves it.

    That takes (drift, wanted) to the (dz, dy) with dz = drift + theta (dy rows) and rows dz + row_theta dy = wanted.
    """
    if not len(rows):
        return lambda drift, wanted: (drift, wanted)
    if len(rows) <= len(theta):
        solved = _inverse(_gram(rows.T, theta) + xp.diag(row_theta))

        def by_rows(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
            dy = solved(wanted - rows @ drift)
            return drift + theta * (dy @ rows), dy

        return by_rows
    weight = 1 / (row_theta + LEAST_GIVE)
    free = theta > 0
    solved = _inverse(xp.where(free[:, None] & free, _gram(rows, weight) + xp.diag(1 / theta), 0))

    def by_columns(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
        dz = solved(xp.where(free, drift / theta + (weight * wanted) @ rows, 0))
        return dz, weight * (wanted - rows @ dz)

    return by_columns


def _gram(matrix: Float[Array, "length size"], weights: Float[Array, " length"]) -> Float[Array, "size size"]:
    """Return the weighted products of the matrix's columns with each other."""

    # In one native call, XLA vectorises a product with a vector, but not with a matrix.
    def looped(matrix: Array, weights: Array) -> Array:
        columns = matrix.T

        def with_row(k: Int[Array, ""], gram: Array) -> Array:
            return replaced(gram, k, columns @ (at(columns, k) * weights))

        return repeat(len(columns), with_row, xp.zeros((len(columns), len(columns))))

    def whole(matrix: Array, weights: Array) -> Array:
        if matrix.shape[-2] <= FUSED:
            return (matrix[..., None] * matrix[..., None, :] * weights[..., None, None]).sum(-3)
        return (matrix * weights[..., None]).mT @ matrix

    return looped_or_whole(looped, whole, matrix, weights)


def _inverse(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """Return the product with the inverse, which is F' W F for a unit lower triangle F and a diagonal W."""
    index = xp.arange(len(matrix))
    both = looped_or_whole(partial(_eliminated, repeat), partial(_eliminated, _unrolled), matrix)
    is_below = index[:, None] > index
    factor = xp.where(is_below, both, xp.eye(len(matrix)))
    weighted_transpose = xp.where(is_below, 0, both)
    return lambda vector: weighted_transpose @ (factor @ vector)


class Elimination(NamedTuple):
    """This is the state of the loop in `_eliminated`. Each step's rank-one update is made by the next step."""

    matrix: Float[Array, "*lanes size size"]  # the columns done so far hold the result, and the others what remains
    left: Float[Array, "*lanes size"]  # `right`, divided by the pivot
    right: Float[Array, "*lanes size"]  # the pivot's row, with a 1 in place of the pivot


def _eliminated(loop: Callable[..., Any], matrix: Float[Array, "*lanes size size"]) -> Float[Array, "*lanes size size"]:
    """Return F below the diagonal, and F' W on and above it, by an elimination that survives dependent rows."""
    size = matrix.shape[-1]
    index = xp.arange(size)
    item = partial(at, axis=matrix.ndim - 2)

    def pivoted(current: Float[Array, "*lanes size size"], j: Index) -> Elimination:
        row = item(current, j)
        original = item(item(matrix, j), j)[..., None]
        pivot = xp.maximum(item(row, j)[..., None], DEPENDENT * original)
        right = xp.where(index == j, 1, row)
        return Elimination(current, xp.where(original > 0, right / pivot, 0), right)

    def updated(state: Elimination, j: Index) -> Float[Array, "*lanes size size"]:
        left = state.left[..., None]
        later_rows = xp.where(index == j, 0, state.matrix) - left * state.right[..., None, :]
        rows_done = xp.where(index == j, left, state.matrix)
        return xp.where(index[:, None] > j, later_rows, rows_done)

    def step(j: Index, state: Elimination) -> Elimination:
        return pivoted(updated(state, j), j + 1)

    return updated(loop(size - 1, step, pivoted(matrix, 0)), size - 1)


def _unrolled(count: int, body: Callable[[Index, Elimination], Elimination], state: Elimination) -> Elimination:
    """Return what `repeat` does, but take several steps in each trip of the loop."""
    trips, rest = divmod(count, UNROLLED)

    def steps(first: Index, length: int, state: Elimination) -> Elimination:
        for k in range(length):
            state = body(first + k, state)
        return state

    if trips:
        state = repeat(trips, lambda trip, state: steps(trip * UNROLLED, UNROLLED, state), state)
    return steps(trips * UNROLLED, rest, state)
