"""Which of a host's devices an executor's worker takes. Workers know nothing of each other, so they lock files."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, LifoQueue
from typing import Any

import jax

_MOST_WORKERS = 4096  # on one host

# A process keeps its ranks until it ends, since its programs and its memory stay on their devices.
_idle_ranks: LifoQueue[int] = LifoQueue()
_locks: list[Any] = []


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
