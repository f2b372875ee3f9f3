"""The linear system of an interior-point step, factored on its smaller side."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable

from jaxtyping import Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import at, looped_or_whole, repeat, replaced
from jaxslr.tolerances import DEPENDENT, LEAST_GIVE


def factored(
    rows: Float[Array, "rows columns"], freedom: Float[Array, " columns"], give: Float[Array, " rows"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """From (drift, wanted), the dz and dy with dz = drift + freedom (dy rows), rows dz + give dy = wanted."""
    if len(rows) <= len(freedom):
        solved = _inverse(_gram(rows, freedom) + xp.diag(give))

        def by_rows(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
            dy = solved(wanted - rows @ drift)
            return drift + freedom * (dy @ rows), dy

        return by_rows
    weight = 1 / (give + LEAST_GIVE)
    free = freedom > 0
    columns = xp.where(free, rows, 0).T
    solved = _inverse(_gram(columns, weight) + xp.diag(xp.where(free, 1 / freedom, 0)))

    def by_columns(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
        dz = solved(xp.where(free, drift / freedom, 0) + columns @ (weight * wanted))
        return dz, weight * (wanted - rows @ dz)

    return by_columns


def _gram(vectors: Float[Array, "size length"], weights: Float[Array, " length"]) -> Float[Array, "size size"]:
    """Their weighted products. In one native call, XLA vectorises a product with a vector, but not with a matrix."""

    def looped(vectors: Array, weights: Array) -> Array:
        def with_row(k: Int[Array, ""], gram: Array) -> Array:
            return replaced(gram, k, vectors @ (at(vectors, k) * weights))

        return repeat(len(vectors), with_row, xp.zeros((len(vectors), len(vectors))))

    return looped_or_whole(
        looped, lambda vectors, weights: (vectors * weights[..., None, :]) @ vectors.mT, vectors, weights
    )


def _inverse(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """The product with the inverse, which is F' diag(w) F, by elimination that survives dependent rows."""
    size = len(matrix)
    index = xp.arange(len(matrix))
    diagonal = xp.where(index[:, None] == index, matrix, 0).sum(0)

    # Columns before j already hold F and the rest what remains of the matrix; step j's update is applied in step j + 1.
    def eliminate(j: Int[Array, ""], carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        work, left, right, weights = carry
        work = xp.where(index == j - 1, 0, work) + left[:, None] * right
        row = at(work, j)
        pivot = at(row, j)
        weight = xp.where(at(diagonal, j) > 0, 1 / xp.maximum(pivot, DEPENDENT * at(diagonal, j)), 0)
        left = xp.where(index > j, -weight * row, 0)
        return work, left, xp.where(index == j, 1, row), xp.where(index == j, weight, weights)

    zeros = xp.zeros(size)
    work, _, _, weights = repeat(size, eliminate, (matrix, zeros, zeros, zeros))
    factor = xp.where(index[:, None] > index, work, xp.eye(size))
    return lambda vector: (weights * (factor @ vector)) @ factor
