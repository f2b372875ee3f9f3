"""Starting or joining a Dask cluster, and checking that it can do the work."""

import logging
import pkgutil
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, replace
from importlib import import_module
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

import pyarrow as pa

from jaxslr.cli.checkpoint import Checkpoint
from jaxslr.cli.sources import Chunk, Source
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.runtime.executor import Inline, completed
from jaxslr.version import __version__

log = logging.getLogger(__name__)


_CONNECT_SECONDS = 4
WORKERLESS_SECONDS = 20  # how long a cluster may have no workers, unless a time limit says
# Chunks are large on purpose.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "64MB"}
# Asked through the standard library, which a machine without jaxslr can unpickle too.
_VERSION = pkgutil.resolve_name, "jaxslr.version:__version__"


class Cluster:
    """A cluster that has workers, all with this version of jaxslr. Raises ConnectionError otherwise."""

    def __init__(self, client: Any, deadline: Deadline) -> None:
        self._client = client
        self._deadline = deadline
        self._last_seen = time.monotonic()
        # Not pure, or Dask would hash every chunk to look for duplicates.
        self.executor: Executor = client.get_executor(pure=False)
        self._patience = WORKERLESS_SECONDS if deadline.time_limit is None else deadline.time_limit
        try:
            _check_version("the scheduler", self._ask("the scheduler", client.run_on_scheduler))
        except ImportError as error:
            _check_version("the scheduler", error)
        if not client.nthreads():
            self._wait_for_workers()
        for address, answer in self._ask("a worker", client.run, on_error="return").items():
            _check_version(f"the worker at {address}", answer)

    def watch(self) -> None:
        """Raise ConnectionError if the workers have been gone for long, and no time limit will end the wait."""
        if self._client.nthreads():
            self._last_seen = time.monotonic()
        elif self._deadline.time_limit is None and time.monotonic() > self._last_seen + WORKERLESS_SECONDS:
            raise ConnectionError(f"the scheduler has had no workers for {WORKERLESS_SECONDS} s; start some")

    def _ask(self, machine: str, run: Callable[..., Any], **options: Any) -> Any:
        """What `run` finds of the version. A frozen process keeps its connection, and never answers."""
        seconds = max(_CONNECT_SECONDS, min(self._patience, WORKERLESS_SECONDS))
        try:
            return run(*_VERSION, callback_timeout=seconds, **options)
        except TimeoutError:
            raise ConnectionError(f"{machine} has not answered in {seconds:.0f} s; restart or remove it") from None

    def _wait_for_workers(self) -> None:
        log.warning(f"the scheduler has no workers yet; waiting {self._patience:.0f} s for one")
        demand = self._client.submit(int, pure=False)  # an adaptive cluster needs a task
        patience = Deadline(self._patience)
        while not self._client.nthreads():
            if patience.overdue > 0:
                raise ConnectionError("the scheduler has no workers; start some, or wait longer with --time-limit")
            time.sleep(0.1)
        demand.cancel()


@contextmanager
def dask_cluster(workers: int | None, scheduler: str | None, deadline: Deadline) -> Iterator[Cluster]:
    """`workers` new local processes, or the cluster at `scheduler`."""
    try:
        import dask.config
        import distributed
    except ImportError:
        raise ValueError("--workers and --scheduler need Dask: pip install 'dask[distributed]'") from None
    with dask.config.set(_SETTINGS), ExitStack() as stack:
        # Dask's own log would bury the one line that says what went wrong.
        stack.enter_context(distributed.utils.silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=distributed.versions.VersionMismatchWarning)
        )
        cluster = scheduler or stack.enter_context(_local_cluster(distributed, workers))
        client = stack.enter_context(_connect(distributed, cluster))
        try:
            yield Cluster(client, deadline)
        except distributed.KilledWorker:
            raise ConnectionError("one chunk killed several workers in turn; they may lack memory or jaxslr") from None
        except ModuleNotFoundError as error:
            raise ConnectionError(f"the cluster cannot import {error.name}; install jaxslr on all of it") from None
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
            raise ConnectionError("the connection to the scheduler was lost") from None


def _check_version(machine: str, answer: object) -> None:
    if answer != __version__:
        found = f"has jaxslr {answer}" if isinstance(answer, str) else f"cannot import jaxslr ({answer})"
        raise ConnectionError(f"{machine} {found}; install jaxslr {__version__} there")


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        env={"PJRT_NPROC": "1"},  # the size of XLA's thread pools
        preload=[__name__],  # for dask_setup
        memory_limit=None,
        host="127.0.0.1",
        # Without an address the scheduler's status pages would listen on every interface.
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )


def dask_setup(_worker: Any) -> None:
    """Ctrl-C reaches every process of the terminal. The command closes its workers, which spares their tracebacks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(distributed: Any, cluster: Any) -> Any:
    try:
        return distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(f"cannot reach a Dask scheduler at {cluster} within {_CONNECT_SECONDS} s") from None
    except ValueError as error:
        raise ValueError(f"--scheduler {cluster} is not an address such as tcp://HOST:8786: {error}") from None


MOST_INSTANCES = 10**10  # days of work for a cluster, and a terabyte of results

# Small instances fill the solver from about ten thousand. Larger ones come fewer at a time, so that
# a chunk holds at most 16 MiB of data and a killed run loses little.
_LARGEST_CHUNK = 16_384
_SMALLEST_CHUNK = 64
_CHUNK_COEFFICIENTS = 2**21
# A worker's share comes in several chunks, so that all finish at about the same time.
_CHUNKS_PER_WORKER = 4

# Gets the number of instances done, and the largest open gap if that is known.
Report = Callable[[int, float | None], None]


class Job(NamedTuple):
    """Solve's options, with the time limit turned into a deadline that all chunks share."""

    options: Options
    deadline: Deadline

    def solve(self, chunk: Chunk, **how: Any) -> pa.Table:
        """The chunk's rows of the output."""
        from jaxslr import solver  # reading and checking the files does not need it

        def solve(problem: Problem) -> Result:
            return solver.solve(problem, **asdict(replace(self.options, time_limit=self.deadline.time_limit)), **how)

        return chunk.solve(solve, self.deadline)


def check_count(source: Source) -> None:
    """Raise ValueError for a run that could never end."""
    if source.count > MOST_INSTANCES:
        count = f"{source.count:,}" if source.count < 10**30 else "far more"
        raise ValueError(
            f"a run may have at most {MOST_INSTANCES:,} instances, and this has {count}; sweep fewer values"
        )


def chunk_size_for(source: Source, workers: int | None) -> int:
    size = min(_LARGEST_CHUNK, _CHUNK_COEFFICIENTS // source.weight)
    if workers:
        size = min(size, -(-source.count // (_CHUNKS_PER_WORKER * workers)))
    return max(size, _SMALLEST_CHUNK)


def solved_rows(
    source: Source, job: Job, size: int, checkpoint: Checkpoint | None, cluster: Cluster | None, report: Report
) -> Generator[pa.Table, None, None]:
    """The output's rows in order, a chunk at a time. Chunks in the checkpoint are not solved again."""

    def chunk(number: int) -> Chunk:
        return source.chunk(number * size, min((number + 1) * size, source.count))

    numbers = range(max(-(-source.count // size), 1))  # an empty batch still has columns
    # Another release may have read the same table otherwise, say with its Total row.
    stored = checkpoint.finished(numbers, lambda k: chunk(k).unsolved(), source.has_table) if checkpoint else {}
    done = sum(stored.values())
    if done:
        log.info(f"resuming with {done:,} of {source.count:,} instances done")
    report(done, None)

    # The first chunk is started however short the time, so that some instances get a point and a bound.
    missing = (number for number in numbers if number not in stored)
    in_time = chain(islice(missing, 1), takewhile(lambda _: job.deadline.overdue < 0, missing))
    tasks = ((job, number, chunk(number)) for number in in_time)
    if cluster:
        solving = (each for _, each in completed(cluster.executor, _on_worker, tasks, cluster.watch, job.deadline))
    else:
        several = len(numbers) > 1
        solving = (_here(*task, several, lambda now: report(done + now.done, now.gap)) for task in tasks)

    early: dict[int, pa.Table | None] = {}  # None for a chunk that waits on the disk
    with closing(solving):
        for number in numbers:
            while number not in stored and number not in early and (solved := next(solving, None)):
                if checkpoint:
                    checkpoint.save(*solved)
                early[solved[0]] = None if checkpoint and solved[0] != number else solved[1]
                done += solved[1].num_rows
                report(done, None)
            if number not in stored and number not in early:
                yield chunk(number).unsolved()
            elif (rows := early.pop(number, None)) is not None:
                yield rows
            elif checkpoint:
                yield checkpoint.load(number)


def _here(job: Job, number: int, chunk: Chunk, several: bool, progress: Callable[[Any], None]) -> tuple[int, pa.Table]:
    """One of `several` chunks gets no quick start, so that its digits do not depend on where a run was resumed."""
    devices = import_module("jax").local_devices() if several else None
    return number, job.solve(chunk, progress=progress, devices=devices)


def _on_worker(job: Job, number: int, chunk: Chunk) -> tuple[int, pa.Table]:
    """Solve on one thread: the cluster decides how many run at once."""
    from jaxslr.runtime.workers import share_device_memory

    share_device_memory()
    return number, job.solve(chunk, progress=False, executor=Inline())
