"""Trees of arrays that share a leading axis: tuples, named or not, and dicts, in which None stays None."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxslr.batches import items

PyTree = Any


def mapped(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Return the tree of `function(array, *its counterparts)`, as `jax.tree.map` would give it."""
    if isinstance(tree, tuple):
        parts = [mapped(function, *each) for each in zip(tree, *others, strict=True)]
        rebuild = getattr(tree, "_make", tuple)  # a named tuple keeps its type
        return rebuild(parts)
    if isinstance(tree, dict):
        return {key: mapped(function, tree[key], *(other[key] for other in others)) for key in tree}
    return None if tree is None else function(tree, *others)


def leaves(tree: PyTree) -> list[Any]:
    """Return the tree's arrays, in order."""
    found: list[Any] = []
    mapped(found.append, tree)
    return found


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every array."""
    index = _as_places(index)
    return mapped(lambda a: items(a, index), tree)


def _as_places(index: Any) -> Any:
    """Return a mask of the leading axis as the places that it chooses, and any other index as it is."""
    is_mask = isinstance(index, np.ndarray) and index.dtype == bool and index.ndim == 1
    return index.nonzero()[0] if is_mask else index


def kept(tree: PyTree, chosen: Any) -> PyTree:
    """Take by a mask, or by distinct places in order, without copying the arrays that lose nothing."""
    if chosen.dtype == bool and chosen.all():
        return tree
    index = _as_places(chosen)
    return mapped(lambda a: a if len(a) == len(index) else items(a, index), tree)


def put(tree: PyTree, index: Any, part: PyTree) -> None:
    """Write `part` where `take` would read it."""
    index = _as_slice(_as_places(index))
    mapped(lambda a, b: a.__setitem__(index, b), tree, part)


def _as_slice(index: Any) -> Any:
    """Return consecutive places as a slice, which NumPy writes to many times faster, and any other index as it is."""
    is_list = isinstance(index, np.ndarray) and index.ndim == 1 and index.size
    if is_list and index[0] >= 0 and (index[1:] - index[:-1] == 1).all():
        return slice(index[0], index[-1] + 1)
    return index


def with_part(tree: PyTree, index: Any, part: PyTree) -> PyTree:
    """Return a copy of the tree in which `take` would read `part`."""
    tree = mapped(lambda a: a.copy(), tree)
    put(tree, index, part)
    return tree


def joined(trees: Sequence[PyTree]) -> PyTree:
    """Return the trees as one, in order along the leading axis. A single tree is not copied."""
    return trees[0] if len(trees) == 1 else mapped(lambda *arrays: np.concatenate(arrays), *trees)
