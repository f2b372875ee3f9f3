"""A tree of arrays as one matrix with a row for each item, since every array sent to a device has a fixed cost."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

ALIGNMENT = 64  # bytes; XLA's CPU client reads an array that is so aligned in place, and copies any other


class Packing(NamedTuple):
    """The structure of one item. Integers and truth values travel as floats, which hold them exactly."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(tree: PyTree, leading_axes: int = 1) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(a.shape[leading_axes:] for a in leaves), tuple(a.dtype for a in leaves))

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: PyTree, rows: int) -> Float[np.ndarray, "rows width"]:
        """The matrix of these items, on the host. Rows beyond them are left unset, and so cost nothing."""
        memory = np.empty(rows * self.width + ALIGNMENT // 8)
        leaves = jax.tree.leaves(tree)
        matrix = memory[-memory.ctypes.data % ALIGNMENT // 8 :][: rows * self.width].reshape(rows, self.width)
        count = len(leaves[0])
        np.concatenate([a.reshape(count, math.prod(a.shape[1:])) for a in leaves], axis=1, out=matrix[:count])
        return matrix

    def unpack(self, packed: Float[Any, "*rows width"]) -> PyTree:
        """The tree of one item or of many, on the host or on a device."""
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes):
            stop = start + math.prod(shape)
            leaves.append(packed[..., start:stop].reshape(packed.shape[:-1] + shape).astype(dtype, copy=False))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def pack_item(tree: PyTree) -> Float[Array, " width"]:
    """One item as a row, on a device."""
    return jnp.concatenate([jnp.ravel(a).astype(jnp.float64) for a in jax.tree.leaves(tree)])
