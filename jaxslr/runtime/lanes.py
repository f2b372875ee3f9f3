"""NumPy's counterpart of `vmap`: an array that looks like one lane's, and holds those of many.

The lanes run along a hidden last axis, so NumPy's inner loops are long however small a lane's own arrays are. A plain
array is the same in all lanes. Only what the kernels use is defined, and anything else raises TypeError.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partialmethod
from types import ModuleType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Lanes(NDArrayOperatorsMixin):
    """The values of one array in all lanes. Like JAX's arrays, it never changes."""

    __slots__ = ("array",)

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[:-1]

    @property
    def ndim(self) -> int:
        return self.array.ndim - 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def mT(self) -> Lanes:
        return Lanes(self.array.swapaxes(-2, -3))

    T = mT

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Lanes]:
        return map(Lanes, self.array[: len(self)])

    def __bool__(self) -> bool:
        raise TypeError("a condition that differs between lanes needs `when`, `either` or `xp.where`")

    def __getitem__(self, index: Any) -> Lanes:
        """Index all lanes alike. `picked` takes an index that differs between them."""
        index = index if isinstance(index, tuple) else (index,)
        return Lanes(self.array[*index, :])

    def reshape(self, *shape: int) -> Lanes:
        return Lanes(self.array.reshape(*shape, self.array.shape[-1]))

    def astype(self, dtype: Any) -> Lanes:
        return Lanes(self.array.astype(dtype))

    def view(self, dtype: Any) -> Lanes:
        return Lanes(self.array.view(dtype))

    def _reduced(self, ufunc: np.ufunc, axis: int | None = None, **options: Any) -> Lanes:
        axes = tuple(range(self.ndim)) if axis is None else _axis(axis)
        return Lanes(ufunc.reduce(self.array, axes, **options))

    sum = partialmethod(_reduced, np.add)
    prod = partialmethod(_reduced, np.multiply)
    max = partialmethod(_reduced, np.maximum)
    min = partialmethod(_reduced, np.minimum)
    any = partialmethod(_reduced, np.logical_or)
    all = partialmethod(_reduced, np.logical_and)

    def mean(self, axis: int | None = None) -> Lanes:
        return self.sum(axis) / (self.size if axis is None else self.shape[axis])

    def argmax(self, axis: int = -1) -> Lanes:
        return Lanes(self.array.argmax(_axis(axis)))

    def __array_namespace__(self) -> ModuleType:
        return np

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Lanes:
        if ufunc is np.matmul:
            return _matmul(*operands)
        return Lanes(ufunc(*map(_with_lanes, operands)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented


def _with_lanes(value: Any) -> Any:
    """Return the array of all lanes. Where they agree, its last axis has length 1, and a number stays a number."""
    if type(value) is Lanes:
        return value.array
    return value[..., None] if type(value) is np.ndarray else value


def _axis(axis: int) -> int:
    return axis - 1 if axis < 0 else axis


def side_by_side(batch: np.ndarray) -> Lanes:
    """Return the lanes that hold one item of the batch each."""
    return Lanes(np.ascontiguousarray(np.moveaxis(batch, 0, -1)))


def as_batch(value: Any, count: int) -> np.ndarray:
    """Return the items of so many lanes, along the first axis. This undoes `side_by_side`."""
    return np.moveaxis(_spread(value, count), -1, 0).copy()


def _spread(value: Any, count: int) -> np.ndarray:
    """Return the array of all lanes, with an item for each."""
    if type(value) is Lanes:
        return value.array
    return np.asarray(value)[..., None].repeat(count, axis=-1)


# Indices that differ between lanes. As in JAX, one that is too large stands for the last.


def picked(array: Any, index: Lanes, axis: int) -> Any:
    """Return `array[index]` along this axis. An index that is a vector needs an array that is one."""
    count = index.array.shape[-1]
    items = _spread(array, count).swapaxes(0, axis)
    place = np.minimum(index.array, len(items) - 1)
    chosen = items[place, ..., np.arange(count)]
    return Lanes(chosen) if items.ndim == 2 else side_by_side(chosen)


def placed(array: Any, index: Any, item: Any) -> Any:
    """Return the array with the item at the index."""
    count = _count([array, index, item])
    items = _spread(array, count).copy()
    place = np.minimum(_with_lanes(index), len(items) - 1)
    items[place, ..., np.arange(count)] = np.moveaxis(_spread(item, count), -1, 0)
    return Lanes(items)


def _count(values: Sequence[Any]) -> int:
    return next(value.array.shape[-1] for value in values if type(value) is Lanes)


# NumPy's functions


def _elementwise(function: Callable[..., np.ndarray]) -> Callable[..., Lanes]:
    return lambda *operands, **options: Lanes(function(*map(_with_lanes, operands), **options))


def _joining(function: Callable[..., np.ndarray]) -> Callable[..., Lanes]:
    def joined(parts: Sequence[Any], axis: int = 0) -> Lanes:
        parts = list(parts)
        count = _count(parts)
        return Lanes(function([_spread(part, count) for part in parts], _axis(axis)))

    return joined


def _einsum(formula: str, *operands: Any) -> Lanes:
    inputs, output = formula.split("->")
    return Lanes(np.einsum(f"{inputs.replace(',', 'L,')}L->{output}L", *map(_with_lanes, operands)))


def _matmul(left: Any, right: Any) -> Lanes:
    rows = "i" * (left.ndim - 1)
    columns = "k" * (right.ndim - 1)
    return _einsum(f"{rows}j,j{columns}->{rows}{columns}", left, right)


def _broadcast_to(value: Lanes, shape: Sequence[int]) -> Lanes:
    return Lanes(np.broadcast_to(value.array, (*shape, value.array.shape[-1])))


def _broadcast_arrays(*values: Any) -> list[Any]:
    shape = np.broadcast_shapes(*map(np.shape, values))
    return [np.broadcast_to(value, shape) for value in values]


def _append(vector: Any, more: Any) -> Any:
    return np.concatenate([vector, more if np.shape(more) else np.broadcast_to(more, (1,))])


def _column_stack(parts: Sequence[Any]) -> Any:
    return np.concatenate([part[:, None] if part.ndim == 1 else part for part in parts], axis=1)


def _diag(vector: Any) -> Any:
    return np.where(np.eye(len(vector), dtype=bool), vector, 0)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _elementwise(np.where),
    np.nan_to_num: _elementwise(np.nan_to_num),
    np.zeros_like: lambda value: np.zeros(value.shape, value.dtype),
    np.shape: lambda value: value.shape,
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.append: _append,
    np.column_stack: _column_stack,
    np.einsum: _einsum,
    np.broadcast_to: _broadcast_to,
    np.broadcast_arrays: _broadcast_arrays,
    np.diag: _diag,
}
