"""Compiling a function of one lane into a program for a chunk of lanes.

Programs are compiled for a fixed number of instances and of lanes, so a new batch size compiles nothing.
A GPU runs a chunk under `vmap`. A CPU runs it lane by lane, the whole loop compiled as one native call.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

import math
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxslr.runtime import cache
from jaxslr.runtime.cache import cache_key
from jaxslr.runtime.engine import Task
from jaxslr.runtime.layout import CACHE, Layout, fitting
from jaxslr.runtime.unstable import compiled_as_one_call, deserialized, serialized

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


class Signature(NamedTuple):
    """All that a compiled program depends on."""

    task: Task
    layout: Layout
    data: Packing
    lane: Packing


class Program(NamedTuple):
    """`function(instances' data, lanes in use, lanes)` gives a row for each lane."""

    function: Callable[..., Array]
    shapes: tuple[tuple[int, ...], ...]  # of those arguments
    result: Packing

    @property
    def lanes(self) -> int:
        return self.shapes[-1][0]

    def arguments(self, device: Any = None) -> list[jax.ShapeDtypeStruct]:
        sharding = device and jax.device_put(np.int32(0), device).sharding
        return [jax.ShapeDtypeStruct(shape, float if shape else int, sharding=sharding) for shape in self.shapes]


def traced(signature: Signature) -> Program:
    """The program, not yet compiled."""
    task, layout, data, lane = signature
    results = []

    @jax.jit
    def one(instances: Float[Array, "capacity data"], row: Float[Array, " lane"]) -> Float[Array, " result"]:
        owner, *rest = lane.unpack(row)
        result = task.function(*task.settings, data.unpack(_row(instances, owner)), *rest)
        results.append(Packing.of(result, leading_axes=0))
        return pack_item(result)

    def together(instances: Array, count: Int[Array, ""], rows: Array) -> Array:
        return jax.vmap(one, (None, 0))(instances, rows)  # the count is not even sent: see `JaxEngine`

    def in_turn(instances: Array, count: Int[Array, ""], rows: Array) -> Array:
        def store(k: Int[Array, ""], table: Array) -> Array:
            return lax.dynamic_update_index_in_dim(table, one(instances, _row(rows, k)), k, 0)

        return lax.fori_loop(jnp.int64(0), count, store, jnp.zeros((len(rows), results[0].width)))

    one.eval_shape(
        jax.ShapeDtypeStruct((layout.capacity, data.width), float), jax.ShapeDtypeStruct((lane.width,), float)
    )
    # On a CPU, a call with one lane in use still pays for the results of all.
    lanes = layout.lanes if layout.vectorised else fitting(CACHE // 4, results[0].width, layout.lanes)
    shapes = (layout.capacity, data.width), (), (lanes, lane.width)
    return Program(together if layout.vectorised else in_turn, shapes, results[0])


_programs: dict[tuple[Signature, Any], Program] = {}
_compiling: dict[tuple[Signature, Any], threading.Lock] = {}


def compiled(signature: Signature, device: Any) -> Program:
    """The program for this device, loaded or built once however many threads ask."""
    key = signature, device
    with _compiling.setdefault(key, threading.Lock()):
        if key not in _programs:
            with precise():
                name = cache_key(signature, device) if cache.is_enabled() else None
                if not (program := name and _loaded(name, device)):
                    program = _built(signature, device)
                    if name and (executable := serialized(program.function)):
                        cache.store(name, pickle.dumps(program._replace(function=executable)))
                _programs[key] = program
        return _programs[key]


def is_ready(signature: Signature, device: Any) -> bool:
    """Return whether `compiled` would give this program without a wait."""
    return (signature, device) in _programs


def _built(signature: Signature, device: Any) -> Program:
    program = traced(signature)
    if device.platform == "cpu" and not signature.layout.vectorised:
        return program._replace(function=compiled_as_one_call(program.function, program.arguments(device)))
    return program._replace(function=jax.jit(program.function).lower(*program.arguments(device)).compile())


def _loaded(name: str, device: Any) -> Program | None:
    """The program from disk, if it runs. One that came out of JAX's own cache is saved without its code."""
    if not (content := cache.load(name)):
        return None
    try:
        program = pickle.loads(content)
        function = deserialized(program.function, device)
        function(*(np.zeros(each.shape, each.dtype) for each in program.arguments())).block_until_ready()
    except Exception:  # whatever it lacks, building it again mends
        return None
    return program._replace(function=function)


def compile_ahead(signature: Signature, device: Any) -> None:
    """Start compiling, beside whatever else is compiled meanwhile."""
    if (signature, device) not in _compiling:
        threading.Thread(target=compiled, args=(signature, device), name="jaxslr-compiler").start()


_thread = threading.local()


@contextmanager
def precise() -> Iterator[None]:
    """Eager float64 with NumPy's broadcasting on this thread, whatever the caller has set or is tracing."""
    if getattr(_thread, "precise", False):
        yield
        return
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        _thread.precise = True
        try:
            yield
        finally:
            _thread.precise = False


def _row(matrix: Float[Array, "rows width"], index: Int[Array, ""]) -> Float[Array, " width"]:
    return lax.dynamic_index_in_dim(matrix, index, 0, False, allow_negative_indices=False)
