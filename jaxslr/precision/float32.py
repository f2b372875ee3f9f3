"""Regions that only float32's rounding has made empty, as when supplies and demands should each sum to 1.

An LP finds the point that breaks the rows least. If rounding can account for that, the limits move to admit it.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields
from jaxslr.batches import apply
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.result import Result, Status
from jaxslr.steps.results import write
from jaxslr.tolerances import FLOAT32_ROUNDING, LEAST_ROW_SIZE, PRIMAL_FEASIBILITY

NEAREST = "The constraints agree only up to the rounding of float32, so the nearest consistent problem was solved. "

Solver = Callable[[Instances, Traits, Options], Result]
Rows = Float[np.ndarray, "batch rows"]


def repair(
    result: Result,
    arrays: Mapping[str, np.ndarray],
    traits: Traits,
    rounded: Collection[str],
    options: Options,
    solve: Solver,
) -> None:
    """Overwrite the results of such instances. `rounded` names the region's fields that were given in float32."""
    no_point = (result.status == Status.INFEASIBLE) | (result.status == Status.NUMERICAL_ERROR) & np.isnan(result.value)
    if not len(index := np.flatnonzero(no_point)):
        return
    consistent, found = _nearest(fields.select(arrays, index), rounded, options, solve)
    if len(chosen := np.flatnonzero(found)):
        again = solve(fields.subset(consistent, chosen), traits, replace(options, exact=False))
        better = again.status != Status.INFEASIBLE
        again = replace(again, message=NEAREST + again.message)
        write(result, index[chosen[better]], again[better])


def _nearest(
    given: Instances, rounded: Collection[str], options: Options, solve: Solver
) -> tuple[Instances, Bool[np.ndarray, " batch"]]:
    """The instances with their limits moved, and whether those are consistent and have moved only by rounding."""
    bounds_rounded = "lb" in rounded or "ub" in rounded
    crossed = bounds_rounded & (given.lb > given.ub) & (given.lb - given.ub < 2 * FLOAT32_ROUNDING * np.abs(given.lb))
    if crossed.any():
        middle = (given.lb + given.ub) / 2
        given = given._replace(lb=np.where(crossed, middle, given.lb), ub=np.where(crossed, middle, given.ub))
    A = np.concatenate([given.A_ub, given.A_eq], axis=1)
    b = np.concatenate([given.b_ub, given.b_eq], axis=1)
    equality = np.arange(b.shape[1]) >= given.b_ub.shape[1]
    in_A, in_b = (np.where(equality, f"{side}_eq" in rounded, f"{side}_ub" in rounded) for side in "Ab")
    limit = np.where(np.isfinite(b), np.abs(b), 0)
    guess = _guessed_sizes(A, b, given)

    def rounded_sizes(x: Float[np.ndarray, "batch variables"]) -> Rows:
        """The size of the rounded terms of each row. A vast x would explain anything, so it counts only so far."""
        on_bound = ("lb" in rounded) & np.isclose(x, given.lb, atol=0) | ("ub" in rounded) & np.isclose(
            x, given.ub, atol=0
        )
        terms = np.where(in_A, apply(np.abs(A), np.abs(x)), apply(np.abs(A), np.abs(x) * on_bound))
        return np.maximum(in_b * limit, np.minimum(terms, guess / LEAST_ROW_SIZE))

    # The sizes depend on the point, so a second LP uses those at the first one's.
    sizes = movable = guess * (in_A | in_b | bounds_rounded)
    shift = np.zeros(b.shape)
    found = np.zeros(len(b), bool)
    for _ in range(2):
        if not len(index := np.flatnonzero(~found & ~np.isnan(sizes).any(1))):
            break
        x = np.full(given.lb.shape, np.nan)
        x[index] = _least_violation(
            A[index], b[index], equality, sizes[index], fields.subset(given, index), options, solve
        )
        excess = np.where(equality, apply(A, x) - b, np.maximum(apply(A, x) - b, 0))
        allowed = FLOAT32_ROUNDING * rounded_sizes(x) + PRIMAL_FEASIBILITY * (guess + apply(np.abs(A), np.abs(x)))
        close = (np.abs(excess) <= allowed).all(1) & ~np.isnan(x).any(1)
        shift[close] = excess[close]
        found = found | close
        sizes = rounded_sizes(x) + FLOAT32_ROUNDING * movable
    return given._replace(b_ub=(b + shift)[:, ~equality], b_eq=(b + shift)[:, equality]), found


def _guessed_sizes(A: Float[np.ndarray, "batch rows variables"], b: Rows, given: Instances) -> Rows:
    """The size of each row's terms, if x is as large as the limits and bounds mostly suggest."""
    largest = np.abs(A).max(2, initial=0)
    hints = np.ma.masked_equal(np.ma.masked_invalid(np.abs(np.column_stack([b / largest, given.lb, given.ub]))), 0)
    return np.where(np.isfinite(b), np.maximum(np.abs(b), largest * np.ma.median(hints, axis=1).filled(1)[:, None]), 0)


def _least_violation(
    A: Float[np.ndarray, "batch rows variables"],
    b: Rows,
    equality: Bool[np.ndarray, " rows"],
    sizes: Rows,
    given: Instances,
    options: Options,
    solve: Solver,
) -> Float[np.ndarray, "batch variables"]:
    """The x in the bounds with A x - b <= t * sizes, on both sides of an equality, for the least t; or NaN."""
    sides = np.concatenate([A, -A[:, equality]], axis=1)
    rows = np.concatenate([sides, -np.column_stack([sizes, sizes[:, equality]])[..., None]], axis=2)
    t = np.eye(1, rows.shape[2], A.shape[2])
    lb, ub = (np.pad(ends, ((0, 0), (0, 1)), constant_values=end) for ends, end in ((given.lb, 0), (given.ub, np.inf)))
    objective = dict(num=t, num0=0, den=0 * t, den0=1, weights=1, c=0, c0=0)
    region = dict(A_ub=rows, b_ub=np.column_stack([b, -b[:, equality]]), A_eq=None, b_eq=None, lb=lb, ub=ub)
    lp = fields.select(fields.checked(objective | region), np.arange(len(b)))
    accuracy = Options(atol=LEAST_ROW_SIZE * FLOAT32_ROUNDING, rtol=LEAST_ROW_SIZE, kernel=options.kernel, exact=False)
    return solve(lp, Traits(), accuracy).x[:, :-1]
