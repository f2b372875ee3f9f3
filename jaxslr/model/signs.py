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
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields, solver
from jaxslr.lazy_jax import is_traced
from jaxslr.model.draft import Draft, Sign
from jaxslr.model.forms import ONE, Affine, Form, scaled
from jaxslr.options import NEVER, Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import FEASIBLE, LEAST_ROW_SIZE, ZERO_SUM

# The solves here are out of the reach of the caller's node limit, so they need one of their own.
_NODE_LIMIT = 100_000

Batch = Float[np.ndarray, "..."]
Solver = Callable[..., Result]


def denominator_signs(draft: Draft, rounded: frozenset[str], deadline: Deadline) -> list[Sign]:
    """The sign for each constraint on a ratio. `rounded` names the fields that are known to float32's precision."""
    if not is_traced((draft.denominators, draft.bounds)):
        ranges = [[_least_on_box(scaled(den, side), draft) for side in (1, -1)] for den in draft.denominators]
        if all((np.maximum(above, below) > ZERO_SUM).all() for above, below in ranges):
            return _allowed(draft, [Sign(_shared(np.where(above > 0, 1.0, -1.0))) for above, _ in ranges])
    if is_traced(draft):
        return _through_callback(draft, rounded)
    return _established(draft, _solver(None, rounded, deadline))


def _allowed(draft: Draft, signs: list[Sign]) -> list[Sign]:
    """The signs, with none for a divisor that is negative."""
    rows = len(signs) - len(draft.objective.divisors)
    return [*signs[:rows], *(sign._replace(value=np.maximum(sign.value, 0)) for sign in signs[rows:])]


def _solver(devices: Sequence[Any] | None, rounded: frozenset[str], deadline: Deadline) -> Solver:
    def solve(problem: Problem, **tolerances: Any) -> Result:
        options = Options(exact=False, time_limit=deadline.time_limit, node_limit=_NODE_LIMIT, **tolerances)
        return solver.solve_all([problem._known_to_float32(rounded)], options, False, devices, counted=False)[0]

    return solve


def _established(draft: Draft, solve: Solver) -> list[Sign]:
    signs, touching = map(list, zip(*(_sign_on_region(den, draft, solve) for den in draft.denominators)))
    signs, rows = _allowed(draft, signs), len(signs) - len(draft.objective.divisors)
    touching = [mask & (k < rows) for k, mask in enumerate(touching)]  # the solver sees the objective's poles
    if not any(mask.any() for mask in touching):
        return signs
    trial = Problem(**draft.fields(signs))
    shape = np.broadcast_shapes(trial.batch_shape, *(mask.shape for mask in touching))
    doubtful = np.any([np.broadcast_to(mask, shape) for mask in touching], axis=0)
    x, failure = _solve_where(trial, doubtful, solve)
    return [
        Sign(
            value=_shared(np.where(mask & (failure > 0), 0.0, sign.value)),
            undefined=mask & (failure == 0) & (_relative(den, x) * sign.value <= ZERO_SUM),
            failure=np.maximum(sign.failure, mask * failure),
        )
        for den, sign, mask in zip(draft.denominators, signs, touching)
    ]


def _sign_on_region(den: Affine, draft: Draft, solve: Solver) -> tuple[Sign, Bool[np.ndarray, "..."]]:
    """The sign, and whether the denominator reaches zero."""
    least, failure = {side: _least_on_box(scaled(den, side), draft) for side in (1, -1)}, np.zeros((), int)
    for side in least:
        if (np.maximum(least[1], least[-1]) <= ZERO_SUM).any():
            on_region, failed = _least_on_region(scaled(den, side), draft, solve)
            least[side], failure = np.fmax(least[side], on_region), np.maximum(failure, failed)
    clearance = np.maximum(least[1], least[-1])
    # NaN compares false and so gets a sign, which leaves it to the solver to report the invalid data.
    sign = np.where(clearance < -ZERO_SUM, 0.0, np.where(least[-1] > least[1], -1.0, 1.0))
    return Sign(_shared(sign), failure=failure * (sign == 0)), np.abs(clearance) <= ZERO_SUM


def _least_on_box(affine: Affine, draft: Draft) -> Batch:
    """The least value within the bounds, relative to the size of its terms."""
    terms = [affine.get(ONE, 0.0)]
    for column in affine.keys() - {ONE}:
        slope, (lower, upper) = affine[column], draft.bounds[column]
        terms.append(np.where(slope == 0, 0.0, slope * np.where(slope > 0, lower, upper)))
    total, size = sum(terms), sum(np.abs(term) for term in terms)
    return np.where(np.isinf(total) | (size == 0), np.sign(total), total / size)


def _least_on_region(affine: Affine, draft: Draft, solve: Solver) -> tuple[Batch, Int[np.ndarray, "..."]]:
    """The least value under the linear constraints too, 1 if there is no point and -1 if unknown; and any failure."""
    linear_rows = [row for row in draft.rows if row.den is None]
    lp = Draft("min", Form(affine, []), linear_rows, draft.bounds, draft.integrality).fields([])
    size = np.abs(lp["c"]).max(axis=-1, initial=np.finfo(float).tiny)
    lp |= {"c": lp["c"] / size[..., None], "c0": lp["c0"] / size}
    result = solve(Problem(**lp), atol=FEASIBLE)
    no_point = np.isin(result.status, [Status.INFEASIBLE, Status.INVALID_DATA])
    least = np.where(result.status == Status.OPTIMAL, _relative(affine, result.x), np.where(no_point, 1.0, -1.0))
    return least, _failure(result)


def _solve_where(
    problem: Problem, chosen: Bool[np.ndarray, "..."], solve: Solver
) -> tuple[Batch, Int[np.ndarray, "..."]]:
    """The chosen instances' best points, NaN elsewhere, and their failures."""
    arrays = vars(problem) | {"c0": np.broadcast_to(problem.c0, chosen.shape)}
    result = solve(replace(problem, **fields.select(arrays, np.flatnonzero(chosen))._asdict()))
    x, failure = np.full((*chosen.shape, result.x.shape[-1]), np.nan), np.zeros(chosen.shape, int)
    # The solve that follows will report a numerical error by itself.
    x[chosen], failure[chosen] = result.x, _failure(result) * (result.status != Status.NUMERICAL_ERROR)
    return x, failure


def _failure(result: Result) -> Int[np.ndarray, "..."]:
    """TIME_LIMIT or NUMERICAL_ERROR where a solve has settled nothing, and 0 elsewhere."""
    stuck = np.isin(result.status, [Status.NODE_LIMIT, Status.NUMERICAL_ERROR])
    return np.select([result.status == Status.TIME_LIMIT, stuck], [Status.TIME_LIMIT, Status.NUMERICAL_ERROR], 0)


def _relative(affine: Affine, x: Float[np.ndarray, "... variables"]) -> Batch:
    """The value at x over the size of its terms. The floor on |x| keeps noise at the origin from counting."""
    at = {column: 1.0 if column == ONE else x[..., column] for column in affine}
    size = sum(np.abs(slope) * np.maximum(np.abs(at[column]), LEAST_ROW_SIZE) for column, slope in affine.items())
    return sum(slope * at[column] for column, slope in affine.items()) / np.maximum(size, np.finfo(float).tiny)


def _shared(sign: Batch) -> Batch:
    """One number if all instances agree, so that the rows it multiplies can stay shared."""
    return sign.flat[0] if sign.size and (sign == sign.flat[0]).all() else sign


def _through_callback(draft: Draft, rounded: frozenset[str]) -> list[Sign]:
    """The signs from the host, once the traced values are known. They have no derivative.

    A traced Problem cannot grow a ratio to mark an undefined constraint, so there that sign is 0 too.
    """
    import jax

    from jaxslr.derivatives.devices import callback_devices
    from jaxslr.derivatives.words import from_words, to_words
    from jaxslr.device.unstable import call_host

    leaves, structure = jax.tree.flatten(draft)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    traced = {k: to_words(jax.numpy.broadcast_to(leaf, shape)) for k, leaf in enumerate(leaves) if is_traced(leaf)}
    solve = _solver(callback_devices(None), rounded, NEVER)

    def on_host(words: dict[int, Any]) -> list[np.ndarray]:
        filled = [from_words(words[k]) if k in words else leaf for k, leaf in enumerate(leaves)]
        try:
            with np.errstate(all="ignore"):
                found = _established(jax.tree.unflatten(structure, filled), solve)
            signs = [sign.value * ~sign.undefined for sign in found]
        except Exception:  # raising in a callback is undefined behaviour; a NaN sign fails its instance
            logging.getLogger("jaxslr").exception("the signs of denominators failed inside a JAX callback")
            signs = [np.array(np.nan)] * len(draft.denominators)
        batch = np.broadcast_shapes(*map(np.shape, filled))
        return [np.broadcast_to(sign, batch).astype(np.float32) for sign in signs]

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for _ in draft.denominators]
    return [Sign(value) for value in call_host(on_host, shapes, traced)]
