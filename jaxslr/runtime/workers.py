"""The pool of threads that keeps the local devices busy."""

import os
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, LifoQueue, SimpleQueue
from typing import Any

import jax

from jaxslr.runtime.unstable import with_own_queue

# Threads outlive a solve, because native libraries keep memory for each thread that has ever called them.
_idle: dict[int, list[ThreadPoolExecutor]] = defaultdict(list)

_MOST_WORKERS = 4096  # on one host

# A process keeps its ranks until it ends, since its programs and its memory stay on their devices.
_idle_ranks: LifoQueue[int] = LifoQueue()
_locks: list[Any] = []


@contextmanager
def borrowed_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """So many threads that nobody else is using. After an error they may still be busy, and are left to end."""
    try:
        threads = _idle[count].pop()
    except IndexError:
        threads = ThreadPoolExecutor(count, "jaxslr")
    try:
        yield threads
    except BaseException:
        threads.shutdown(wait=False, cancel_futures=True)
        raise
    _idle[count].append(threads)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerPool:
    """One slot for each core of a lone CPU device, or else for each device. A block's turn takes one slot."""

    def __init__(self, devices: Sequence[Any], cpu_threads: int = 1, helpers: ThreadPoolExecutor | None = None) -> None:
        lone_cpu = len(devices) == 1 and devices[0].platform == "cpu"
        self.slots = [with_own_queue(devices[0])] * cpu_threads if lone_cpu else list(devices)
        self._free: SimpleQueue[Any] = SimpleQueue()
        for device in self.slots:
            self._free.put(device)
        self._helpers = helpers if lone_cpu and cpu_threads > 1 else None
        self._cancelled = threading.Event()

    @contextmanager
    def slot(self) -> Iterator[Any]:
        """The device of a free slot, held until the context ends."""
        device = self._free.get()
        try:
            yield device
        finally:
            self._free.put(device)

    def available(self) -> int:
        """How many threads one block may use now: its own, and those of the free slots."""
        return 1 + self._free.qsize() if self._helpers else 1

    def for_each(self, function: Callable[[Any], None], chunks: Sequence[Any]) -> None:
        """Call the function on every chunk, from as many threads as are available."""

        def unless_cancelled(chunk: Any) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            function(chunk)

        shared = self._helpers if len(chunks) > 1 and self.available() > 1 else None
        list((shared.map if shared else map)(unless_cancelled, chunks))

    def cancel(self) -> None:
        """End the blocks that are still running, at their next chunk."""
        self._cancelled.set()


@contextmanager
def claimed_device() -> Iterator[Any]:
    """A local device that no other worker has, as long as there are enough."""
    if len(devices := jax.local_devices()) == 1:
        yield devices[0]
        return
    try:
        rank = _idle_ranks.get_nowait()
    except Empty:
        rank = _lowest_free_rank()
    try:
        yield devices[rank % len(devices)]
    finally:
        _idle_ranks.put(rank)


def share_device_memory() -> None:
    """Keep JAX from reserving most of a GPU in a worker's process, unless it has started or the user has a say."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _lowest_free_rank() -> int:
    from filelock import FileLock

    for rank in range(_MOST_WORKERS):
        path = Path(tempfile.gettempdir(), f"jaxslr-{Path.home().name}-worker-{rank}.lock")
        with suppress(OSError):  # taken, or not ours to open
            (lock := FileLock(path, thread_local=False)).acquire(blocking=False)
            _locks.append(lock)
            return rank
    return os.getpid()
