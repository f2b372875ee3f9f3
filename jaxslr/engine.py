"""Runs a function of one lane over chunks of lanes on one device.

Programs are compiled for a fixed number of instances and of lanes, so a new batch size compiles nothing.
A GPU runs a chunk under `vmap`. A CPU runs it lane by lane, the whole loop compiled as one native call.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, PyTree

# XLA's CPU runtime pays for each operation unless a loop becomes one call, which these library fusions prevent.
CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}


class Layout(NamedTuple):
    """How work is cut up for a device."""

    capacity: int  # instances on the device at a time
    lanes: int  # lanes in one call
    vectorised: bool


class Task(NamedTuple):
    """`function(*settings, instance_data, *lane_data)`; hashable, so that it names a compiled program."""

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()


class Team(Protocol):
    """Threads that may share the chunks of one call."""

    def hands(self) -> int: ...
    def map(self, function: Callable[[Any], Any], chunks: Sequence[Any]) -> Iterable[Any]: ...


@dataclass(frozen=True)
class Engine:
    device: Any
    layout: Layout
    team: Team
    grain: int  # the fewest lanes that are worth handing to another thread

    def bind(self, task: Task, data: PyTree) -> Callable[..., Any]:
        """Send the instances' data to the device once. The result maps `(owner, *lane_data)` to NumPy arrays."""
        with precise():
            resident = jax.device_put(jax.tree.map(partial(_padded, self.layout.capacity), data), self.device)

        def run_chunk(lanes: PyTree) -> PyTree:
            count = len(lanes[0])
            with precise():
                arguments = (resident, np.int64(count), jax.tree.map(partial(_padded, self.layout.lanes), lanes))
                output = compiled(task, self.layout, self.device, arguments)(*arguments)
                return jax.tree.map(lambda a: np.asarray(a)[:count], output)

        def run(*lanes: PyTree) -> PyTree:
            size = min(self.layout.lanes, max(self.grain, -(-len(lanes[0]) // self.team.hands())))
            chunks = [take(lanes, slice(first, first + size)) for first in range(0, max(len(lanes[0]), 1), size)]
            return jax.tree.map(lambda *parts: np.concatenate(parts), *self.team.map(run_chunk, chunks))

        return run


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda a: a[index], tree)


def put(tree: PyTree, index: Any, part: PyTree) -> None:
    """Write `part` where `take` would read it."""
    jax.tree.map(lambda a, b: a.__setitem__(index, b), tree, part)


@contextmanager
def precise() -> Iterator[None]:
    """float64 and NumPy's broadcasting on this thread, whatever the caller has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def chunk_program(task: Task, vectorised: bool) -> Callable[..., PyTree]:
    """The function of `(data, count, (owner, *lane_data))` that a device runs."""

    def lane(data: PyTree, owner: Int[Array, ""], *rest: PyTree) -> PyTree:
        return task.function(*task.settings, _item(data, owner), *rest)

    def together(data: PyTree, count: Int[Array, ""], lanes: PyTree) -> PyTree:
        # Idle lanes repeat the first one, so they never outlast the others.
        index = jnp.arange(len(lanes[0]))
        return jax.vmap(partial(lane, data))(*take(lanes, jnp.where(index < count, index, 0)))

    def in_turn(data: PyTree, count: Int[Array, ""], lanes: PyTree) -> PyTree:
        traced = jax.jit(lambda data, lanes, k: lane(data, *_item(lanes, k)))

        def store(k: Int[Array, ""], table: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, k, 0), table, traced(data, lanes, k))

        shapes = traced.eval_shape(data, lanes, count)
        blank = jax.tree.map(lambda s: jnp.zeros((len(lanes[0]), *s.shape), s.dtype), shapes)
        return lax.fori_loop(jnp.int64(0), count, store, blank)

    return together if vectorised else in_turn


_programs: dict[Any, Any] = {}
_compiling: dict[Any, threading.Lock] = {}


def compiled(task: Task, layout: Layout, device: Any, arguments: PyTree) -> Callable[..., PyTree]:
    """Compile once, however many threads ask."""
    key = (task, layout, device, tuple(a.shape for a in jax.tree.leaves(arguments)))
    with _compiling.setdefault(key, threading.Lock()):
        if key not in _programs:
            _programs[key] = _compile(chunk_program(task, layout.vectorised), layout, device, arguments)
        return _programs[key]


def _compile(program: Callable[..., PyTree], layout: Layout, device: Any, arguments: PyTree) -> Callable[..., PyTree]:
    def reading_all(*arguments: PyTree) -> PyTree:
        # XLA aborts the process if such a call has an argument that it never reads.
        return program(*arguments), sum(a[(0,) * a.ndim] * 1.0 for a in jax.tree.leaves(arguments) if a.size)

    def as_one_call(*arguments: PyTree) -> PyTree:
        return set_xla_metadata(jax.jit(reading_all)(*arguments), xla_cpu_small_call="true", inlineable="false")

    if device.platform == "cpu" and not layout.vectorised:
        try:
            native = jax.jit(as_one_call).lower(*arguments).compile(CPU_OPTIONS)
            return lambda *arguments: native(*arguments)[0]
        except jax.errors.JaxRuntimeError:  # the hint is experimental, and only buys speed
            pass
    return jax.jit(program).lower(*arguments).compile()


def _item(tree: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False), tree)


def _padded(size: int, array: np.ndarray) -> np.ndarray:
    padded = np.zeros((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded
