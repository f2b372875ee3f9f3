"""What kernels are written in: the array functions `xp`, and primitives for indexing and loops.

They mean JAX, in the form that XLA compiles best, unless the thread is running kernels on NumPy.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from importlib import import_module
from itertools import product
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.lazy_jax import Array
from jaxslr.runtime.lanes import Lanes, picked, placed
from jaxslr.runtime.trees import PyTree, leaves, mapped

T = TypeVar("T")
A = TypeVar("A")
R = TypeVar("R")


class _Namespace(threading.local):
    """This namespace looks names up in `jax.numpy`, unless `using_numpy` has filled it on this thread."""

    on_numpy = False
    steps_left = 0.0
    step_cost = 1.0
    active: Any = np.True_  # the lanes whose results are wanted of the loop or the branch that is running

    def __getattr__(self, name: str) -> Any:
        return import_module("jax.lax") if name == "lax" else getattr(import_module("jax.numpy"), name)


xp: Any = _Namespace()


class OutOfSteps(Exception):
    """The kernels have had as many steps on NumPy as they were given."""


@contextmanager
def using_numpy(steps: float, step_cost: float = 1) -> Iterator[None]:
    """Run this thread's kernels on NumPy. Their loops raise OutOfSteps once their steps have cost so many in all."""
    vars(xp).update(vars(np), where=_where, clip=_clip, pad=_pad, full=_full, arange=_arange)
    vars(xp).update(on_numpy=True, steps_left=steps, step_cost=step_cost)
    try:
        yield
    finally:
        vars(xp).clear()


# NumPy's own versions of these spend most of their time on generality, or do not take `Lanes`.

_PROMOTIONS = {pair: np.result_type(*pair).type for pair in product([int, float, np.int64, np.float64], repeat=2)}


def _where(condition: Any, yes: Any, no: Any) -> Any:
    if condition.ndim or isinstance(condition, Lanes):
        return np.where(condition, yes, no)
    promoted = _PROMOTIONS.get((type(yes), type(no)))
    if promoted:
        return promoted(yes if condition else no)
    return np.where(condition, yes, no)[()]


@lru_cache(256)
def _arange(*ends: int) -> np.ndarray:
    numbers = np.arange(*ends)
    numbers.flags.writeable = False
    return numbers


def _clip(array: Any, lo: Any, hi: Any) -> Any:
    return np.minimum(np.maximum(array, lo), hi)


def _full(size: int, value: Any) -> Any:
    return np.full(size, value) if _is_known(value) else np.broadcast_to(value, (size,))


def _pad(array: Any, widths: Any, constant_values: float = 0) -> Any:
    widths = widths if array.ndim > 1 else [widths]
    if isinstance(array, Lanes):
        return Lanes(_pad(array.array, [*widths, (0, 0)], constant_values))
    shape = [before + size + after for size, (before, after) in zip(array.shape, widths)]
    inside = [slice(before, before + size) for size, (before, _) in zip(array.shape, widths)]
    padded = np.full(shape, constant_values, array.dtype)
    padded[tuple(inside)] = array
    return padded


def argmax(scores: Float[Array, " slots"]) -> Int[Array, ""]:
    """Return the place of the largest of some scores >= 0, to 13 digits or so. A tie goes to the last.

    On `distinct_keys` this is one vectorised maximum.
    """
    keys = distinct_keys(scores)
    return keys.argmax() if xp.on_numpy else keys.max() & _low_bits(len(scores))


def distinct_keys(scores: Float[Array, " slots"]) -> Int[Array, " slots"]:
    """Return integers in the order of some scores >= 0. They are the scores' bits, with the index in the lowest."""
    return (scores.view("int64") & ~_low_bits(len(scores))) | xp.arange(len(scores))


def any_nearly_zero(tree: PyTree, limit: float) -> Bool[Array, ""]:
    """Return whether any number lies below the limit in size, and is not zero.

    It reads the bits, because XLA takes a subnormal number for zero.
    """
    numbers = xp.concatenate([leaf.ravel() for leaf in leaves(tree)])
    bits = numbers.view("int64") & np.iinfo(np.int64).max
    return ((bits > 0) & (bits < np.float64(limit).view("int64"))).any()


def _low_bits(slots: int) -> int:
    return (1 << (slots - 1).bit_length()) - 1


def at(array: Shaped[Array, "..."], index: Int[Array, ""] | int, axis: int = 0) -> Shaped[Array, "..."]:
    """Return `array[index]` along the first or the second axis. A negative index gives any item."""
    if isinstance(index, Lanes):
        return picked(array, index, axis)
    if xp.on_numpy:
        return array[:, index] if axis else array[index]
    return xp.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def replaced(array: Shaped[Array, "..."], index: Int[Array, ""] | int, item: Any) -> Shaped[Array, "..."]:
    """Return the array with `item` at `index`."""
    if Lanes in (type(array), type(index), type(item)):
        return placed(array, index, item)
    if xp.on_numpy:
        array = array.copy()
        array[index] = item
        return array
    return xp.lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)


def with_item(vector: Shaped[Array, " size"], index: Int[Array, ""], item: Array | float) -> Shaped[Array, " size"]:
    """Return the vector with `item` at `index`, unless that is negative. Unlike `replaced`, XLA fuses it."""
    if _is_known(index):
        return replaced(vector, index, item) if index >= 0 else vector
    return xp.where(xp.arange(len(vector)) == index, item, vector)


def gather(array: Shaped[Array, " size"], index: Int[Array, " count"]) -> Shaped[Array, " count"]:
    """Return `array[index]`, for indices that are in range."""
    if isinstance(index, Lanes):
        return picked(array, index, 0)
    return array[index] if xp.on_numpy else array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def while_loop(goes_on: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """Take steps while the state goes on, and return the first state that does not."""
    if not xp.on_numpy:
        return xp.lax.while_loop(goes_on, step, state)
    while _in_some_lane(wanted := goes_on(state)):
        xp.steps_left -= xp.step_cost
        if xp.steps_left < 0:
            raise OutOfSteps
        state = _changed(wanted, step, state)
    return state


def _is_known(value: Any) -> bool:
    """Return whether Python can branch on the value: it is neither traced, nor different between lanes."""
    return xp.on_numpy and not isinstance(value, Lanes)


def _in_some_lane(flag: Any) -> bool:
    return (flag & xp.active).array.any() if isinstance(flag, Lanes) else flag


def _changed(wanted: Any, change: Callable[[T], T], state: T) -> T:
    """Return `change(state)` in the lanes that want it, of which there are some, and the state in the others."""
    if not isinstance(wanted, Lanes):
        return change(state)
    outer = xp.active
    xp.active = outer & wanted
    changed = change(state)
    xp.active = outer
    return _selected(wanted, changed, state) if _in_some_lane(~wanted) else changed


def _selected(condition: Any, yes: T, no: T) -> T:
    return mapped(lambda a, b: a if a is b else xp.where(condition, a, b), yes, no)


def repeat(count: Int[Array, ""] | int, body: Callable[[Int[Array, ""], T], T], state: T) -> T:
    """Return the state after `body(k, state)` for each k below the count."""
    if not xp.on_numpy:
        return xp.lax.fori_loop(0, count, body, state)
    for k in xp.arange(count.array.max() if isinstance(count, Lanes) else count):
        state = when(k < count, partial(body, k), state)
    return state


def for_each(chosen: Bool[Array, " slots"], body: Callable[[Int[Array, ""], T], T], state: T) -> T:
    """Return the state after `body(place, state)` at each chosen place in turn."""

    def note(place: Int[Array, ""], found: tuple[Array, Array]) -> tuple[Array, Array]:
        places, count = found
        return replaced(places, count, place), count + at(chosen, place)

    places, count = repeat(len(chosen), note, (xp.zeros(len(chosen), int), xp.int64(0)))
    return repeat(count, lambda k, state: body(at(places, k), state), state)


def when(wanted: Bool[Array, ""], change: Callable[[T], T], state: T) -> T:
    """Return `change(state)` if that is wanted, and else the state."""
    if xp.on_numpy:
        return _changed(wanted, change, state) if _in_some_lane(wanted) else state

    # This is a loop of at most one step, because XLA updates a loop's state in place, but copies a branch's.
    def still_wanted(loop: tuple[Array, T]) -> Bool[Array, ""]:
        wanted, _ = loop
        return wanted

    def change_once(loop: tuple[Array, T]) -> tuple[Array, T]:
        _, state = loop
        return xp.bool_(False), change(state)

    _, state = while_loop(still_wanted, change_once, (wanted, state))
    return state


def twice(function: Callable[[A], R], first: A, between: Callable[[R], tuple[A, T]]) -> tuple[T, R]:
    """Call a function twice, and have it compiled once.

    `between` turns the first result into the second argument and something to keep, which is returned too.
    """
    if xp.on_numpy:
        second, kept = between(function(first))
        return kept, function(second)
    import jax

    def call(k: Int[Array, ""], state: tuple[A, T, R]) -> tuple[A, T, R]:
        argument, kept, _ = state
        result = traced_function(argument)
        argument, kept = when(k == 0, lambda _: traced_between(result), (argument, kept))
        return argument, kept, result

    traced_function = jax.jit(function)
    traced_between = jax.jit(between)
    result = traced_function.eval_shape(first)
    _, kept = traced_between.eval_shape(result)
    blanks = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), (kept, result))
    state: Any = (first, *blanks)
    _, kept, result = repeat(2, call, state)
    return kept, result


def either(condition: Bool[Array, ""], yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Return `yes()` or `no()`. JAX works out both, which for short functions costs less than a branch."""
    if _is_known(condition):
        return yes() if condition else no()
    return _selected(condition, yes(), no())


def looped_or_whole(looped: Callable[..., Array], whole: Callable[..., Array], *arguments: Any) -> Array:
    """Compute an array by `looped` in one compiled lane, and by `whole` on NumPy or under `vmap`.

    The two must agree, and `whole` must take leading axes too.
    """
    if xp.on_numpy:
        return whole(*arguments)
    from jax.custom_batching import custom_vmap

    function = custom_vmap(looped)
    function.def_vmap(lambda _lanes, _batched, *arguments: (whole(*arguments), True))
    return function(*arguments)


def share_of_lanes(flag: Bool[Array, ""]) -> Float[Array, ""]:
    """Return the share of lanes in which the flag is set, among those that run in step with this one."""
    return looped_or_whole(lambda flag: flag, lambda flags: 0 * flags + flags.mean(), flag * 1.0)
