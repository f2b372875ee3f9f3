"""Running the kernels as compiled programs on one device.

Programs are compiled for a fixed number of instances and of lanes, so a new batch size compiles nothing.
A GPU runs a chunk under `vmap`. A CPU runs it lane by lane, the whole loop compiled as one native call.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

import math
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxslr.runtime import cache
from jaxslr.runtime.engine import CACHE, Layout, Task, fitting
from jaxslr.runtime.unstable import compiled_as_one_call, deserialized, forget_library_traces, serialized

ALIGNMENT = 64  # bytes; XLA's CPU client reads an array that is so aligned in place, and copies any other
MOST_PROGRAMS = 64  # in memory, for each device; a shape of problem needs three or four


# Compiling


class Packing(NamedTuple):
    """A packing lays a tree of arrays out as one row for each item, since every array sent has a fixed cost.

    Integers and truth values travel as floats, which hold them exactly.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(tree: PyTree, leading_axes: int = 1) -> "Packing":
        """Return the packing of one item of this tree."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading_axes:] for leaf in leaves)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        return Packing(structure, shapes, dtypes)

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: PyTree, rows: int) -> Float[np.ndarray, "rows width"]:
        """Return the matrix of these items, on the host. Rows beyond them are left unset, and so cost nothing."""
        matrix = _aligned(rows, self.width)
        leaves = jax.tree.leaves(tree)
        count = len(leaves[0])
        flat_leaves = [leaf.reshape(count, math.prod(leaf.shape[1:])) for leaf in leaves]
        np.concatenate(flat_leaves, axis=1, out=matrix[:count])
        return matrix

    def unpack(self, packed: Float[Any, "*rows width"]) -> PyTree:
        """Return the tree of one item or of many, on the host or on a device."""
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes):
            stop = start + math.prod(shape)
            leaf = packed[..., start:stop].reshape(packed.shape[:-1] + shape)
            leaves.append(leaf.astype(dtype, copy=False))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _aligned(rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    """Return a matrix that is not yet set, and that XLA can read in place."""
    entries = rows * width
    memory = np.empty(entries + ALIGNMENT // 8)
    first_aligned = (-memory.ctypes.data % ALIGNMENT) // 8
    return memory[first_aligned : first_aligned + entries].reshape(rows, width)


def pack_item(tree: PyTree) -> Float[Array, " width"]:
    """Lay one item out as a row, on a device."""
    return jnp.concatenate([jnp.ravel(a).astype(jnp.float64) for a in jax.tree.leaves(tree)])


class Signature(NamedTuple):
    """A signature holds all that a compiled program depends on."""

    task: Task
    layout: Layout
    data: Packing
    lane: Packing


class Program(NamedTuple):
    """A program's `function(instances' data, lanes in use, lanes)` gives a row of results for each lane."""

    function: Callable[..., Array]
    shapes: tuple[tuple[int, ...], ...]  # of those arguments
    result: Packing

    @property
    def lanes(self) -> int:
        return self.shapes[-1][0]

    def arguments(self, device: Any = None) -> list[jax.ShapeDtypeStruct]:
        """Describe the function's arguments, as JAX needs them to compile it for this device."""
        sharding = None if device is None else jax.device_put(np.int32(0), device).sharding
        return [jax.ShapeDtypeStruct(shape, float if shape else int, sharding=sharding) for shape in self.shapes]


def traced(signature: Signature) -> Program:
    """Return the program for this signature, not yet compiled."""
    task, layout, data, lane = signature
    result_packings = []  # tracing finds out what the task returns

    @jax.jit
    def one_lane(instances: Float[Array, "capacity data"], row: Float[Array, " lane"]) -> Float[Array, " result"]:
        owner, *lane_data = lane.unpack(row)
        instance = data.unpack(_row(instances, owner))
        answer = task.function(*task.settings, instance, *lane_data)
        result_packings.append(Packing.of(answer, leading_axes=0))
        return pack_item(answer)

    data_shape = (layout.capacity, data.width)
    one_lane.eval_shape(jax.ShapeDtypeStruct(data_shape, float), jax.ShapeDtypeStruct((lane.width,), float))
    result = result_packings[0]

    def together(instances: Array, count: Int[Array, ""], rows: Array) -> Array:
        return jax.vmap(one_lane, (None, 0))(instances, rows)  # the count is not even sent: see `JaxEngine`

    def in_turn(instances: Array, count: Int[Array, ""], rows: Array) -> Array:
        def store(k: Int[Array, ""], table: Array) -> Array:
            return lax.dynamic_update_index_in_dim(table, one_lane(instances, _row(rows, k)), k, 0)

        return lax.fori_loop(jnp.int64(0), count, store, jnp.zeros((len(rows), result.width)))

    # On a CPU, a call with one lane in use still pays for the results of all.
    lanes = layout.lanes if layout.vectorised else fitting(CACHE // 4, result.width, layout.lanes)
    if task.sequel:  # with one, the sequel would not read its lanes' places, and XLA aborts on an unused argument
        lanes = max(lanes, 2)
    shapes = (data_shape, (), (lanes, lane.width))
    return Program(together if layout.vectorised else in_turn, shapes, result)


def of_sequel(signature: Signature, program: Program) -> Signature:
    """Return the signature of the task's sequel, whose instances are the results of one call of this program."""
    assert signature.task.sequel is not None
    layout = signature.layout._replace(capacity=program.lanes, lanes=program.lanes)
    return Signature(signature.task.sequel, layout, program.result, Packing.of((np.arange(1),)))


Key = tuple[Signature, Any]  # with the device

_programs: dict[Key, Program] = {}  # in the order of their last use
_compiling: dict[Key, threading.Lock] = {}  # each is held while its program is loaded or built
_bookkeeping = threading.Lock()  # is held to change either of them

_forked = False
FORKED = (
    "this process was forked after jaxslr had started JAX, whose threads do not survive a fork; start processes with"
    ' multiprocessing.get_context("spawn")'
)


def _note_fork() -> None:
    global _forked, _bookkeeping
    _forked = _forked or bool(_programs or _compiling)
    _bookkeeping = threading.Lock()  # the thread that held it is gone


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    """Return whether this process is a fork of one that had programs. Whatever needs JAX's threads would then hang."""
    return _forked


def compiled(signature: Signature, device: Any) -> Program:
    """Return the program for this device. It is loaded or built once, however many threads ask."""
    key = (signature, device)
    program = _recalled(key)
    if program:
        return program
    if is_forked():
        raise RuntimeError(FORKED)
    with _bookkeeping:
        turn = _compiling.setdefault(key, threading.Lock())
    try:
        with turn, precise():
            program = _recalled(key) or _loaded_or_built(signature, device)
            _remember(key, program)
    finally:
        with _bookkeeping:
            _compiling.pop(key, None)
    return program


def _recalled(key: Key) -> Program | None:
    """Return the program if it is in memory, and note that it is the last one used."""
    with _bookkeeping:
        program = _programs.pop(key, None)
        if program:
            _programs[key] = program
    return program


def _remember(key: Key, program: Program) -> None:
    """Keep the program, and drop those that its device used longest ago if it has too many."""
    _, device = key
    with _bookkeeping:
        _programs[key] = program
        of_device = [(signature, owner) for signature, owner in _programs if owner == device]
        surplus = of_device[:-MOST_PROGRAMS]
        for oldest in surplus:
            del _programs[oldest]  # a call that is running it still holds it
    if surplus:
        forget_library_traces()


def is_ready(signature: Signature, device: Any) -> bool:
    """Return whether `compiled` would give this program without a wait."""
    with _bookkeeping:
        return (signature, device) in _programs


def _loaded_or_built(signature: Signature, device: Any) -> Program:
    """Load the program from the cache, or else build it and store it there."""
    name = cache.cache_key(signature, device) if cache.is_enabled() else None
    if name is None:
        return _built(signature, device)
    program = _loaded(name, device)
    if program is None:
        program = _built(signature, device)
        executable = serialized(program.function)
        if executable is not None:
            cache.store(name, pickle.dumps(program._replace(function=executable)))
    return program


def _built(signature: Signature, device: Any) -> Program:
    """Trace and compile the program."""
    program = traced(signature)
    if signature.task.sequel:
        compile_ahead(of_sequel(signature, program), device)
    arguments = program.arguments(device)
    if device.platform == "cpu" and not signature.layout.vectorised:
        function = compiled_as_one_call(program.function, arguments, signature.layout.short_loops)
    else:
        function = jax.jit(program.function).lower(*arguments).compile()
    return program._replace(function=function)


def _loaded(name: str, device: Any) -> Program | None:
    """Return the program from disk, or None if there is none that runs."""
    content = cache.load(name)
    if not content:
        return None
    try:
        program = pickle.loads(content)
        function = deserialized(program.function, device)
        # A program that came out of JAX's own cache is saved without its code, which only a call shows.
        zeros = [np.zeros(argument.shape, argument.dtype) for argument in program.arguments()]
        function(*zeros).block_until_ready()
    except Exception:  # whatever it lacks, building it again mends
        return None
    return program._replace(function=function)


def compile_ahead(signature: Signature, device: Any) -> None:
    """Start compiling, beside whatever else is compiled meanwhile."""
    if not (is_ready(signature, device) or (signature, device) in _compiling or is_forked()):
        threading.Thread(target=compiled, args=(signature, device), name="jaxslr-compiler").start()


_thread = threading.local()


@contextmanager
def precise() -> Iterator[None]:
    """Make JAX eager and float64 on this thread, with NumPy's broadcasting, whatever the caller has set."""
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


# Running


class Threads(Protocol):
    """These threads may share the chunks of one call."""

    def available(self) -> int: ...
    def for_each(self, function: Callable[[Any], None], chunks: Sequence[Any]) -> None: ...


@dataclass
class JaxEngine:
    """This engine sends the instances' data to its device once, and their lanes in chunks."""

    device: Any
    layout: Layout
    threads: Threads
    grain: int  # the fewest lanes that are worth handing to another thread
    compile_seconds: float = field(default=0.0, init=False)
    _kept: list[tuple[PyTree, Packing, np.ndarray]] = field(default_factory=list, init=False)

    @property
    def runs_long_lanes(self) -> bool:
        return not self.layout.vectorised

    def bind(self, task: Task, data: PyTree) -> Callable[..., Any]:
        if is_forked() and self.device in jax.local_devices():  # only our own CPU client runs without JAX's threads
            raise RuntimeError(FORKED)
        data_packing, resident = self._packed(data)
        if task.is_kept:
            self._kept.append((data, data_packing, resident))
        if self.device.platform != "cpu":
            with precise():
                resident = jax.device_put(resident, self.device)

        def run(*lanes: PyTree) -> PyTree:
            lane_packing = Packing.of(lanes)
            count = len(lanes[0])
            program = self._with_sequel(Signature(task, self.layout, data_packing, lane_packing))
            per_thread = math.ceil(count / self.threads.available())
            size = min(program.lanes, max(self.grain, per_thread))
            leaves = jax.tree.leaves(lanes)
            results = _aligned(self.layout.capacity if task.is_kept else count, program.result.width)

            def run_chunk(first: int) -> None:
                used = min(size, count - first)
                chunk = [leaf[first : first + used] for leaf in leaves]
                packed = lane_packing.pack(chunk, program.lanes)
                if self.layout.vectorised:  # idle lanes repeat the others, so they never outlast or outvote them
                    packed[used:] = packed[np.arange(used, program.lanes) % used]
                with precise():
                    rows = np.asarray(program.function(resident, np.int64(used), packed))
                results[first : first + used] = rows[:used]

            self.threads.for_each(run_chunk, range(0, count, size))
            answer = program.result.unpack(results[:count])
            if task.is_kept:
                self._kept.append((answer, program.result, results))
            return answer

        return run

    def anticipate(self, task: Task, data: PyTree, *lanes: PyTree) -> None:
        signature = Signature(task, self.layout, Packing.of(data), Packing.of(lanes))
        compile_ahead(signature, self.device)

    def _packed(self, data: PyTree) -> tuple[Packing, Float[np.ndarray, "capacity width"]]:
        """Return the data's packing and its matrix, which may be at hand."""
        for tree, packing, matrix in self._kept:
            if tree is data:
                return packing, matrix
        packing = Packing.of(data)
        return packing, packing.pack(data, self.layout.capacity)

    def _with_sequel(self, signature: Signature) -> Program:
        """Return the compiled program, followed by that of its sequel if it has one."""
        program = self._program(signature)
        if not signature.task.sequel:
            return program
        sequel = self._with_sequel(of_sequel(signature, program))
        each_its_own = np.arange(float(sequel.lanes))[:, None]

        def both(instances: Array, count: Int[Array, ""], rows: Array) -> Array:
            return sequel.function(program.function(instances, count, rows), count, each_its_own)

        return Program(both, program.shapes, sequel.result)

    def _program(self, signature: Signature) -> Program:
        """Return the compiled program, and count the time spent waiting for it."""
        ready = is_ready(signature, self.device)
        start = time.monotonic()
        program = compiled(signature, self.device)
        if not ready:
            self.compile_seconds += time.monotonic() - start
        return program
