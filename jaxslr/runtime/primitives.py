"""The kernels' indexing and loops: for JAX in the form that XLA compiles best, and for NumPy in plain Python."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from itertools import product
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.lazy_jax import Array
from jaxslr.runtime.trees import mapped

T = TypeVar("T")


class _Namespace(threading.local):
    on_numpy = False
    steps_left = 0.0

    def __getattr__(self, name: str) -> Any:
        return import_module("jax.lax") if name == "lax" else getattr(import_module("jax.numpy"), name)


xp: Any = _Namespace()


class OutOfSteps(Exception):
    """The kernels have had as many steps on NumPy as they were given."""


@contextmanager
def using_numpy(steps: float) -> Iterator[None]:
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


def argmax(scores: Float[Array, " slots"]) -> Int[Array, ""]:
    """The place of the largest of some scores >= 0, to 13 digits or so; a tie goes to the last.

    Such floats sort like their bit patterns, so with the index in the low bits this is one vectorised maximum.
    """
    low_bits = (1 << (len(scores) - 1).bit_length()) - 1
    keys = (scores.view("int64") & ~low_bits) | xp.arange(len(scores))
    return keys.argmax() if xp.on_numpy else keys.max() & low_bits


def at(array: Shaped[Array, "..."], index: Int[Array, ""] | int, axis: int = 0) -> Shaped[Array, "..."]:
    """`array[index]` along the first or the second axis. A negative index gives any item."""
    if xp.on_numpy:
        return array[:, index] if axis else array[index]
    return xp.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def replaced(array: Shaped[Array, "..."], index: Int[Array, ""] | int, item: Any) -> Shaped[Array, "..."]:
    """The array with `item` at `index`."""
    if xp.on_numpy:
        array = array.copy()
        array[index] = item
        return array
    return xp.lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)


def with_item(vector: Shaped[Array, " size"], index: Int[Array, ""], item: Array | float) -> Shaped[Array, " size"]:
    """The vector with `item` at `index`, or unchanged if that is negative. Unlike `replaced`, XLA fuses it."""
    if xp.on_numpy:
        return replaced(vector, index, item) if index >= 0 else vector
    return xp.where(xp.arange(len(vector)) == index, item, vector)


def gather(array: Shaped[Array, " size"], index: Int[Array, " count"]) -> Shaped[Array, " count"]:
    """`array[index]`, for indices that are in range."""
    return array[index] if xp.on_numpy else array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def while_loop(goes_on: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """The first state that does not go on."""
    if not xp.on_numpy:
        return xp.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        xp.steps_left -= 1
        if xp.steps_left < 0:
            raise OutOfSteps
        state = step(state)
    return state


def repeat(count: Int[Array, ""] | int, body: Callable[[Int[Array, ""], T], T], state: T) -> T:
    """The state after `body(k, state)` for each k below the count."""
    if not xp.on_numpy:
        return xp.lax.fori_loop(0, count, body, state)
    for k in xp.arange(count):
        state = body(k, state)
    return state


def for_each(chosen: Bool[Array, " slots"], body: Callable[[Int[Array, ""], T], T], state: T) -> T:
    """The state after `body(place, state)` at each chosen place in turn."""

    def note(place: Int[Array, ""], found: tuple[Array, Array]) -> tuple[Array, Array]:
        places, count = found
        return replaced(places, count, place), count + at(chosen, place)

    places, count = repeat(len(chosen), note, (xp.zeros(len(chosen), int), xp.int64(0)))
    return repeat(count, lambda k, state: body(at(places, k), state), state)


def when(wanted: Bool[Array, ""], change: Callable[[T], T], state: T) -> T:
    """`change(state)` if wanted, and else the state. XLA updates a loop's state in place, but copies a branch's."""
    if xp.on_numpy:
        return change(state) if wanted else state
    return while_loop(lambda loop: loop[0], lambda loop: (xp.bool_(False), change(loop[1])), (wanted, state))[1]


def either(condition: Bool[Array, ""], yes: Callable[[], T], no: Callable[[], T]) -> T:
    """What one of two functions gives. JAX works out both, which for short ones costs less than a branch."""
    if xp.on_numpy:
        return yes() if condition else no()
    return mapped(lambda a, b: a if a is b else xp.where(condition, a, b), yes(), no())


def looped_or_whole(looped: Callable[..., Array], whole: Callable[..., Array], *arguments: Any) -> Array:
    """Either of two ways to the same array. A loop pays only in one compiled lane; `whole` takes leading axes too."""
    if xp.on_numpy:
        return whole(*arguments)
    from jax.custom_batching import custom_vmap

    (function := custom_vmap(looped)).def_vmap(lambda _lanes, _batched, *arguments: (whole(*arguments), True))
    return function(*arguments)


def share_of_lanes(flag: Bool[Array, ""]) -> Float[Array, ""]:
    """In which share of the lanes that run in step with this one the flag is set."""
    return looped_or_whole(lambda flag: flag, lambda flags: 0 * flags + flags.mean(), flag * 1.0)
