"""Checking points against the user's own data: rows, bounds, whole numbers, denominators and the value.

Floating point settles nearly all of them. Where it leaves a doubt, an exactly feasible point beside x takes its place.
"""

from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, exact, fields, reasons, sparse
from jaxslr.exact import Outcome
from jaxslr.exact.objective import Estimate, Objectives, estimate
from jaxslr.fields import Instances
from jaxslr.judge.case import Case, Points, Standing
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.trees import kept, put, take
from jaxslr.subproblems import Findings, Goal, Subproblems
from jaxslr.tolerances import ANOTHER_POINT, FEASIBLE, LP_SHARE, ON_BOUND, PRIMAL_FEASIBILITY, ROUNDING

Index = Int[np.ndarray, " chosen"]
X = Float[np.ndarray, "batch variables"]


def examine(case: Case, standing: Standing, subproblems: Subproblems, findings: Findings) -> None:
    """Keep the best of each instance's points that pass.

    The subproblem of least bound mostly has it, and then the others need no look.
    """
    rows = np.flatnonzero(findings.has_point)
    is_first = _least_for_each(subproblems.owner[rows], findings.bound[rows])
    _keep_best(case, standing, subproblems.owner, findings, rows[is_first])
    rows = rows[~is_first]
    if len(rows):
        may_be_better = findings.bound[rows] < standing.best.merit(case.options)[subproblems.owner[rows]]
        _keep_best(case, standing, subproblems.owner, findings, rows[may_be_better])


def _keep_best(case: Case, standing: Standing, owners: Index, findings: Findings, rows: Index) -> None:
    """Check the points of these rows of the findings, and keep each that is the best of its instance so far."""
    if not len(rows):
        return
    owner = owners[rows]
    points = _checked(case, fields.subset(case.instances, owner), kept(findings, rows))
    merit = points.merit(case.options)
    is_better = _least_for_each(owner, merit) & (merit < standing.best.merit(case.options)[owner])
    put(standing.best, owner[is_better], kept(points, is_better))


def _least_for_each(owner: Index, key: Float[np.ndarray, " chosen"]) -> Bool[np.ndarray, " chosen"]:
    """Choose for each owner its first entry of least key."""
    if (owner[1:] > owner[:-1]).all():
        return np.ones(len(owner), bool)
    order = np.lexsort((key, owner))
    chosen = np.zeros(len(owner), bool)
    chosen[order] = np.diff(owner[order], prepend=-1) > 0
    return chosen


def _checked(case: Case, instances: Instances, findings: Findings) -> Points:
    """Return the points of the findings with their values, or exact ones beside them, or else none."""
    whole = case.traits.whole(findings.x.shape[1])
    evaluated = _evaluated_sparsely if instances.is_sparse else _evaluated
    x, is_feasible, (value, error, size, leader) = evaluated(
        instances, findings.x, findings.unit, whole, case.traits.reduce
    )
    nonbasic = findings.nonbasic
    if instances.is_sparse:
        nonbasic = nonbasic[:, :0]
    if case.traits.is_worst_ratio:  # its descent does not end on a basis of the region
        nonbasic = np.full_like(nonbasic, -1)
    no_exact = np.full(len(x), None)
    points = Points(
        x, case.traits.sign * value, error, size, leader, findings.duals, nonbasic, findings.unattained.copy(), no_exact
    )

    accuracy = LP_SHARE * case.options.tolerance(value)
    index = np.flatnonzero(~is_feasible | ~(error <= accuracy))
    if len(index):
        near = np.nan_to_num(points.value[index], posinf=0, neginf=0)
        outcome = _made_exact(case, fields.subset(instances, index), points, index, near, accuracy[index])
        is_unsettled = (outcome == Outcome.INCONSISTENT) | (outcome == Outcome.OUT_OF_TIME)
        stands_as_it_is = is_unsettled & is_feasible[index] & np.isfinite(value + error)[index]
        points.discard(index[~points.exact[index].astype(bool) & ~stands_as_it_is])
    return points


def _evaluated(
    instances: Instances, x: X, unit: X, whole: Bool[np.ndarray, " variables"], reduce: str
) -> tuple[X, Bool[np.ndarray, " batch"], Estimate]:
    """Return the points as `feasible` leaves them, whether they are feasible, and the objective there."""
    x, is_feasible = feasible(instances, x, unit, whole)
    # The truly feasible point may be a rounding error away, except in the variables that are whole or on a bound.
    is_exact = whole | (x == instances.lb) | (x == instances.ub)
    radius = np.where(is_exact, 0, ON_BOUND * unit + ROUNDING * np.abs(x))
    return x, is_feasible, estimate(Objectives.of(instances, reduce), x, radius)


def _evaluated_sparsely(
    instances: Instances, x: X, unit: X, whole: Bool[np.ndarray, " variables"], reduce: str
) -> tuple[X, Bool[np.ndarray, " batch"], Estimate]:
    """Do the same on a large region, without the many variables that are zero at every point. It changes x."""
    used = fields.used_variables(instances, x)
    narrow = x[:, used]
    unit = batches.stretched(batches.distinct(unit)[:, used], len(x))
    checked, is_feasible, value = _evaluated(fields.with_variables(instances, used), narrow, unit, whole[used], reduce)
    changed = np.flatnonzero((checked != narrow).any(1))
    x[np.ix_(changed, used)] = checked[changed]
    return x, is_feasible, value


def feasible(
    instances: Instances, x: X, unit: X, whole: Bool[np.ndarray, " variables"]
) -> tuple[X, Bool[np.ndarray, " batch"]]:
    """Return the points, whole and within their bounds, and whether they meet the rows.

    A row is judged by its terms at x. So one whose terms are all rounding noise fails, until that is set to zero.
    """
    x = np.clip(x, instances.lb, instances.ub)
    is_whole = np.ones(len(x), bool)
    if whole.any():
        x = np.where(whole, np.rint(x) + 0.0, x)
        is_whole = (~whole | (instances.lb <= x) & (x <= instances.ub)).all(1)
    holds = rows_hold(instances, x)
    index = np.flatnonzero(~holds)
    if len(index):
        part = fields.subset(instances, index)
        is_noise = ~whole & (np.abs(x[index]) <= PRIMAL_FEASIBILITY * unit[index])
        cleaned = np.clip(np.where(is_noise, 0, x[index]), part.lb, part.ub)
        holds[index] = rows_hold(part, cleaned)
        x[index] = np.where(holds[index, None], cleaned, x[index])
    return x, holds & is_whole


def rows_hold(instances: Instances, x: X) -> Bool[np.ndarray, " batch"]:
    """Return whether each row is met to within a small share of its terms at x."""
    holds = np.isfinite(x).all(1)
    for A, b, is_equality in ((instances.A_ub, instances.b_ub, False), (instances.A_eq, instances.b_eq, True)):
        if not b.size:
            continue
        excess = batches.apply(A, x) - b
        if is_equality:
            excess = np.abs(excess)
        limits = batches.magnitude(b)
        if (excess <= FEASIBLE * limits).all():
            continue
        terms = batches.apply(batches.magnitude(A), np.abs(x))
        holds &= (excess <= FEASIBLE * np.maximum(terms, limits)).all(1)
    return holds


def _made_exact(
    case: Case,
    instances: Instances,
    points: Points,
    index: Index,
    target: Float[np.ndarray, " chosen"],
    tolerance: Float[np.ndarray, " chosen"],
) -> Int[np.ndarray, " chosen"]:
    """Replace these points by exactly feasible ones beside them, where there are any, and return the outcomes."""
    verdicts = exact_check(case, instances, take(points, index), target, tolerance)
    for place in np.flatnonzero(verdicts.exact.astype(bool)):
        instance = fields.subset(instances, np.array([place]))
        _replace_by_exact(case, instance, points, index[place], verdicts.exact[place])
    return verdicts.outcome


def exact_check(
    case: Case,
    instances: Instances,
    points: Points,
    target: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
    engine: Engine | None = None,
) -> exact.Verdicts:
    """Look for an exactly feasible point beside each x, whose value is within the tolerance of the target."""
    x = points.x
    whole = case.traits.whole(x.shape[1])
    if whole.any():  # bounds that cross leave no point, as they should if a whole number is beyond the user's
        lb = np.where(whole, np.maximum(x, instances.lb), instances.lb)
        ub = np.where(whole, np.minimum(x, instances.ub), instances.ub)
        instances = instances._replace(lb=lb, ub=ub)
    return exact.verify(
        instances, case.traits.reduce, x, case.traits.sign * target, tolerance, points.nonbasic, case.deadline, engine
    )


def unpacked(entry: object) -> tuple[tuple[int, ...], Fraction, Float[np.ndarray, " variables"]]:
    """Return an entry of `Result._exact` as its integers, its exact value and its rounded point."""
    integers = entry() if callable(entry) else entry
    assert isinstance(integers, tuple)
    numerator, denominator, divisor, *coordinates = integers
    return integers, Fraction(numerator, denominator), np.array([coordinate / divisor for coordinate in coordinates])


def replace_if_beside(case: Case, best: Points, k: int, entry: object) -> bool:
    """Put an exact point in the place of an instance's best if it is all but that, and return whether it is."""
    if not _is_beside(case.instances, k, best.x[k], entry):
        return False
    _replace_by_exact(case, fields.subset(case.instances, np.array([k])), best, k, entry)
    return True


def _is_beside(instances: Instances, k: int, x: Float[np.ndarray, " variables"], entry: object) -> bool:
    """Return whether an exact point is all but x, as each row with a right-hand side sees it.

    Where rounded data has made dependent rows independent, the nearest exact point can be another plan altogether.
    """
    _, _, exact_x = unpacked(entry)
    magnitudes = abs(sparse.stacked([instances.A_ub[k], instances.A_eq[k]]))
    sides = np.abs(np.concatenate([instances.b_ub[k], instances.b_eq[k]]))
    terms = sparse.times(magnitudes, np.abs(x)) + sides
    has_moved = sparse.times(magnitudes, np.abs(exact_x - x)) > ANOTHER_POINT * terms
    return not (has_moved & (sides > 0)).any()


def _replace_by_exact(case: Case, instance: Instances, points: Points, k: int, entry: object) -> None:
    """Put an entry of `Result._exact` in the place of the instance's point, with its coordinates and value rounded."""
    integers, value, x = unpacked(entry)
    if abs(value) > np.finfo(float).max:
        points.discard(np.array([k]))
        return
    points.x[k] = x
    points.value[k] = case.traits.sign * float(value)
    points.error[k] = ROUNDING * abs(points.value[k]) + np.finfo(float).smallest_subnormal * (value != 0)
    points.exact[k] = integers

    # Under a steep slope, the terms at the exact point are nothing like those a rounding error away.
    terms = estimate(Objectives.of(instance, case.traits.reduce), x[None], np.zeros((1, len(x))))
    points.size[k] = np.nan_to_num(terms.size[0], posinf=0)
    points.leader[k] = terms.leader[0]


def sound_bounds(case: Case, standing: Standing, subproblems: Subproblems) -> Float[np.ndarray, " batch"]:
    """Return the bounds of the subproblems, without those that their instance's best point refutes."""
    refuted = _refuted(case, standing.best, subproblems)
    if len(refuted):
        _confirm(case, standing.best, np.unique(subproblems.owner[refuted]))
        refuted = _refuted(case, standing.best, subproblems)
    bound = subproblems.bound.copy()
    bound[refuted] = -np.inf

    # One whole point among poles is all that was asked for.
    bound[(subproblems.goal == Goal.POINT_AMONG_POLES) & standing.has_whole_pole[subproblems.owner]] = np.inf
    return bound


def _refuted(case: Case, best: Points, subproblems: Subproblems) -> Index:
    """Return the subproblems whose bound lies above the value of a point of their own."""
    ceiling = best.value + best.error + LP_SHARE * case.options.tolerance(best.value)
    rows = np.flatnonzero(subproblems.bound > ceiling[subproblems.owner])
    suspects = take(subproblems, rows)
    is_own = suspects.goal != Goal.POINT_AT_POLE
    if suspects.box is not None:
        x = best.x[suspects.owner]
        is_own &= ((suspects.box[:, 0] <= x) & (x <= suspects.box[:, 1])).all(1)
    if case.traits.is_best_ratio:
        is_own &= (suspects.ratio == best.leader[suspects.owner]) | (suspects.bound == np.inf)
    return rows[is_own]


def _confirm(case: Case, best: Points, index: Index) -> None:
    """Replace each of these best points by the exactly feasible one beside it, if that has another value.

    A point that beats a safe bound may owe its value to a steep slope and a row that it misses by rounding.
    """
    index = index[~best.exact[index].astype(bool) & ~reasons.present(best.unattained[index])]
    if not len(index):
        return
    points = take(best, index)
    accuracy = LP_SHARE * case.options.tolerance(points.value)
    checked = exact_check(case, fields.subset(case.instances, index), points, points.value, accuracy)
    for k, outcome, entry in zip(index, checked.outcome, checked.exact):
        if outcome == Outcome.GAP_OPEN:
            replace_if_beside(case, best, k, entry)
