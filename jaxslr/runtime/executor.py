"""Feeding any `concurrent.futures` executor from a stream of tasks."""

import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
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
