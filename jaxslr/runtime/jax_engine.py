"""Running the kernels as compiled programs on one device."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from jaxslr.runtime.engine import Task
from jaxslr.runtime.layout import Layout
from jaxslr.runtime.programs import (
    FORKED,
    Packing,
    Program,
    Signature,
    compile_ahead,
    compiled,
    is_forked,
    is_ready,
    precise,
)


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

    def bind(self, task: Task, data: PyTree) -> Callable[..., Any]:
        if is_forked() and self.device in jax.local_devices():  # only our own CPU client runs without JAX's threads
            raise RuntimeError(FORKED)
        data_packing = Packing.of(data)
        resident = data_packing.pack(data, self.layout.capacity)
        if self.device.platform != "cpu":
            with precise():
                resident = jax.device_put(resident, self.device)

        def run(*lanes: PyTree) -> PyTree:
            lane_packing = Packing.of(lanes)
            count = len(lanes[0])
            program = self._program(Signature(task, self.layout, data_packing, lane_packing))
            per_thread = math.ceil(count / self.threads.available())
            size = min(program.lanes, max(self.grain, per_thread))
            leaves = jax.tree.leaves(lanes)
            results = np.empty((count, program.result.width))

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
            return program.result.unpack(results)

        return run

    def anticipate(self, task: Task, data: PyTree, *lanes: PyTree) -> None:
        signature = Signature(task, self.layout, Packing.of(data), Packing.of(lanes))
        compile_ahead(signature, self.device)

    def _program(self, signature: Signature) -> Program:
        """Return the compiled program, and count the time spent waiting for it."""
        ready = is_ready(signature, self.device)
        start = time.monotonic()
        program = compiled(signature, self.device)
        if not ready:
            self.compile_seconds += time.monotonic() - start
        return program
