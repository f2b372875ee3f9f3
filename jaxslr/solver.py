"""`solve`: the way in. It forms batches, has them solved turn by turn (see `turn.py`), and words the answers."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, overload

import numpy as np

from jaxslr import fields, large, reasons, sparse
from jaxslr.fields import Traits
from jaxslr.lazy_jax import is_traced, on_host
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.reasons import Cause, Reason
from jaxslr.result import Result, Status
from jaxslr.runtime import on_numpy
from jaxslr.runtime.progress import Meter, Progress, meter
from jaxslr.runtime.scheduler import Batch
from jaxslr.sparse import Sparse
from jaxslr.turn import take_turn

COMPILING_SHARE = 0.1  # of a time limit; if more went on compiling, the message says so

Arrays = Mapping[str, Any]


@overload
def solve(problem: Problem, **options: Any) -> Result: ...
@overload
def solve(problem: Sequence[Problem], **options: Any) -> list[Result]: ...
def solve(  # type: ignore[misc]
    problem: Problem | Sequence[Problem],
    *,
    atol: float = 1e-6,
    rtol: float = 1e-8,
    method: str = "auto",
    kernel: str = "auto",
    exact: bool = True,
    time_limit: float | None = None,
    node_limit: int | None = None,
    progress: bool | Callable[[Progress], object] | None = None,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
) -> Result | list[Result]:
    """Find the global optimum of every instance of a Problem, or of each Problem in a list.

    Args:
        atol, rtol: An instance is closed when `gap <= max(atol, rtol * abs(value))`.
        method: "outcome" for few ratios, "variable" for few variables, "paper", or "auto" to choose by shape.
        kernel: The LP solver: "simplex", "ipm", or "auto" for the first on a CPU and the second elsewhere.
        exact: Whether to re-check each optimum in rational arithmetic.
        time_limit: Seconds for the whole call.
        node_limit: Boxes for each instance. Either limit leaves the best point and a valid bound.
        progress: None for a bar on a terminal once the work runs long, True, False, or a function to call
            with a `Progress(done, total, nodes, gap, seconds)`.
        devices: JAX devices to spread the batch over; by default all local ones, or NumPy for a little work on a
            new shape.
        executor: A `concurrent.futures.Executor` that gets blocks of the batch instead.

    Raises:
        ValueError: For a wrong option, or an instance past the limit on size. Bad values in the data
            never raise: they become that instance's status.
    """
    options = Options(atol, rtol, method, kernel, exact, time_limit, node_limit)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    results = solve_all(problems, options, progress, devices, executor)
    return results if isinstance(problem, Sequence) else results[0]


def solve_all(
    problems: list[Problem], options: Options, progress: Any, devices: Any, executor: Any = None, counted: bool = True
) -> list[Result]:
    """Return what `solve` does for a list. A solve that only serves another is not `counted` toward compiling."""
    arrays = [_concrete(each) for each in problems]
    if options.method == "paper" and any(np.any(each.integrality) for each in problems):
        raise ValueError("method='paper' takes no integer variables: use method='auto'")
    if options.method == "paper" and any(each.reduce != "sum" for each in problems):
        raise ValueError("method='paper' takes only a sum of ratios, not reduce='max' or 'min': use method='auto'")
    deadline = Deadline(options.time_limit)

    groups = _groups(problems, arrays)
    batches = [_batch(_stacked([arrays[k] for k in group]), problems[group[0]]._traits, options) for group in groups]
    with meter(progress, sum(batch.count for batch in batches)) as shown:
        _run(batches, options, deadline, shown, devices, executor, counted)

    results: dict[int, Result] = {}
    for group, batch in zip(groups, batches):
        flat = _result(batch, options)
        shape = fields.batch_shape(arrays[group[0]])
        if shape:
            results[group[0]] = Result(**{name: a.reshape(shape + a.shape[1:]) for name, a in vars(flat).items()})
        else:
            results.update(zip(group, flat))
    return [results[k] for k in range(len(problems))]


def _concrete(problem: object) -> dict[str, Any]:
    """Return a problem's fields on the host, in float64."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem or a list of them, not {type(problem).__name__}")
    given = {name: getattr(problem, name) for name in fields.CORE_AXES}
    if is_traced(given):
        raise ValueError("solve cannot run under jit, vmap or grad: use jaxslr.optimal_value or jaxslr.optimal_point")
    given = {name: sparse.own(field) for name, field in given.items()}
    return fields.mapped(lambda field, _: fields.in_float64(on_host(field)), given)


def _groups(problems: list[Problem], arrays: Sequence[Arrays]) -> list[list[int]]:
    """Group the single instances of one kind. A batch stays by itself, so that its shared fields stay shared."""
    groups: dict[Any, list[int]] = {}
    for k, problem in enumerate(problems):
        shapes = tuple((type(array), array.shape) for array in arrays[k].values())
        patterns = tuple(field.pattern for field in arrays[k].values() if isinstance(field, Sparse))
        key = k if fields.batch_shape(arrays[k]) else (problem._traits, shapes, patterns)
        groups.setdefault(key, []).append(k)
    return list(groups.values())


def _stacked(members: Sequence[Arrays]) -> Arrays:
    """Return the members' arrays as one batch, in which a matrix of rows that they all have is shared."""
    first, *others = members
    if not others:
        return first
    stacked = {}
    for name, field in first.items():
        numbers = [sparse.entries(member[name]) for member in members]
        is_shared = name in fields.MATRICES and all((each == numbers[0]).all() for each in numbers)
        stacked[name] = field if is_shared else sparse.with_entries(field, np.stack(numbers))
    return stacked


def _batch(arrays: Arrays, traits: Traits, options: Options) -> Batch:
    """Return the batch, with sparse matrices if its LPs go to HiGHS. Raises ValueError if it is too large."""
    if large.suits(arrays, traits, options):
        fields.size_of(arrays).check(sum(sparse.nonzeros(arrays[name]) for name in fields.MATRICES))
        return Batch({**arrays, **{name: Sparse.of(arrays[name]) for name in fields.MATRICES}}, traits, take_turn)

    fields.size_of(arrays).check(nonzeros=0)
    is_shared = all(not arrays[name].size or _is_shared(arrays[name]) for name in fields.MATRICES)
    needs_only_lps = (
        is_shared and options.method == "auto" and not traits.integers and large.is_one_ratio(arrays, traits)
    )
    return Batch(arrays, traits._replace(needs_only_lps=needs_only_lps), take_turn)


def _is_shared(matrices: np.ndarray) -> bool:
    return set(fields.compact(matrices).shape[:-2]) <= {1}


def _run(
    batches: list[Batch], options: Options, deadline: Deadline, shown: Meter, devices: Any, executor: Any, counted: bool
) -> None:
    """Solve each batch with JAX, or on NumPy if it is little work and no devices or executor were asked for."""
    if devices is None and executor is None:
        batches = [batch for batch in batches if not on_numpy.attempt(batch, options, deadline, shown, counted)]
        if not batches:
            return
    from jaxslr.runtime import on_jax  # which imports JAX

    on_jax.run(batches, options, deadline, shown, devices, executor)
    if executor is None:
        for batch in batches:
            on_numpy.note_compiled(batch, options)


def _result(batch: Batch, options: Options) -> Result:
    """Return the flat result of a batch. Where much of the time limit went on compiling, the messages say so."""
    answers = batch.answers

    def with_compiling(reason: Reason) -> Reason:
        timed_out = reason.status == Status.TIME_LIMIT
        return Reason(Cause.COMPILING, (reason, batch.compile_seconds)) if timed_out else reason

    if options.time_limit is not None and batch.compile_seconds > COMPILING_SHARE * options.time_limit:
        answers = answers._replace(reason=reasons.translated(with_compiling, answers.reason, None))
    return answers.in_words(inequalities=batch.arrays["b_ub"].shape[-1])
