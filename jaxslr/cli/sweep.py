"""Solving a source's chunks, here or on a Dask cluster, and handing on their rows in order."""

import logging
import math
import pkgutil
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from jaxslr.cli.checkpoint import Checkpoint
from jaxslr.cli.sources import Chunk, Source
from jaxslr.io.output import best_rows
from jaxslr.model.answers.scenarios import Job
from jaxslr.options import Deadline
from jaxslr.runtime.executor import Inline, completed
from jaxslr.version import __version__

log = logging.getLogger(__name__)

MOST_INSTANCES = 10**10  # days of work for a cluster, and a terabyte of results

# Small instances fill the solver from about ten thousand. Larger ones come fewer at a time, so that
# a chunk holds at most 16 MiB of data and a killed run loses little.
_LARGEST_CHUNK = 16_384
_SMALLEST_CHUNK = 64
_CHUNK_COEFFICIENTS = 2**21
# A worker's share comes in several chunks, so that all finish at about the same time.
_CHUNKS_PER_WORKER = 4

WORKERLESS_SECONDS = 20  # how long a cluster may have no workers, unless a time limit says
_CONNECT_SECONDS = 4
_DASK_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "64MB"}  # chunks are large on purpose

# Gets the number of instances done, and the largest open gap if that is known.
ShowProgress = Callable[[int, float | None], None]


class _Solved(NamedTuple):
    """A chunk's number, and its rows of the output."""

    number: int
    rows: pa.Table


def check_count(source: Source) -> None:
    """Raise ValueError for a run that could never end."""
    if source.count > MOST_INSTANCES:
        count = f"{source.count:,}" if source.count < 10**30 else "far more"
        cause = f"a run may have at most {MOST_INSTANCES:,} instances, and this has {count}"
        raise ValueError(f"{cause}; sweep fewer values")


def chunk_size_for(source: Source, workers: int | None) -> int:
    """Choose how many instances go in a chunk."""
    size = min(_LARGEST_CHUNK, _CHUNK_COEFFICIENTS // source.coefficients)
    if workers:
        size = min(size, math.ceil(source.count / (_CHUNKS_PER_WORKER * workers)))
    return max(size, _SMALLEST_CHUNK)


class Sweep:
    """One run through a source's instances, in chunks of one size."""

    def __init__(
        self, source: Source, job: Job, chunk_size: int, checkpoint: Checkpoint | None, show_progress: ShowProgress
    ) -> None:
        self._source = source
        self._job = job
        self._chunk_size = chunk_size
        self._checkpoint = checkpoint
        self._show_progress = show_progress
        self._numbers = range(max(math.ceil(source.count / chunk_size), 1))  # an empty batch still has columns
        self._done = 0  # instances

    def rows(self, cluster: "Cluster | None") -> Generator[pa.Table, None, None]:
        """Yield the output's rows in order, a chunk at a time. Chunks in the checkpoint are not solved again."""
        on_disk = self._resume()
        in_memory: dict[int, pa.Table] = {}
        to_solve = self._in_time(stored=frozenset(on_disk))
        solving = self._solve_on(cluster, to_solve) if cluster else self._solve_here(to_solve)
        before = None
        with closing(solving):
            for number in self._numbers:
                while number not in on_disk and number not in in_memory:
                    solved = next(solving, None)
                    if solved is None:  # the time is up
                        break
                    self._record(solved)
                    if self._checkpoint and solved.number != number:  # it has come early, and can wait there
                        on_disk.add(solved.number)
                    else:
                        in_memory[solved.number] = solved.rows
                if number in in_memory:
                    rows = in_memory.pop(number)
                elif self._checkpoint and number in on_disk:
                    rows = self._checkpoint.load(number)
                else:
                    rows = self._unsolved(number)

                # Each chunk is solved and stored by itself, and joined here. So the order of solving leaves no trace.
                if before:
                    rows = self._chunk(number).continued(rows, before, self._job_here(progress=False))
                before = rows[-1:]
                yield rows

    def _job_here(self, progress: Any) -> Job:
        # One of several chunks gets no quick start, so that its digits do not depend on where a run was resumed.
        devices = _jax_devices() if len(self._numbers) > 1 else None
        return self._job._replace(placement=dict(progress=progress, devices=devices))

    def _instances(self, rows: pa.Table) -> pa.Table:
        """Return one row for each instance."""
        return best_rows(rows) if self._source.plans else rows

    def _chunk(self, number: int) -> Chunk:
        start = number * self._chunk_size
        return self._source.chunk(start, min(start + self._chunk_size, self._source.count))

    def _unsolved(self, number: int) -> pa.Table:
        return self._chunk(number).unsolved()

    def _resume(self) -> set[int]:
        """Return the chunks that an earlier run has finished, and count them as done."""
        sizes = {}
        if self._checkpoint:
            # Another release may have read the same table otherwise, say with its Total row.
            sizes = self._checkpoint.finished(self._numbers, self._unsolved, self._source.has_table, self._instances)
        self._done = sum(sizes.values())
        if self._done:
            log.info(f"resuming with {self._done:,} of {self._source.count:,} instances done")
        self._show_progress(self._done, None)
        return set(sizes)

    def _in_time(self, stored: frozenset[int]) -> Iterator[int]:
        """Yield the missing chunks until the deadline. The first always comes, so some instances get an answer."""
        missing = (number for number in self._numbers if number not in stored)
        for started, number in enumerate(missing):
            if started and self._job.deadline.overdue >= 0:
                return
            yield number

    def _record(self, solved: _Solved) -> None:
        if self._checkpoint:
            self._checkpoint.save(solved.number, solved.rows)
        self._done += len(self._instances(solved.rows))
        self._show_progress(self._done, None)

    def _solve_here(self, numbers: Iterator[int]) -> Generator[_Solved, None, None]:
        """Solve the chunks one after another, each on all local cores."""

        def show_progress(in_chunk: Any) -> None:
            done = self._done + min(in_chunk.done, self._chunk_size)  # the runners-up take more solves
            self._show_progress(min(done, self._source.count), in_chunk.gap)

        for number in numbers:
            yield _Solved(number, self._chunk(number).solve(self._job_here(show_progress)))

    def _solve_on(self, cluster: "Cluster", numbers: Iterator[int]) -> Generator[_Solved, None, None]:
        """Solve the chunks on a cluster, and yield them as they finish."""
        tasks = ((self._job, number, self._chunk(number)) for number in numbers)
        for _, solved in completed(cluster.executor, _solve_on_worker, tasks, cluster.watch, self._job.deadline):
            yield solved


def _jax_devices() -> list[Any]:
    import jax  # a single small chunk does without it

    return jax.local_devices()


def _solve_on_worker(job: Job, number: int, chunk: Chunk) -> _Solved:
    """Solve a chunk on one thread, since the cluster decides how many run at once."""
    from jaxslr.runtime.workers import share_device_memory

    share_device_memory()
    return _Solved(number, chunk.solve(job._replace(placement=dict(progress=False, executor=Inline()))))


class Cluster:
    """A Dask cluster that has workers, all with this version of jaxslr. Any other raises ConnectionError."""

    def __init__(self, client: Any, deadline: Deadline) -> None:
        self._client = client
        self._deadline = deadline
        self._last_seen = time.monotonic()
        # Not pure, or Dask would hash every chunk to look for duplicates.
        self.executor: Executor = client.get_executor(pure=False)
        self._patience = WORKERLESS_SECONDS if deadline.time_limit is None else deadline.time_limit
        try:
            _check_version("the scheduler", self._ask_version("the scheduler", client.run_on_scheduler))
        except ImportError as error:
            _check_version("the scheduler", error)
        if not client.nthreads():
            self._wait_for_workers()
        versions = self._ask_version("a worker", client.run, on_error="return")
        for address, answer in versions.items():
            _check_version(f"the worker at {address}", answer)

    def watch(self) -> None:
        """Raise ConnectionError if the workers have been gone for long, and no time limit will end the wait."""
        if self._client.nthreads():
            self._last_seen = time.monotonic()
        elif self._deadline.time_limit is None and time.monotonic() > self._last_seen + WORKERLESS_SECONDS:
            raise ConnectionError(f"the scheduler has had no workers for {WORKERLESS_SECONDS} s; start some")

    def _ask_version(self, machine: str, run: Callable[..., Any], **options: Any) -> Any:
        """Ask machines for their version through `run`. A frozen process keeps its connection, and never answers."""
        seconds = max(_CONNECT_SECONDS, min(self._patience, WORKERLESS_SECONDS))
        try:
            # A machine without jaxslr can still unpickle a function of the standard library.
            return run(pkgutil.resolve_name, "jaxslr.version:__version__", callback_timeout=seconds, **options)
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
    """Join the cluster at `scheduler`, or start one of `workers` local processes. Its failures are ConnectionError."""
    try:
        import dask.config
        import distributed
    except ImportError:
        raise ValueError("--workers and --scheduler need Dask: pip install 'dask[distributed]'") from None
    with dask.config.set(_DASK_SETTINGS), ExitStack() as stack:
        # Dask's own log would bury the one line that says what went wrong.
        stack.enter_context(distributed.utils.silence_logging_cmgr(logging.CRITICAL))
        mismatch = distributed.versions.VersionMismatchWarning
        stack.enter_context(warnings.catch_warnings(action="ignore", category=mismatch))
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
    """Raise ConnectionError unless a machine's answer is this version. It may be an exception."""
    if answer != __version__:
        found = f"has jaxslr {answer}" if isinstance(answer, str) else f"cannot import jaxslr ({answer})"
        raise ConnectionError(f"{machine} {found}; install jaxslr {__version__} there")


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    """Start workers of one thread each, which listen on loopback only."""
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
    """Make a local worker ignore Ctrl-C. The command closes its workers itself, which spares their tracebacks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(distributed: Any, cluster: Any) -> Any:
    try:
        return distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(f"cannot reach a Dask scheduler at {cluster} within {_CONNECT_SECONDS} s") from None
    except ValueError as error:
        raise ValueError(f"--scheduler {cluster} is not an address such as tcp://HOST:8786: {error}") from None
