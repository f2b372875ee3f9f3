"""Solving a source's chunks, here or on a cluster, and handing them on in order."""

import logging
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, replace
from importlib import import_module
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

import pyarrow as pa

from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.runtime.executor import Inline, completed
from jaxslr.sweep.checkpoint import Checkpoint
from jaxslr.sweep.cluster import Cluster
from jaxslr.sweep.source import Chunk, Source

log = logging.getLogger(__name__)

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
    from jaxslr.runtime.claims import share_device_memory

    share_device_memory()
    return number, job.solve(chunk, progress=False, executor=Inline())
