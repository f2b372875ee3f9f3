"""Stopwatches for the benchmark."""

import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxslr
from jaxslr import Problem, Result
from jaxslr.runtime.executor import cores


class Run(NamedTuple):
    """A solved batch, and its wall time for each instance."""

    result: Result
    seconds: float


def part(problem: Problem, index: int | slice) -> Problem:
    """Some instances of a batch that has one axis."""
    return Problem(
        **{name: getattr(problem, name)[index] for name in ("num", "num0", "den", "den0", "A_ub", "b_ub")},
        ub=problem.ub[index] if problem.ub.ndim > 1 else problem.ub,
    )


def timed(problem: Problem, **options: Any) -> Run:
    start = time.perf_counter()
    result = jaxslr.solve(problem, progress=False, **options)
    return Run(result, (time.perf_counter() - start) / np.size(result.status))


def throughput(problem: Problem, budget: float, time_limit: float, **options: Any) -> Run:
    """Time the whole batch, or as much of it as should take `budget` seconds, with compilation apart."""
    (size,) = problem.batch_shape
    count = min(size, max(2, size // 50))
    timed(part(problem, slice(count)), node_limit=3, **options)  # compiles
    run = timed(part(problem, slice(count)), time_limit=time_limit, **options)
    if (longer := min(size, int(budget / run.seconds))) < 2 * count and longer < size:
        return run
    run = timed(part(problem, slice(longer)), time_limit=time_limit, **options)
    if 2 * run.seconds * size < budget or (run.seconds * size < budget and longer < size):  # room for another
        return min(run, timed(problem, time_limit=time_limit, **options), key=lambda r: (-len(r.result), r.seconds))
    return run


def latency(problem: Problem, count: int, **options: Any) -> float:
    """The mean seconds for one of the first instances alone, compiled already."""
    timed(part(problem, 0), **options)
    return float(np.mean([timed(part(problem, k), **options).seconds for k in range(count)]))


def hardware(device: Any) -> str:
    return f"{cores()} cores, device {device.device_kind}, JAX {jax.__version__}, Python {sys.version.split()[0]}"
