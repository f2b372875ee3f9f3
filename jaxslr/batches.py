"""Operations on fields that a batch may share. A shared field has stride 0, and none of these copies it.

Most of them also take JAX's arrays with a batch of one, so that a compiled lane can run what is written for a batch.
"""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr import sparse
from jaxslr.sparse import Sparse

SHORT = 24  # NumPy reduces rows of up to this length faster once they are turned into columns
THREADED = 2**18  # BLAS starts threads of its own for a product with more terms, and they then fight with ours

Fields = TypeVar("Fields", bound=tuple[Any, ...])


def distinct(field: Shaped[np.ndarray, "batch ..."]) -> Shaped[np.ndarray, "#batch ..."]:
    """Return the field, with a batch of one if it is shared."""
    return field if len(field) == 1 or (field.strides[0] and field.size) else field[:1]


def stretched(field: Shaped[np.ndarray, "#batch ..."], batch: int) -> Shaped[np.ndarray, "batch ..."]:
    """Repeat a field that has a batch of one, without copying it. This undoes `distinct`."""
    return field if len(field) == batch else sparse.broadcast(field, (batch, *field.shape[1:]))


def end_to_end(
    first: Shaped[np.ndarray, "#batch ..."], second: Shaped[np.ndarray, "#batch ..."]
) -> Shaped[np.ndarray, "#batch ..."]:
    """Join two fields along the axis after the batch. The result has a batch of one only if both have."""
    if isinstance(first, Sparse):
        return sparse.stacked([first, second])
    count = max(len(first), len(second))
    return first.__array_namespace__().concatenate([stretched(first, count), stretched(second, count)], axis=1)


def items(array: Any, index: Any) -> Any:
    """Return `array[index]`. On short rows, NumPy's `take` is up to ten times as fast as its indexing."""
    if type(array) is type(index) is np.ndarray and index.dtype.kind == "i" and array.flags.c_contiguous:
        return array.take(index, axis=0)
    return array[index]


def take(fields: Fields, index: Int[np.ndarray, " chosen"]) -> Fields:
    """Return these instances of a named tuple of fields, each of which may be shared or have a batch of one."""
    parts = []
    for field in map(distinct, fields):
        parts.append(stretched(field, len(index)) if len(field) == 1 else items(field, index))
    return type(fields)(*parts)


def magnitude(field: Float[np.ndarray, "batch ..."]) -> Float[np.ndarray, "#batch ..."]:
    """Return the absolute values, with a batch of one if the field is shared."""
    return abs(distinct(field))


def may_hold(mask: Bool[Any, "*shape"]) -> bool:
    """Return whether the mask is set anywhere, or may be because it is traced. It lets the host skip idle work."""
    return not isinstance(mask, np.ndarray | np.bool_) or bool(mask.any())


def largest(sizes: Float[np.ndarray, "*leading items"]) -> Float[np.ndarray, "*leading"]:
    """Return the maximum of 0 and each row. NumPy pays for every row, so many short ones are turned first."""
    if sizes.shape[-1] > SHORT or sizes.size < SHORT**2 or not isinstance(sizes, np.ndarray):
        return sizes.max(-1, initial=0)
    return np.ascontiguousarray(np.moveaxis(sizes, -1, 0)).max(0, initial=0)


def apply(
    matrices: Float[np.ndarray, "#batch rows variables"], x: Float[np.ndarray, "batch variables"]
) -> Float[np.ndarray, "batch rows"]:
    """Multiply each matrix by its point."""
    matrices = distinct(matrices)
    if isinstance(matrices, Sparse):
        return sparse.times(matrices, x)
    if not isinstance(matrices, np.ndarray):
        return (matrices * x[:, None]).sum(2)
    step = THREADED // max(matrices[:1].size, 1)
    if len(matrices) != 1 or step < 2:
        return np.einsum("...rv,...v->...r", matrices, x)
    starts = range(0, max(len(x), 1), step)
    return np.concatenate([x[first : first + step] @ matrices[0].T for first in starts])
