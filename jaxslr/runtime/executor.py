"""Feeding any `concurrent.futures` executor from a stream of tasks, and the threads that serve as our own."""

import os
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from jaxslr.options import NEVER, Deadline

T = TypeVar("T")

# One task runs and one waits on each worker, so that none idles while a result travels.
_TASKS_PER_WORKER = 2
# How soon a cluster that has grown gets more tasks. It also keeps Ctrl-C prompt on Windows.
_POLL_SECONDS = 0.2
# How long after a deadline results are waited for, and how long if a worker may be compiling.
GRACE_SECONDS = 2.0
COMPILE_SECONDS = 30.0

# Threads outlive a solve, because native libraries keep memory for each thread that has ever called them.
_idle: dict[tuple[int, bool], list[ThreadPoolExecutor]] = defaultdict(list)
if hasattr(os, "register_at_fork"):  # a forked child has none of its parent's threads
    os.register_at_fork(after_in_child=_idle.clear)


@contextmanager
def borrowed_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Lend so many threads that nobody else is using. After an error they may be busy, and are left to end."""
    # A thread keeps the floating-point mode of the one that started it, and XLA's callbacks flush subnormals to zero.
    flushes_to_zero = sys.float_info.min / 2 == 0
    kind = count, flushes_to_zero
    try:
        threads = _idle[kind].pop()
    except IndexError:
        threads = ThreadPoolExecutor(count, "jaxslr")
    try:
        yield threads
    except BaseException:
        threads.shutdown(wait=False, cancel_futures=True)
        raise
    _idle[kind].append(threads)


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Cancellation:
    """It tells the tasks of one solve that nobody waits for them any more, as after Ctrl-C.

    It reaches threads only: another process gets one of its own, which is never set.
    """

    def __init__(self) -> None:
        self._is_set = False
        self._stops: list[Callable[[], object]] = []
        self._lock = threading.Lock()

    def set(self) -> None:
        """Stop the native calls that are under way, and refuse further ones."""
        with self._lock:
            self._is_set = True
            for stop in self._stops:
                stop()

    @contextmanager
    def stopping(self, stop: Callable[[], object]) -> Iterator[None]:
        """Guard a long native call, which another thread can end by calling `stop`. Raises CancelledError."""
        with self._lock:
            if self._is_set:
                raise CancelledError
            self._stops.append(stop)
        try:
            yield
        finally:
            with self._lock:
                self._stops.remove(stop)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cancellation, ()


class Inline(Executor):
    """This executor runs each task at once, on the caller's thread."""

    _max_workers = 1

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def completed(
    executor: Executor,
    function: Callable[..., T],
    tasks: Iterable[tuple[Any, ...]],
    tick: Callable[[], None] = lambda: None,
    deadline: Deadline = NEVER,
) -> Generator[tuple[int, T], None, None]:
    """Yield `(position, function(*task))` for each task, in the order in which they finish.

    Tasks are drawn only as workers come free, so memory does not grow with their number, and an iterator that has
    run dry is asked again after each result. A task's exception is raised here. Then, as on Ctrl-C or when the
    iterator is closed, the tasks in flight are cancelled. `tick` is called every so often meanwhile.
    Soon after the deadline, the tasks that have not come back are given up.
    """
    # A task learns only how much time is left, so under a deadline it must not wait in a queue.
    per_worker = _TASKS_PER_WORKER if deadline.time_limit is None else 1
    waiting = enumerate(tasks)
    answered = False
    in_flight: dict[Future[T], int] = {}
    try:
        while True:
            room = per_worker * worker_count(executor) - len(in_flight)
            for position, task in islice(waiting, max(room, 0)):
                in_flight[executor.submit(function, *task)] = position
            if not in_flight:
                return
            if not wait(in_flight, _POLL_SECONDS, FIRST_COMPLETED).done:
                tick()
                if deadline.overdue > _patience(executor, in_flight, answered):
                    return
            # Unlike wait's result, done() includes tasks that were cancelled by the executor's shutdown.
            for future in [future for future in in_flight if future.done()]:
                answered = True
                yield in_flight.pop(future), future.result()
    finally:
        for future in in_flight:
            future.cancel()


def _patience(executor: Executor, in_flight: Iterable[Future[Any]], answered: bool) -> float:
    """Return how long after the deadline these tasks are still waited for."""
    if any(future.running() for future in in_flight):
        return COMPILE_SECONDS
    # Dask's futures never say that they are running, so its workers may be compiling until one has answered.
    if not answered and _dask_threads(executor):
        return COMPILE_SECONDS
    return GRACE_SECONDS


def worker_count(executor: Executor) -> int:
    """Return how many tasks the executor can run at once, and at least 1. Executors have no public way to say."""
    threads = _dask_threads(executor)
    if threads is not None:
        return max(threads, 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _dask_threads(executor: Executor) -> int | None:
    """Count the threads of a Dask cluster. Return None for any other executor."""
    client = getattr(executor, "_client", None)
    if client is None or not hasattr(client, "nthreads"):
        return None
    return sum(client.nthreads().values())
