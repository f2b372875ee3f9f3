"""`solve`: the way in."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, overload

import numpy as np

from jaxslr import best_ratio, fields
from jaxslr.integers import pieces
from jaxslr.lazy_jax import is_traced, on_host
from jaxslr.options import Deadline, Options
from jaxslr.precision import float32, underflow
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.runtime import route
from jaxslr.runtime.progress import Meter, Progress, meter
from jaxslr.runtime.scheduler import Batch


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
        ValueError: For a wrong option, or an instance too large for dense kernels. Bad values in the data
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
    """What `solve` returns for a list. A solve that only serves another is not `counted` toward compiling."""
    arrays = [_concrete(each) for each in problems]
    if options.method == "paper" and any(np.any(each.integrality) for each in problems):
        raise ValueError("method='paper' takes no integer variables: use method='auto'")
    if options.method == "paper" and any(each.reduce != "sum" for each in problems):
        raise ValueError("method='paper' takes only a sum of ratios, not reduce='max' or 'min': use method='auto'")
    deadline = Deadline(options.time_limit)
    run = partial(route.run, deadline=deadline, devices=devices, executor=executor, counted=counted)

    # Single instances of one shape form a batch. A batch stays by itself, so that its shared fields stay shared.
    groups: dict[Any, list[int]] = {}
    for k, each in enumerate(problems):
        shapes = tuple(array.shape for array in arrays[k].values())
        kind = each._traits, each._rounded, each._epigraphs, shapes
        groups.setdefault(k if fields.batch_shape(arrays[k]) else kind, []).append(k)
    stacks = [(_stacked([arrays[k] for k in ks]), problems[ks[0]]) for ks in groups.values()]
    with np.errstate(all="ignore"):
        flats = _solved(stacks, options, run, deadline, progress)

    results: dict[int, Result] = {}
    for members, flat in zip(groups.values(), flats):
        if shape := fields.batch_shape(arrays[members[0]]):
            results[members[0]] = Result(**{name: a.reshape(shape + a.shape[1:]) for name, a in vars(flat).items()})
        else:
            results.update(zip(members, flat))
    return [results[k] for k in range(len(problems))]


def _solved(
    stacks: list[tuple[dict[str, np.ndarray], Problem]],
    options: Options,
    run: Callable[..., list[Result]],
    deadline: Deadline,
    progress: Any,
) -> list[Result]:
    """The flat results of each batch's arrays. One of its problems goes with them, for all that is not numbers."""

    def run_quietly(instances: fields.Instances, traits: fields.Traits, options: Options) -> Result:
        return run([Batch(instances._asdict(), traits)], options, meter=Meter.silent(), counted=False)[0]

    def solve_quietly(instances: fields.Instances, traits: fields.Traits, options: Options) -> Result:
        if traits.best:
            return best_ratio.solved(instances._asdict(), traits, options, solve_quietly, deadline, lambda _: None)
        result = run_quietly(instances, traits, options)
        pieces.finish(result, instances._asdict(), traits, options, run_quietly, deadline)
        return result

    lifts = [underflow.lifted(arrays) for arrays, _ in stacks]
    batches = [Batch(arrays, like._traits) for (arrays, _), (_, like) in zip(lifts, stacks)]
    with meter(progress, sum(batch.count for batch in batches)) as shown:
        direct = iter(run([batch for batch in batches if not batch.traits.best], options, meter=shown))
        flats = [
            best_ratio.solved(batch.arrays, batch.traits, options, solve_quietly, deadline, shown.advance)
            if batch.traits.best
            else next(direct)
            for batch in batches
        ]
    for k, (batch, (_, lift), (_, like)) in enumerate(zip(batches, lifts, stacks)):
        if not batch.traits.best:
            pieces.finish(flats[k], batch.arrays, batch.traits, options, run_quietly, deadline)
        if like._rounded:
            float32.repair(flats[k], batch.arrays, batch.traits, like._rounded, options, solve_quietly)
        if lift:
            flats[k] = underflow.lowered(flats[k], lift, batch.traits.maximize, options)
        if like._epigraphs:
            like._epigraphs.audit(flats[k], stacks[k][0], batch.traits, options)
    return flats


def _concrete(problem: object) -> dict[str, np.ndarray]:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem or a list of them, not {type(problem).__name__}")
    given = {name: getattr(problem, name) for name in fields.CORE_AXES}
    if is_traced(given):
        raise ValueError("solve cannot run under jit, vmap or grad: use jaxslr.optimal_value or jaxslr.optimal_point")
    return {name: fields.in_float64(on_host(field)) for name, field in given.items()}


def _stacked(members: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The members' arrays as one batch, in which a matrix of rows that they all have is shared."""
    shared = [name for name in ("A_ub", "A_eq") if all(np.array_equal(m[name], members[0][name]) for m in members[1:])]
    stacked = {name: np.stack([m[name] for m in members]) for name in members[0] if name not in shared and members[1:]}
    return members[0] | stacked
