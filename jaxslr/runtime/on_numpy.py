"""The quick start: a little work on a new shape is done on NumPy, which spares importing JAX and compiling."""

from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from jaxslr import fields, sparse
from jaxslr.options import Deadline, Options
from jaxslr.result import Status
from jaxslr.runtime import scheduler
from jaxslr.runtime.engine import NumPyEngine, step_cost
from jaxslr.runtime.executor import Inline, borrowed_threads, cores
from jaxslr.runtime.primitives import OutOfSteps
from jaxslr.runtime.progress import Meter
from jaxslr.runtime.scheduler import Batch, Order, Site

# Pivots that take about as long as importing JAX and loading programs. Unlike seconds, they are the same on every run.
STEPS: float = 5000
STEP_ENTRIES = 100_000  # a step on so large a tableau takes twice as long as on a tiny one
LARGE_REGION = 4  # times as many, since its LPs would be lost too
SUM_STEPS = 15_000  # for an instance of a large region, which takes dozens of small searches
SWEEP_STEPS = 100  # and for one of a single ratio
IN_STEP = 8  # so many instances have enough boxes in a round to bound them in step, rather than dive below each
SHORT_LIMIT = 5.0  # seconds, which compiling would use up
CALLS = 2  # for each shape; more of them are a loop

# For each shape, a hash of the rows of each call so far, or None once it has been compiled.
_calls: dict[tuple[object, ...], list[int | None]] = defaultdict(list)


def attempt(batch: Batch, options: Options, deadline: Deadline, meter: Meter, counted: bool) -> bool:
    """Solve the batch unless it is better compiled, and return whether that is done.

    A call that is not `counted` is no sign of a loop.
    """
    calls = _calls[_shape(batch, options)]
    # On a large region, the kernels see only the space of a few forms.
    steps = LARGE_REGION * STEPS if batch.is_sparse else STEPS / (1 + batch.size.tableau / STEP_ENTRIES)
    if options.kernel == "ipm" or None in calls or len(calls) >= CALLS or _expected_steps(batch) > steps:
        return False
    rows = hash(tuple(sparse.entries(batch.arrays[name]).tobytes() for name in fields.MATRICES))
    hurried = options.time_limit is not None and options.time_limit <= SHORT_LIMIT
    if counted and batch.count:
        if rows in calls and not hurried:  # coming back with the same rows is a loop too
            return False
        calls.append(rows)

    engine = NumPyEngine(steps, vectorised=batch.count >= IN_STEP and not batch.is_sparse)
    options = replace(options, kernel="simplex")
    carry_out = partial(Order.carry_out, engines=lambda size, count: engine, report=meter.report)
    try:
        with borrowed_threads(cores()) if batch.is_sparse else nullcontext(Inline()) as executor:
            site = Site(executor, carry_out, capacity=lambda size: engine.layout.capacity)
            scheduler.run([batch], options, deadline, meter.on_trial(), site)
    except OutOfSteps:
        return False
    if (batch.answers.status == Status.NUMERICAL_ERROR).any() and not hurried:  # XLA rounds otherwise, and may succeed
        return False
    meter.advance(batch.count)
    return True


def note_compiled(batch: Batch, options: Options) -> None:
    """Send this shape straight to its programs from now on."""
    if batch.count:
        _calls[_shape(batch, options)] = [None]


def _shape(batch: Batch, options: Options) -> tuple[object, ...]:
    traits = batch.traits
    return (
        batch.size,
        bool(traits.integers),
        traits.is_worst_ratio,
        traits.is_best_ratio,
        options.method,
        options.kernel,
    )


def _expected_steps(batch: Batch) -> float:
    """Return more pivots than most such batches take. Those that lanes take in step count as what they cost."""
    ratios, rows, variables = batch.size
    if batch.is_sparse:
        is_sum = ratios > 1 and batch.traits.reduce == "sum"
        return batch.count * (SUM_STEPS if is_sum else SWEEP_STEPS)
    if batch.traits.is_worst_ratio:
        programs = 4
    elif batch.traits.is_best_ratio:
        programs = ratios
    else:
        programs = ratios * min(ratios, variables)
    lanes = min(batch.count, step_cost(batch.count, batch.size.data))
    return 4 * lanes * programs * (rows + variables)
