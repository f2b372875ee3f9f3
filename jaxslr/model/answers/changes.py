"""Where a model's plan changes along one parameter, in the model's own names."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from jaxslr import batches, fields
from jaxslr.io.output import STATUS_NAMES, affine_at, answer_names
from jaxslr.io.table import Scenarios
from jaxslr.model.answers.layout import Layout
from jaxslr.model.answers.scenarios import Cases, Job, without_answers
from jaxslr.model.answers.wording import explained, limit_names
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import INEQUALITY
from jaxslr.model.posing.poser import Posed, Poser
from jaxslr.options import NEVER, Deadline
from jaxslr.result import Result, Status
from jaxslr.tolerances import FEASIBLE, NEGLIGIBLE
from jaxslr.what_if import stretches
from jaxslr.what_if.stretches import Found, Plan, Request, Stretch, slack_in

log = logging.getLogger(__name__)

# Near a jump, two optima differ by little. So where there can be several, the gap is closed this much further.
FINER_ATOL = 1e-3
FINER_RTOL = 1e-2

COLUMNS = ("from", "to", "begins", "status", "value_from", "value_to", "binds", "frees")


class Span(NamedTuple):
    """The range of a parameter."""

    name: str
    low: float
    high: float

    def check(self) -> None:
        """Raise ValueError unless it has a width."""
        if not (math.isfinite(self.high - self.low) and self.low < self.high):
            raise ValueError(
                f"the range of {self.name} must rise between finite ends, not {self.low:g} to {self.high:g}"
            )


class Changes(NamedTuple):
    """The stretches of a span, as rows and as the plans that were found in each."""

    rows: pa.Table
    found: Found


class Explorer:
    """Solves a model along a span, with its other parameters set. Raises ValueError for a model that has for_each."""

    def __init__(self, poser: Poser, span: Span, settings: Mapping[str, float], layout: Layout) -> None:
        if poser.each:
            raise ValueError("changes follows one plan, and for_each makes many; use a sweep")
        span.check()
        if span.name in settings:
            raise ValueError(f"parameter {span.name} is given twice: a range, and one value")
        self._poser = poser
        self.span = span
        self._settings = dict(settings)
        self.layout = layout
        draft = poser.at_defaults
        self._is_whole = np.pad(poser.symbols.integrality(), (0, len(draft.hidden)))
        self._ratios = draft.size.ratios

    def changes(self, job: Job) -> Changes:
        """Return a row for each stretch on which the plan keeps its shape."""

        def solve(requests: Sequence[Request]) -> list[Plan]:
            posed = self._pose([request.at for request in requests], job.deadline)
            result = self._solve(posed, requests, job)
            return self._plans(posed, requests, result)

        found = stretches.find(self.span.low, self.span.high, self._is_whole, solve)
        if not found.is_complete:
            widest = max(np.diff([plan.at for each in found.stretches for plan in each.plans]))
            log.warning(f"the time limit came first, so the ends of the stretches may be off by up to {widest:.3g}")
        return Changes(self._rows(found), found)

    def answers(self, plans: Sequence[Plan]) -> pa.Table:
        """Return the columns that are shown of these plans."""
        at = np.array([plan.at for plan in plans])
        x = np.array([plan.x for plan in plans])
        result = without_answers(len(plans), x.shape[1], self._poser.statement.sense)
        result = replace(result, x=x, value=np.array([plan.value for plan in plans]))
        report = self.layout.report
        reported = report.columns(self._pose(at, NEVER), result) if report.expressions else []
        cases = Cases(self._settings, Scenarios({self.span.name: at}, [], {}), np.zeros(len(at), int), report)
        rows = self.layout.shown(cases.rows(self._poser, result, reported))
        return rows.select(answer_names(rows))

    def _pose(self, at: Sequence[float] | np.ndarray, deadline: Deadline) -> Posed:
        """Pose the model at these values. A hidden variable's bound that others imply would take their price."""
        posed = self._poser.pose(self._settings | {self.span.name: np.array(at)}, deadline, ())
        epigraphs = posed.problem._epigraphs
        if not epigraphs:
            return posed
        everyone = np.arange(len(at))
        data = fields.select(vars(posed.problem), everyone)
        floors = posed.draft.hidden.floors()
        is_max = np.greater(epigraphs.signs, 0)
        lb = data.lb.copy()
        ub = data.ub.copy()
        lb[:, epigraphs.columns] = np.where(is_max, floors, lb[:, epigraphs.columns])
        ub[:, epigraphs.columns] = np.where(is_max, ub[:, epigraphs.columns], -floors)
        return posed._replace(problem=posed.problem._at(everyone, lb=lb, ub=ub))

    def _solve(self, posed: Posed, requests: Sequence[Request], job: Job) -> Result:
        """Solve each request within the bounds that its hold leaves."""
        everyone = np.arange(len(requests))
        data = fields.select(vars(posed.problem), everyone)
        bounds = np.hstack([data.lb, data.ub])
        held: np.ndarray = np.full(data.lb.shape, np.nan)
        for k, (_, hold) in enumerate(requests):
            if hold:
                limits = np.array(hold.bounds, int)
                held[k, limits % held.shape[1]] = bounds[k, limits]
                held[k, self._is_whole] = hold.whole
        problem = posed.problem._at(everyone, lb=np.fmax(data.lb, held), ub=np.fmin(data.ub, held))

        options = job.options
        finer = replace(options, exact=False)
        if self._ratios > 1 or self._is_whole.any():
            finer = replace(finer, atol=FINER_ATOL * options.atol, rtol=FINER_RTOL * options.rtol)
        result = explained(job._replace(options=finer).solve(problem), posed)
        has_stopped = np.isin(result.status, [Status.NUMERICAL_ERROR, Status.NODE_LIMIT])
        is_closed = has_stopped & (result.gap <= options.tolerance(result.value))
        return replace(result, status=np.where(is_closed, Status.OPTIMAL, result.status))

    @np.errstate(all="ignore")  # an instance without an optimum holds NaN
    def _plans(self, posed: Posed, requests: Sequence[Request], result: Result) -> list[Plan]:
        """Return the plans, with the prices and the slacks of the bounds, of the rows and of the worst ratios."""
        from jaxslr.derivatives.multipliers import read_optimum  # this imports JAX, which a short sweep does without

        problem = posed.problem
        x = result.x
        data = fields.select(vars(problem), np.arange(len(x)))
        optimum = read_optimum(problem, result, accept_limits=False)
        terms = (data.weights * optimum.ratios)[:, : self._ratios]
        rows = _own_rows(posed)
        prices = [optimum.by_lb, optimum.by_ub, np.asarray(optimum.by_row)[:, : len(rows)][:, rows]]
        slacks = [x - data.lb, data.ub - x, (data.b_ub - batches.apply(data.A_ub, x))[:, rows]]
        sizes = [np.abs(x), np.abs(x), affine_at(batches.magnitude(data.A_ub), 0, np.abs(x))[:, rows]]
        if problem._traits.reduce != "sum":
            extreme = getattr(terms, problem.reduce)(1, keepdims=True)
            prices.append(np.asarray(optimum.shares)[:, : self._ratios])
            slacks.append(np.abs(terms - extreme))
            sizes.append(np.abs(terms))

        # Of a price and a slack in one plan, one is rounding.
        price = np.abs(np.nan_to_num(np.hstack(prices)))
        slack = np.nan_to_num(np.hstack(slacks), posinf=0)
        has_slack = slack > np.where(price > 0, FEASIBLE, NEGLIGIBLE) * np.hstack(sizes)
        price[has_slack & (slack > NEGLIGIBLE * np.abs(x).max(1, keepdims=True))] = 0
        slack[~has_slack | (price > 0)] = 0

        is_optimal = result.status == Status.OPTIMAL
        value = np.where(is_optimal, result.value, np.nan)
        x = np.where(is_optimal[:, None], x, np.nan)
        size = np.nan_to_num(np.abs(terms).sum(1) + np.abs(data.c * x).sum(1))
        statuses = map(Status, result.status)
        return list(map(Plan, [request.at for request in requests], statuses, value, size, x, price, slack))

    def _rows(self, found: Found) -> pa.Table:
        names = limit_names(self._poser.at_defaults)

        def listed(loose: Stretch | None, binding: Stretch | None) -> str:
            """Name the limits that bind in one stretch, and not in its neighbour."""
            if not binding or binding.status != Status.OPTIMAL:
                return ""
            limits = np.flatnonzero(binding.prices)
            if loose and loose.status == Status.OPTIMAL:
                limits = slack_in(loose, binding)
            variables = 2 * len(self._is_whole)
            rows_first = sorted(limits.tolist(), key=lambda limit: limit < variables)
            return ", ".join(dict.fromkeys(names[limit] for limit in rows_first))

        own = found.stretches
        earlier = [None, *own[:-1]]
        columns = [
            found.ends[:-1],
            found.ends[1:],
            [found.begins(k) for k in range(len(own))],
            [STATUS_NAMES[stretch.status] for stretch in own],
            pa.array(np.array([stretch.plans[0].value for stretch in own]), from_pandas=True),
            pa.array(np.array([stretch.plans[-1].value for stretch in own]), from_pandas=True),
            list(map(listed, earlier, own)),
            list(map(listed, own, earlier)),
        ]
        answers = self.answers([found.middle(k) for k in range(len(own))])
        titles = [f"{name}_variable" if name in COLUMNS else name for name in answers.column_names]
        return pa.table([*columns, *answers.columns], [*COLUMNS, *titles])


def _own_rows(posed: Posed) -> Bool[np.ndarray, " inequalities"]:
    """Return which rows of A_ub every pose has. Margin rows come and go, and never bind."""
    is_own = np.ones(len(constraints.numbers(posed.draft.of_kind(INEQUALITY))), bool)
    is_own[posed.arrays.margin_rows] = False
    return is_own
