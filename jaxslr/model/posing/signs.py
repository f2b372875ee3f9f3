"""The signs of denominators in constraints.

N / D <= k is the linear row N - k D <= 0 where D > 0, and the opposite row where D < 0. So D must keep one
sign on the region of the bounds and linear constraints. Three tests, each dearer and rarer than the last:

1. The bounds alone, by interval arithmetic.
2. The least of D and of -D on the region, by LP.
3. Where D keeps its sign but reaches zero, as the total does in a share x / (x + y), the row also admits
   points at which the ratio is undefined. A trial solve shows whether the optimum is one of them.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr import fields, solver
from jaxslr.lazy_jax import is_traced
from jaxslr.model.coefficients import (
    least_on_box,
)
from jaxslr.model.posing.draft import Arrays, Signs
from jaxslr.options import NEVER, Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import FEASIBLE, LEAST_ROW_SIZE, TINY, ZERO_SUM

# The solves here are out of the reach of the caller's node limit, so they need one of their own.
_NODE_LIMIT = 100_000
_LPS_FOR_A_TRIAL = 8  # more LPs for each instance cost more than the trial solve that they might save

Batch = Float[np.ndarray, "*batch denominators"]
Failures = Int[np.ndarray, "..."]
Conflicts = Shaped[np.ndarray, "*batch"]
Solver = Callable[..., Result]


def denominator_signs(arrays: Arrays, rounded: frozenset[str], deadline: Deadline) -> Signs:
    """The signs. `rounded` names the fields that are known to float32's precision."""
    if not arrays.den0.shape[-1]:
        return Signs(np.zeros(0))
    if not is_traced((arrays.den, arrays.den0, arrays.fields["lb"], arrays.fields["ub"])):
        above = _least_on_box(arrays, 1)
        below = _least_on_box(arrays, -1)
        if (np.maximum(above, below) > ZERO_SUM).all():
            return Signs(_allowed(arrays, np.where(above > 0, 1.0, -1.0)))
    if is_traced(arrays):
        return _through_callback(arrays, rounded)
    return _established(arrays, _solver(None, rounded, deadline))


def _allowed(arrays: Arrays, signs: Batch) -> Batch:
    """The signs, with none for a divisor that is negative. If all instances agree, the rows can stay shared."""
    signs = np.where(arrays.is_divisor, np.maximum(signs, 0), signs)
    flat = signs.reshape(-1, signs.shape[-1])
    return flat[0] if len(flat) and (flat == flat[0]).all() else signs


def _solver(devices: Sequence[Any] | None, rounded: frozenset[str], deadline: Deadline) -> Solver:
    def solve(problem: Problem, **tolerances: Any) -> Result:
        options = Options(exact=False, time_limit=deadline.time_limit, node_limit=_NODE_LIMIT, **tolerances)
        return solver.solve_all([problem._known_to_float32(rounded)], options, False, devices, counted=False)[0]

    return solve


def _established(arrays: Arrays, solve: Solver) -> Signs:
    signs, touching = _signs_on_region(arrays, solve)
    if not (touching := touching & ~arrays.is_divisor).any():  # the solver sees the objective's poles
        return signs
    trial = arrays.problem(signs, touching.shape[:-1])
    x, failure = _solve_where(trial, np.broadcast_to(touching.any(-1), trial.batch_shape), solve)
    failure = failure[..., None]
    clearance = _relative(arrays.den, arrays.den0, x[..., None, :]) * signs.value
    return signs._replace(
        value=_allowed(arrays, np.where(touching & (failure > 0), 0.0, signs.value)),
        undefined=touching & (failure == 0) & (clearance <= ZERO_SUM),
        failure=np.maximum(signs.failure, touching * failure),
    )


def _signs_on_region(arrays: Arrays, solve: Solver) -> tuple[Signs, Bool[np.ndarray, "*batch denominators"]]:
    """The signs, and whether each denominator reaches zero."""
    least = {side: _least_on_box(arrays, side) for side in (1, -1)}
    failure = np.zeros(1, int)
    conflict = np.array(None)
    for side in least:
        doubt = (least[side] <= ZERO_SUM) & (least[-side] < -ZERO_SUM)
        twins = _twins(arrays, np.count_nonzero(doubt.reshape(-1, doubt.shape[-1]), axis=0) > 0)
        has_no_sign = (doubt & (least[side] < -ZERO_SUM)).any()
        if not doubt.any() or (not has_no_sign and len({*twins} - {-1}) > _LPS_FOR_A_TRIAL):
            continue
        on_region, failed, conflict = _least_on_region(arrays, side, twins, solve)
        least[side] = np.fmax(least[side], on_region)
        failure = np.maximum(failure, failed)
    clearance = np.maximum(least[1], least[-1])
    # NaN compares false and so gets a sign, which leaves it to the solver to report the invalid data.
    signs = np.where(clearance < -ZERO_SUM, 0.0, np.where(least[-1] > least[1], -1.0, 1.0))
    found = Signs(_allowed(arrays, signs), failure=failure * (signs == 0), conflict=conflict)
    return found, np.abs(clearance) <= ZERO_SUM


def _least_on_box(arrays: Arrays, side: int) -> Batch:
    """The least value of side * D within the bounds, relative to the size of its terms."""
    total, size = least_on_box(side * arrays.den, side * arrays.den0, arrays.fields["lb"], arrays.fields["ub"])
    return np.where(np.isinf(total) | (size == 0), np.sign(total), total / size)


def _twins(arrays: Arrays, chosen: Bool[np.ndarray, " denominators"]) -> Int[np.ndarray, " denominators"]:
    """For each chosen denominator the first that equals it, so that they can share an LP; and -1 for the others."""
    first = dict[bytes, int]()
    twins = np.full(len(chosen), -1)
    for k in np.flatnonzero(chosen).tolist():
        twins[k] = first.setdefault(arrays.den[..., k, :].tobytes() + arrays.den0[..., k].tobytes(), k)
    return twins


def _least_on_region(
    arrays: Arrays, side: int, twins: Int[np.ndarray, " denominators"], solve: Solver
) -> tuple[Batch, Failures, Conflicts]:
    """The least value under the linear constraints too, 1 if there is no point and -1 if unknown; and why so."""
    solved = np.unique(twins[chosen := twins >= 0])
    den = side * arrays.den[..., solved, :]
    den0 = side * arrays.den0[..., solved]
    size = np.abs(den).max(axis=-1, initial=TINY)
    nothing = np.zeros((1, den.shape[-1]))
    objective = dict(c=den / size[..., None], c0=den0 / size, integrality=arrays.traits["integrality"])
    result = solve(Problem(nothing, 0, nothing, 1, **objective, **_linear_region(arrays)), atol=FEASIBLE)
    no_point = np.isin(result.status, [Status.INFEASIBLE, Status.INVALID_DATA])
    least = np.where(result.status == Status.OPTIMAL, _relative(den, den0, result.x), np.where(no_point, 1.0, -1.0))
    places = np.searchsorted(solved, twins)
    conflicts = _among_all_rows(arrays, result._conflict[..., 0])
    return np.where(chosen, least[..., places], -1.0), chosen * _failure(result)[..., places], conflicts


def _among_all_rows(arrays: Arrays, conflicts: Conflicts) -> Conflicts:
    """Conflicts of the linear region, with their rows counted as the Problem counts them."""
    rows = {kind: np.flatnonzero(dens < 0).tolist() for kind, dens in arrays.sign_of.items()}

    @cache
    def recounted(conflict: Any) -> Any:
        return conflict and conflict._replace(
            **{kind: (*(rows[kind][k] for k in getattr(conflict, kind)),) for kind in rows}
        )

    return np.fromiter(map(recounted, conflicts.flat), object).reshape(conflicts.shape)


def _linear_region(arrays: Arrays) -> dict[str, Any]:
    """The bounds and the rows without a denominator, with one more batch axis. What instances agree on is shared."""
    region = {name: arrays.fields[name] for name in ("lb", "ub")}
    for kind, dens in arrays.sign_of.items():
        region[f"A_{kind}"] = arrays.fields[f"A_{kind}"][..., dens < 0, :]
        region[f"b_{kind}"] = arrays.fields[f"b_{kind}"][..., dens < 0]
    for name, array in region.items():
        batch = array.shape[: array.ndim - len(fields.CORE_AXES[name])]
        shared = 0 not in batch and (array == array[(0,) * len(batch)]).all()
        region[name] = array[(0,) * len(batch)] if shared else np.expand_dims(array, len(batch))
    return region


def _solve_where(problem: Problem, chosen: Bool[np.ndarray, "..."], solve: Solver) -> tuple[np.ndarray, Failures]:
    """The chosen instances' best points, NaN elsewhere, and their failures."""
    result = solve(Problem.tree_unflatten(problem._static, fields.select(vars(problem), np.flatnonzero(chosen))))
    x = np.full((*chosen.shape, result.x.shape[-1]), np.nan)
    failure = np.zeros(chosen.shape, int)
    # The solve that follows will report a numerical error by itself.
    x[chosen] = result.x
    failure[chosen] = _failure(result) * (result.status != Status.NUMERICAL_ERROR)
    return x, failure


def _failure(result: Result) -> Failures:
    """TIME_LIMIT or NUMERICAL_ERROR where a solve has settled nothing, and 0 elsewhere."""
    stuck = np.isin(result.status, [Status.NODE_LIMIT, Status.NUMERICAL_ERROR])
    return np.select([result.status == Status.TIME_LIMIT, stuck], [Status.TIME_LIMIT, Status.NUMERICAL_ERROR], 0)


def _relative(den: np.ndarray, den0: Batch, x: Float[np.ndarray, "*batch #denominators variables"]) -> Batch:
    """The values at x over the size of their terms. The floor on |x| keeps noise at the origin from counting."""
    size = np.vecdot(np.abs(den), np.maximum(np.abs(x), LEAST_ROW_SIZE)) + np.abs(den0)
    return (np.vecdot(den, x) + den0) / np.maximum(size, TINY)


def _through_callback(arrays: Arrays, rounded: frozenset[str]) -> Signs:
    """The signs from the host, once the traced values are known. They have no derivative.

    A traced Problem cannot grow a ratio to mark an undefined constraint, so there that sign is 0 too.
    """
    import jax

    from jaxslr.derivatives.host import callback_devices, from_words, to_words
    from jaxslr.runtime.unstable import call_host

    named = arrays.fields | {"D": arrays.den, "D0": arrays.den0}
    ranks = {name: len(axes) for name, axes in fields.CORE_AXES.items()} | {"D": 2, "D0": 1}
    count = arrays.den0.shape[-1]
    solve = _solver(callback_devices(None), rounded, NEVER)

    def batch(named: dict[str, Any]) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape[: array.ndim - ranks[name]] for name, array in named.items()))

    shape = batch(named)
    traced = {name: array for name, array in named.items() if is_traced(array)}
    traced = {
        name: to_words(array[(None,) * (len(shape) + ranks[name] - array.ndim)]) for name, array in traced.items()
    }
    known = {name: array for name, array in named.items() if name not in traced}
    outline = arrays._replace(fields={}, den=None, den0=None)  # the callback must hold no tracer

    def on_host(words: dict[str, Any]) -> np.ndarray:
        filled = known | {name: from_words(array) for name, array in words.items()}
        own = {name: filled[name] for name in fields.CORE_AXES}
        try:
            with np.errstate(all="ignore"):
                found = _established(outline._replace(fields=own, den=filled["D"], den0=filled["D0"]), solve)
            signs = found.value * ~found.undefined
        except Exception:  # raising in a callback is undefined behaviour; a NaN sign fails its instance
            logging.getLogger("jaxslr").exception("the signs of denominators failed inside a JAX callback")
            signs = np.array(np.nan)
        return np.broadcast_to(signs, (*batch(filled), count)).astype(np.float32)

    return Signs(call_host(on_host, jax.ShapeDtypeStruct((*shape, count), np.float32), traced))
