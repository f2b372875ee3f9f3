"""Operations on fields that a batch may share. A shared field has stride 0, and none of these copies it."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

SHORT = 24
THREADED = 2**18  # BLAS starts threads of its own for a product with more terms, and they then fight with ours

Fields = TypeVar("Fields", bound=tuple[Any, ...])


def distinct(field: Shaped[np.ndarray, "batch ..."]) -> Shaped[np.ndarray, "#batch ..."]:
    """The field, with a batch of one if it is shared."""
    return field if field.strides[0] and field.size else field[:1]


def stretched(field: Shaped[np.ndarray, "#batch ..."], batch: int) -> Shaped[np.ndarray, "batch ..."]:
    """The inverse of `distinct`."""
    return field if len(field) == batch else np.broadcast_to(field, (batch, *field.shape[1:]))


def take(fields: Fields, index: Int[np.ndarray, " chosen"]) -> Fields:
    """These instances of a named tuple of fields, each of which may be shared or have a batch of one."""
    parts = (stretched(field, len(index)) if len(field) == 1 else field[index] for field in map(distinct, fields))
    return type(fields)(*parts)


def magnitude(field: Float[np.ndarray, "batch ..."]) -> Float[np.ndarray, "#batch ..."]:
    """The absolute values."""
    return np.abs(distinct(field))


def largest(sizes: Float[np.ndarray, "*leading items"]) -> Float[np.ndarray, "*leading"]:
    """The maximum of 0 and each row. NumPy pays for every row that it reduces, so many short ones are turned."""
    if sizes.shape[-1] > SHORT or sizes.size < SHORT**2:
        return sizes.max(-1, initial=0)
    return np.ascontiguousarray(np.moveaxis(sizes, -1, 0)).max(0, initial=0)


def apply(
    matrices: Float[np.ndarray, "#batch rows variables"], x: Float[np.ndarray, "batch variables"]
) -> Float[np.ndarray, "batch rows"]:
    """Each matrix times its point."""
    step = THREADED // max(matrices[:1].size, 1)
    if len(distinct(matrices)) != 1 or step < 2:
        return np.einsum("...rv,...v->...r", distinct(matrices), x)
    return np.concatenate([x[first : first + step] @ matrices[0].T for first in range(0, max(len(x), 1), step)])
