"""Keeping a plan from one instance to the next while it is best, so that a sweep does not hop between ties."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, fields
from jaxslr.answers import Answers
from jaxslr.exact import Outcome, verify
from jaxslr.exact.objective import Objectives, estimate, surely_closed
from jaxslr.fields import Instances
from jaxslr.judge import Case, hidden, screen
from jaxslr.judge.points import rows_hold, unpacked
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.reasons import no_reasons
from jaxslr.result import Result, Status
from jaxslr.runtime import trees
from jaxslr.tolerances import ANOTHER_POINT, FEASIBLE, LP_SHARE, PRIMAL_FEASIBILITY, ROUNDING, TIED

LONG_RUN = 16  # instances, which repay reading one exact point
MOST_ROUNDS = 16  # each settles at least one more run of ties in every stretch of them

Index = Int[np.ndarray, " chosen"]
Plans = Float[np.ndarray, "chosen variables"]
Mask = Bool[np.ndarray, " batch"]


class Series(NamedTuple):
    """The instances of a flat batch, in an order in which each may keep the plan of the one before."""

    problem: Problem
    follows: Mask  # false where an instance has nothing to do with the one before
    is_defined: Callable[[Index, Plans], Bool[np.ndarray, " chosen"]]  # the constraints, at these plans
    options: Options
    deadline: Deadline


def with_plans_kept(
    series: Series,
    result: Result,
    before: Float[np.ndarray, " variables"] | None,
    solve: Callable[[Problem], Result] | None,
) -> tuple[Result, Index]:
    """Return the result with each instance at the plan before it wherever that is as good, and which have changed.

    `before` is the plan before the first instance. `solve` finds the new duals; without it they may be NaN.
    """
    is_optimal = result.status == Status.OPTIMAL
    may_change = series.follows & is_optimal & (result.verified | (not series.options.exact))
    may_change &= np.append(before is not None, is_optimal[:-1])
    none = np.zeros(0, int)
    if not may_change.any():
        return result, none
    instances = fields.select(vars(series.problem), np.arange(len(result)))
    if before is None and not _may_hop(series, instances, result, may_change):
        return result, none
    plans = np.vstack([result.x[:1] if before is None else before, result.x])  # so plans[k] comes before instance k

    def is_tied(index: Index, source: Index) -> Bool[np.ndarray, " chosen"]:
        return _is_tied(series, fields.subset(instances, index), result, index, plans[source])

    source = _sources(may_change, _differ(series, plans[:-1], plans[1:]), is_tied)
    index = np.flatnonzero(source != np.arange(len(result)) + 1)
    index = index[_differ(series, plans[source[index]], result.x[index])]
    if not len(index):
        return result, none

    answers = _answers(series, fields.subset(instances, index), result[index], plans[source[index]])
    holds = ~np.isnan(answers.value) & (answers.exact.astype(bool) | (not series.options.exact))
    index = index[holds]
    kept = _moved(series.problem, result[index], Answers(*(field[holds] for field in answers)), index, solve)
    return Result(**trees.with_part(vars(result), index, vars(kept))), index


@np.errstate(all="ignore")  # a plan may be at a pole of another instance
def _may_hop(series: Series, instances: Instances, result: Result, may_change: Mask) -> bool:
    """Return whether some plan differs from the one before, though that has about its value. This test is cheap."""
    if series.problem._epigraphs:  # the hidden variables would first have to follow
        return True
    x = result.x[:-1]
    later = Instances(*(field[1:] for field in instances))
    ratios = (batches.apply(later.num, x) + later.num0) / (batches.apply(later.den, x) + later.den0)
    value = getattr(later.weights * ratios, series.problem.reduce)(1) + np.vecdot(later.c, x) + later.c0
    is_near = np.abs(value - result.value[1:]) <= series.options.tolerance(value)
    index = np.flatnonzero(may_change[1:] & is_near & (x != result.x[1:]).any(1))
    return bool(_differ(series, x[index], result.x[index + 1]).any())


def _sources(may_change: Mask, hops: Mask, is_tied: Callable[[Index, Index], np.ndarray]) -> Index:
    """Return for each instance k the place of its plan among all: k + 1 for its own, or that of an earlier one.

    Going down the rows one by one would be slow. So each round supposes that a run of ties all have the plan of its
    head, and tests just the rows whose predecessor has thereby changed.
    """
    own = np.arange(len(may_change)) + 1
    tested = own - 1
    ties = np.zeros(len(own), bool)
    index = np.flatnonzero(may_change & hops)
    ties[index] = is_tied(index, tested[index])
    if not ties.any():
        return own
    ties |= may_change & ~hops

    for _ in range(MOST_ROUNDS):
        source = np.maximum.accumulate(np.where(ties, 0, own))
        offered = np.append(0, source[:-1])
        index = np.flatnonzero(may_change & (offered != tested))
        if not len(index):
            break
        tested[index] = offered[index]
        ties[index] = is_tied(index, tested[index])
    return np.where(ties, tested, own)


def _differ(series: Series, first: Plans, second: Plans) -> Bool[np.ndarray, " chosen"]:
    """Return where two plans are more than roundings of each other. Hidden variables follow the others."""
    epigraphs = series.problem._epigraphs
    declared = first.shape[1] - (len(epigraphs.signs) if epigraphs else 0)
    first = first[:, :declared]
    second = second[:, :declared]
    size = np.abs(first)
    noise = PRIMAL_FEASIBILITY * batches.largest(size)[:, None]
    is_whole = series.problem._traits.whole(declared)
    return (np.abs(first - second) > np.where(is_whole, 0, ANOTHER_POINT * size + noise)).any(1)


def _placed(problem: Problem, instances: Instances, plans: Plans) -> Plans:
    """Return the plans with any hidden variables at their terms in these instances."""
    return hidden.at_their_terms(problem._epigraphs, instances, plans) if problem._epigraphs else plans


@np.errstate(all="ignore")  # a plan may be at a pole of another instance
def _is_tied(series: Series, instances: Instances, result: Result, index: Index, plans: Plans) -> np.ndarray:
    """Return which plans are feasible in these instances, and as good as the result's own but for rounding."""
    x = _placed(series.problem, instances, plans)
    found = estimate(Objectives.of(instances, series.problem._traits.reduce), x, np.zeros_like(x))
    value = result.value[index]
    tolerance = series.options.tolerance(value)
    ties = np.abs(found.value - value) <= np.minimum(TIED * found.size, LP_SHARE * tolerance)
    ties &= np.abs(found.value - result.bound[index]) + found.error <= tolerance

    chosen = np.flatnonzero(ties)
    if len(chosen):
        instances = fields.subset(instances, chosen)
        x = x[chosen]
        is_within = (np.abs(np.clip(x, instances.lb, instances.ub) - x) <= ROUNDING * np.abs(x)).all(1)
        ties[chosen] = is_within & rows_hold(instances, x) & series.is_defined(index[chosen], x)
    return ties


def _answers(series: Series, instances: Instances, own: Result, plans: Plans) -> Answers:
    """Return the answers at these plans, after the checks that the solver gives its own."""
    traits = series.problem._traits
    case = screen(instances, traits, series.options, series.deadline.at)
    x = _placed(series.problem, instances, plans)
    x = np.where(traits.whole(x.shape[1]), x, np.clip(x, instances.lb, instances.ub))
    value = estimate(Objectives.of(instances, traits.reduce), x, np.zeros_like(x)).value
    bound = traits.sign * np.minimum(traits.sign * own.bound, traits.sign * value)

    verified = _verified(case, x, bound, series.options.tolerance(value)) if series.options.exact else own.verified
    duals = np.hstack([own.dual_ub, own.dual_eq])
    answers = Answers(no_reasons(len(x)), x, value, bound, own.nodes, duals, verified.astype(object))
    return hidden.as_written(case, answers) if traits.epigraphs else answers


def _verified(
    case: Case, x: Plans, bound: Float[np.ndarray, " chosen"], tolerance: Float[np.ndarray, " chosen"]
) -> Mask:
    """Return where an exactly feasible point beside x closes the gap.

    A run of instances with one region and one plan share that point, so only the first of a long run has it found.
    """
    shares_point = np.zeros(len(x), bool)
    if all(len(batches.distinct(getattr(case.instances, name))) == 1 for name in fields.REGION):
        shares_point[1:] = (x[1:] == x[:-1]).all(1)
    run = np.cumsum(~shares_point)
    shares_point &= np.bincount(run)[run] >= LONG_RUN

    first = np.flatnonzero(~shares_point)
    instances = fields.with_integers_fixed(fields.subset(case.instances, first), case.traits, x[first])
    checked = verify(instances, case.traits.reduce, x[first], bound[first], tolerance[first], None, case.deadline)
    owner = np.cumsum(~shares_point) - 1
    verified = (checked.outcome == Outcome.VERIFIED)[owner]

    radius = np.zeros((len(first), x.shape[1]))
    for k in np.unique(owner[shares_point & verified]):
        _, _, point = unpacked(checked.exact[k])
        radius[k] = np.abs(point - x[first[k]]) + ROUNDING * np.abs(point)
    objectives = Objectives.of(case.instances, case.traits.reduce)
    return verified & (~shares_point | surely_closed(objectives, x, radius[owner], bound, tolerance))


def _moved(
    problem: Problem, own: Result, answers: Answers, index: Index, solve: Callable[[Problem], Result] | None
) -> Result:
    """Return the results at their new plans. The duals of one optimum need not be those of another.

    At any optimum they are those of the objective's tangent there, with the whole numbers held still.
    """
    moved = replace(own, x=answers.x, value=answers.value, bound=answers.bound, _exact=np.full(len(index), None))
    if not (solve and len(index)):
        return replace(moved, dual_ub=np.nan * own.dual_ub, dual_eq=np.nan * own.dual_eq)
    linear = solve(_tangent(problem, index, answers.x))
    return replace(moved, dual_ub=linear.dual_ub, dual_eq=linear.dual_eq)


def _tangent(problem: Problem, index: Index, x: Plans) -> Problem:
    """Return these instances with each ratio replaced by its tangent at x, within a box around x."""
    data = fields.with_integers_fixed(fields.select(vars(problem), index), problem._traits, x)
    bottom = batches.apply(data.den, x) + data.den0
    ratios = (batches.apply(data.num, x) + data.num0) / bottom
    slopes = (data.num - ratios[..., None] * data.den) / bottom[..., None]
    if problem.reduce != "sum":  # the tangent of a ratio that does not count might come to count
        terms = data.weights * ratios
        extreme = getattr(terms, problem.reduce)(1, keepdims=True)
        slopes *= (np.abs(terms - extreme) <= FEASIBLE * np.abs(terms).max(1, keepdims=True))[..., None]
    reach = 1 + np.abs(x)  # a slope that is only rounding must not run away
    tangents = dict(num=slopes, num0=ratios - batches.apply(slopes, x), den=0 * slopes, den0=np.ones_like(ratios))
    box = dict(lb=np.maximum(data.lb, x - reach), ub=np.minimum(data.ub, x + reach))
    linear = Problem.tree_unflatten((problem.sense, problem.reduce, (), 0, None), data._replace(**tangents, **box))
    return linear._known_to_float32(problem._rounded)
