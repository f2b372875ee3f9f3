"""`xp`, the array functions of the kernels: JAX's, or NumPy's on a thread that runs them without compiling."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np


class _Namespace(threading.local):
    on_numpy = False
    steps_left = 0.0

    def __getattr__(self, name: str) -> Any:
        return import_module("jax.lax") if name == "lax" else getattr(import_module("jax.numpy"), name)


xp: Any = _Namespace()


class OutOfSteps(Exception):
    """The kernels have had as many steps on NumPy as they were given."""


@contextmanager
def on_numpy(steps: float) -> Iterator[None]:
    """Kernels on this thread use NumPy. Their loops raise OutOfSteps after so many steps in all."""
    vars(xp).update(vars(np), where=_where, clip=_clip, pad=_pad, arange=_arange, on_numpy=True, steps_left=steps)
    try:
        yield
    finally:
        vars(xp).clear()


# NumPy's own versions of these spend most of their time on generality.

_PROMOTIONS = {pair: np.result_type(*pair).type for pair in product([int, float, np.int64, np.float64], repeat=2)}


def _where(condition: Any, yes: Any, no: Any) -> Any:
    if condition.ndim:
        return np.where(condition, yes, no)
    if promoted := _PROMOTIONS.get((type(yes), type(no))):
        return promoted(yes if condition else no)
    return np.where(condition, yes, no)[()]


@lru_cache(256)
def _arange(*ends: int) -> np.ndarray:
    (numbers := np.arange(*ends)).flags.writeable = False
    return numbers


def _clip(array: Any, lo: Any, hi: Any) -> Any:
    return np.minimum(np.maximum(array, lo), hi)


def _pad(array: np.ndarray, widths: Any, constant_values: float = 0) -> np.ndarray:
    widths = widths if array.ndim > 1 else [widths]
    padded = np.full([size + sum(ends) for size, ends in zip(array.shape, widths)], constant_values, array.dtype)
    padded[tuple(slice(before, before + size) for size, (before, _) in zip(array.shape, widths))] = array
    return padded
