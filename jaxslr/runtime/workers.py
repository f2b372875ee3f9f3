"""The threads that keep the local devices busy, and the device that each of an executor's workers takes."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from queue import Empty, LifoQueue, SimpleQueue
from typing import Any

import jax

from jaxslr.runtime.unstable import with_own_queue

_MOST_WORKERS = 4096  # on one host

# A process keeps its ranks until it ends, since its programs and its memory stay on their devices.
_idle_ranks: LifoQueue[int] = LifoQueue()
_locks: list[Any] = []


class WorkerPool:
    """A pool has a slot for each core of a lone CPU device, or else for each device. A turn takes one slot."""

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
        """Hold a free slot until the context ends, and give its device."""
        device = self._free.get()
        try:
            yield device
        finally:
            self._free.put(device)

    def available(self) -> int:
        """Return how many threads one block may use now: its own, and those of the free slots."""
        return 1 + self._free.qsize() if self._helpers else 1

    def for_each(self, function: Callable[[Any], None], chunks: Sequence[Any]) -> None:
        """Call the function on every chunk, from as many threads as are available or become so."""

        def unless_cancelled(chunk: Any) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            function(chunk)

        for place, chunk in enumerate(chunks):
            rest = chunks[place:]
            if self._helpers is not None and len(rest) > 1 and self.available() > 1:
                list(self._helpers.map(unless_cancelled, rest))
                return
            unless_cancelled(chunk)

    def cancel(self) -> None:
        """End the blocks that are still running, at their next chunk."""
        self._cancelled.set()


@contextmanager
def claimed_device() -> Iterator[Any]:
    """Give an executor's worker a local device that no other worker has, as long as there are enough."""
    devices = jax.local_devices()
    if len(devices) == 1:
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
    """Claim a number that no other worker on this host has. Workers know nothing of each other, so they lock files."""
    from filelock import FileLock

    user = os.getuid() if hasattr(os, "getuid") else "own"  # on Windows, each user has a temporary folder
    for rank in range(_MOST_WORKERS):
        lock = FileLock(Path(tempfile.gettempdir(), f"jaxslr-{user}-worker-{rank}.lock"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except OSError:  # taken, or not ours to open
            continue
        except NotImplementedError:  # the disk has no locks
            break
        _locks.append(lock)
        return rank
    return os.getpid()
