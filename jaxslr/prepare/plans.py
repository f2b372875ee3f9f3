"""Choose a relaxation for each instance, and give it its data and its first box."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.engine import take
from jaxslr.incumbents import Incumbents
from jaxslr.ledger import Ledger, listed
from jaxslr.lp import intervals
from jaxslr.objective import Objective, apply
from jaxslr.prepare.charts import bound_rows, charted
from jaxslr.prepare.extremes import Extremes
from jaxslr.prepare.normal import constant_numerators
from jaxslr.prepare.survey import LP_FAILED, Survey, floors
from jaxslr.relaxations import outcome, paper, singular, variable
from jaxslr.result import Status

SHIFT = 0.5  # each ratio is shifted to start this share of its range above zero
CHART_ROWS = 20  # fixing a denominator pays while it turns at most this many bounds into rows


class Plan(NamedTuple):
    """Instances that share a relaxation and a shape."""

    relaxation: Callable[..., Any]
    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    data: Any
    box: Float[np.ndarray, "batch 2 edges"]
    hint: Float[np.ndarray, "batch hints"]
    needs_vertices: bool = False  # the box is open, or a ratio can be 0/0: interior points are no help

    def only(self, chosen: Bool[np.ndarray, " batch"]) -> "Plan":
        return self._replace(**take({name: getattr(self, name) for name in ("index", "data", "box", "hint")}, chosen))


def few_variables(variables: Any, branching_ratios: Any) -> Any:
    """Whether boxes of the variables are the better choice."""
    return variables < branching_ratios


def plan(survey: Survey, method: str, extremes: Extremes, incumbents: Incumbents, ledger: Ledger) -> Iterator[Plan]:
    if not len(survey.index):
        return
    free = (survey.region.lo < survey.region.hi).sum(1)
    branching = np.count_nonzero(~_convex(survey.objective), axis=1)
    wanted = few_variables(free, branching) if method == "auto" else method == "variable"
    by_variables = wanted & survey.compact & (survey.den_range[:, 0] > 0).all(1)
    if by_variables.any():
        part = take(survey, by_variables)
        incumbents.offer_best(part.index, part.landmarks[:, :: max(1, part.landmarks.shape[1] // 4)])
        data = variable.Data(part.region, part.objective, part.den_range)
        yield Plan(variable.bound, part.index, data, part.box, np.zeros((len(part.index), 0)))
    if not by_variables.all():
        yield from _outcome_plans(take(survey, ~by_variables), extremes, incumbents, ledger)


def paper_plan(survey: Survey, extremes: Extremes, ledger: Ledger) -> Iterator[Plan]:
    """The paper assumes a bounded region and positive denominators."""
    endless, touching = np.isinf(survey.region.hi - survey.region.lo), survey.den_range[:, 0] <= 0
    for bad, status, fault, names in (
        (endless, Status.INVALID_DATA, "a bounded region, but this one is unbounded along", "x[{}]"),
        (touching, Status.ZERO_DENOMINATOR, "denominators that stay away from zero, unlike that of", "ratio {}"),
    ):
        for k in np.flatnonzero(bad.any(1)):
            message = f"The paper's method needs {fault} {listed(names, bad[k])}. Use method='auto'."
            ledger.settle(np.arange(len(bad)) == k, status, message, survey.index)
    if (alive := ledger.pending[survey.index]).any():
        index, region, _, objective, den_range, _ = part = take(survey, alive)
        data = paper.first_ranges(region, objective, den_range, lambda forms: extremes.ranges(region, forms).safe)
        yield Plan(paper.bound, index, data, part.box, np.zeros((len(index), 0)))


def _convex(objective: Objective) -> Bool[np.ndarray, "batch ratios"]:
    level, rest = constant_numerators(objective)
    return np.isfinite(level) & (rest.num[..., -1] >= 0)


def _outcome_plans(survey: Survey, extremes: Extremes, incumbents: Incumbents, ledger: Ledger) -> Iterator[Plan]:
    """Shift each ratio until its numerator is positive, and fix one denominator where that pays."""
    index, (num, den, linear, offset) = survey.index, survey.objective
    least = floors(survey, extremes)
    ledger.settle(np.isinf(least.level).any(1), Status.NUMERICAL_ERROR, LP_FAILED, index)
    if len(unstarted := np.flatnonzero(np.isinf(incumbents.value[index]))):
        incumbents.offer_best(index[unstarted], least.point[unstarted])
    best = incumbents.best.point[index]

    # The part of a ratio's range that matters is what it takes where the other terms are least.
    points = np.concatenate([least.point, best[:, None]], axis=1)
    span = np.fmax.reduce((num @ points.mT) / (den @ points.mT), axis=2) - least.level[:, :-1]
    reach = intervals.ranges(num - least.level[:, :-1, None] * den, survey.region.lo, survey.region.hi)[1]
    span = np.fmax(span, 0.01 * reach / apply(den, best))  # all those points may be one
    slack = incumbents.value[index] - offset - least.level.sum(1)
    margin = SHIFT * np.maximum(np.fmin(span, slack[:, None] / 2), 0) + 1e-13 * np.abs(num).max(2)
    convex, (level, rest) = _convex(survey.objective), constant_numerators(survey.objective)
    shift = np.where(convex, level, least.level[:, :-1] - margin)
    shifted = np.where(convex[..., None], rest.num, num - shift[..., None] * den)
    survey = survey._replace(objective=Objective(shifted, den, linear, offset + shift.sum(1)))
    floor = survey.objective.offset + least.level[:, -1]

    live = shifted.any(2)
    largest = np.where(live, np.nan_to_num(apply(shifted, best) / apply(den, best)), -1).argmax(1)
    affordable = bound_rows(survey) * (linear.shape[1] - 1) <= CHART_ROWS
    affine = (survey.region.lo[:, -1] == survey.region.hi[:, -1]) & survey.compact & survey.steady.all(1)
    chart = affine & affordable & ~linear.any(1) & ~(convex & live).any(1) & (live.sum(1) > 1)
    alive = ledger.pending[index]
    if (chosen := alive & ~chart).any():
        yield from _ranged(take(survey, chosen), floor[chosen], best[chosen], extremes, ledger)
    if (chosen := alive & chart).any():
        yield from _with_one_linear(take(survey, chosen), largest[chosen], best[chosen], extremes, ledger)


def _with_one_linear(
    survey: Survey,
    ratio: Int[np.ndarray, " batch"],
    best: Float[np.ndarray, "batch columns"],
    extremes: Extremes,
    ledger: Ledger,
) -> Iterator[Plan]:
    """Fix that ratio's denominator, which leaves one dimension less to search."""
    num, den, _, offset = survey.objective
    each, others = np.arange(len(ratio)), np.arange(num.shape[1] - 1)
    others = others + (others >= ratio[:, None])
    at_best = (den[each, ratio] * best).sum(1, keepdims=True)
    at_best = np.where(at_best > 0, at_best, 1)
    h, h_range = den[each, ratio] / at_best, survey.den_range[each, :, ratio] / at_best
    objective = Objective(num[each[:, None], others], den[each[:, None], others], num[each, ratio] / at_best, offset)
    survey = survey._replace(objective=objective, den_range=np.take_along_axis(survey.den_range, others[:, None], 2))
    for chosen, part in charted(survey, h, h_range):
        yield from _ranged(part, offset[chosen], best[chosen], extremes, ledger)


def _ranged(
    survey: Survey,
    floor: Float[np.ndarray, " batch"],
    best: Float[np.ndarray, "batch columns"],
    extremes: Extremes,
    ledger: Ledger,
) -> Iterator[Plan]:
    """Plans whose first box is the range of each numerator, and whose first tangents touch at the best point."""
    index, region, _, objective, den_range, _ = survey
    box = np.maximum(extremes.ranges(region, objective.num).safe, 0)
    ledger.settle(
        ~np.isfinite(box).all((1, 2)) | (box[:, 0] > box[:, 1]).any(1), Status.NUMERICAL_ERROR, LP_FAILED, index
    )
    top = apply(objective.num, best)
    slopes = (
        top / apply(objective.den, best) / np.sqrt(np.clip(top, np.maximum(box[:, 0], 1e-2 * box[:, 1]), box[:, 1]))
    )
    slopes = np.maximum(slopes, 0.01 * np.sqrt(box[:, 1]) / den_range[:, 1])
    slopes = np.where(box[:, 1] > 0, np.where(np.isfinite(slopes) & (slopes > 0), slopes, np.sqrt(box[:, 1])), 0)
    data = outcome.Data(region, objective, floor)

    vanishing = (den_range[:, 0] < singular.NEAR_FACE**2) & (box[:, 0] < singular.NEAR_FACE**2 * box[:, 1])
    alive, at_face = ledger.pending[index], vanishing.any(1)
    for needs_vertices in (False, True):
        if (chosen := alive & ~at_face & (survey.compact != needs_vertices)).any():
            yield Plan(outcome.bound, index, data, box, slopes, needs_vertices).only(chosen)
    if (chosen := alive & at_face).any():
        tau = np.broadcast_to(np.eye(best.shape[1])[-1], best.shape)
        guards = np.concatenate([objective.den * vanishing[..., None], tau[:, None]], axis=1)
        box = np.concatenate([box, np.ones_like(box) * [[0], [1e300]]], axis=2)
        yield Plan(singular.bound, index, singular.Data(*data, guards), box, slopes, True).only(chosen)
