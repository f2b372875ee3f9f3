"""The check of answers against a model whose max, min and abs terms became hidden variables.

A variable above all its arguments relaxes their max, so a bound on the Problem is one on the model. A point counts
only if it is still feasible, and still has its value, once each such variable is brought down to its max.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields
from jaxslr.answers import Answers
from jaxslr.batches import apply
from jaxslr.epigraphs import Epigraphs
from jaxslr.exact.objective import Objectives, estimate
from jaxslr.fields import Instances
from jaxslr.judge.case import Case
from jaxslr.reasons import Cause, Reason
from jaxslr.regions import denominator_ranges, numerator_ranges
from jaxslr.result import Status
from jaxslr.sparse import rows_of
from jaxslr.tolerances import ACTIVE, FEASIBLE, MERGE_SHARE

STOPPED_EARLY = Status.TIME_LIMIT, Status.NODE_LIMIT, Status.NUMERICAL_ERROR

Points = Float[np.ndarray, "batch variables"]
Mask = Bool[np.ndarray, " batch"]


class Gains(NamedTuple):
    """Where a model may gain if a hidden variable parts from its term, as far as the bounds can tell."""

    rows: Bool[np.ndarray, "#batch hidden"]
    linear: Bool[np.ndarray, "#batch hidden"]
    numerators: Bool[np.ndarray, "#batch ratios hidden"]
    denominators: Bool[np.ndarray, "#batch ratios hidden"]

    @property
    def anywhere(self) -> Bool[np.ndarray, "#batch hidden"]:
        return self.rows | self.linear | self.numerators.any(1) | self.denominators.any(1)


def as_written(case: Case, answers: Answers) -> Answers:
    """Return the answers as they hold for the model as it is written."""
    epigraphs = case.traits.epigraphs
    assert epigraphs is not None
    given = fields.distinct(case.instances)
    gains = _gains(epigraphs, given, case.traits.sign)

    # A ray or a pole has no point to check, and stands only if no hidden variable can have caused it.
    has_no_point = np.isnan(answers.value)
    runs_away = has_no_point & (answers.status == Status.UNBOUNDED)
    has_pole = has_no_point & (answers.status == Status.ZERO_DENOMINATOR)
    causes_ray = _may_cause_ray(epigraphs, given, gains)
    causes_pole = _may_cause_pole(epigraphs, given, gains)

    answers = _with_points_checked(case, epigraphs, given, answers, gains)
    _withdraw(epigraphs, answers, runs_away & causes_ray.any(1), causes_ray, Cause.HIDDEN_RAY)
    _withdraw(epigraphs, answers, has_pole & causes_pole.any(1), causes_pole, Cause.HIDDEN_POLE)
    return answers


def _gains(epigraphs: Epigraphs, given: Instances, sign: float) -> Gains:
    """Return the gains. A term w N / D changes at the rate w (N' D - D' N) / D^2, whose two parts are taken apart."""
    columns = epigraphs.columns
    away = np.array(epigraphs.signs)
    weights = sign * given.weights[..., None]

    def may_fall(rate: np.ndarray, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        return (rate > 0) & (least[..., None] < 0) | (rate < 0) & (greatest[..., None] > 0)

    in_inequality = epigraphs.against(given.A_ub).mT.used_rows
    in_equality = epigraphs.within(given.A_eq).mT.used_rows
    return Gains(
        rows=np.asarray(in_inequality | in_equality),
        linear=sign * given.c[:, columns] * away < 0,
        numerators=may_fall(weights * given.num[..., columns] * away, *denominator_ranges(given)),
        denominators=may_fall(-weights * given.den[..., columns] * away, *numerator_ranges(given)),
    )


def _may_cause_ray(epigraphs: Epigraphs, given: Instances, gains: Gains) -> Bool[np.ndarray, "#batch hidden"]:
    """Return the variables that widen the region, that gain without end, or that scale an unbounded numerator."""
    columns = epigraphs.columns
    far_end = np.where(np.greater(epigraphs.signs, 0), given.ub[:, columns], given.lb[:, columns])
    least, greatest = numerator_ranges(given)
    is_unbounded = np.isinf(greatest - least)[..., None]
    return gains.rows | gains.anywhere & np.isinf(far_end) | (gains.denominators & is_unbounded).any(1)


def _may_cause_pole(epigraphs: Epigraphs, given: Instances, gains: Gains) -> Bool[np.ndarray, "#batch hidden"]:
    """Return the variables that widen the region, that gain beside a pole, or that carry a denominator across zero."""
    least, greatest = denominator_ranges(given)
    may_vanish = ((least <= 0) & (greatest >= 0))[..., None]
    may_cross = ((least < 0) & (greatest > 0))[..., None]
    gains_at_pole = may_vanish & (gains.numerators | gains.denominators)
    crosses = may_cross & (given.den[..., epigraphs.columns] != 0)
    return gains.rows | (gains_at_pole | crosses).any(1)


def _with_points_checked(case: Case, epigraphs: Epigraphs, given: Instances, answers: Answers, gains: Gains) -> Answers:
    """Return the answers with their hidden variables at their terms, and without those that this spoils."""
    found = ~np.isnan(answers.value)
    x = at_their_terms(epigraphs, given, answers.x)
    value = _value(case, answers, x)
    violations = _violations(given, x)
    tolerance = case.options.tolerance(answers.value)

    closes_gap = (value == answers.value) | (np.abs(value - answers.bound) <= tolerance)
    keeps_status = closes_gap | np.isin(answers.status, STOPPED_EARLY)
    stays_feasible = ~(violations > np.maximum(_violations(given, answers.x), 0) + FEASIBLE).any(1)
    holds = keeps_status & stays_feasible & np.isfinite(value)

    # A row in which a variable stands the wrong way holds as written only as far as floating point can tell.
    is_against = epigraphs.against(given.A_ub).used_rows
    is_binding = is_against & (violations[:, : is_against.shape[1]] > -FEASIBLE)
    in_equality = epigraphs.within(given.A_eq).used_rows.any(1)
    keeps_value = np.abs(value - answers.value) <= MERGE_SHARE * tolerance
    stays_verified = holds & keeps_value & ~is_binding.any(1) & ~in_equality

    distance = np.nan_to_num(np.abs(x - answers.x)[:, epigraphs.columns])
    answers = answers._replace(x=x, value=value, exact=np.where(stays_verified, answers.exact, np.array(None)))
    _withdraw(epigraphs, answers, found & ~holds, gains.anywhere * distance, Cause.HIDDEN_LOOSE)
    return answers


def at_their_terms(epigraphs: Epigraphs, given: Instances, x: Points) -> Points:
    """Return x with each hidden variable at its term. A pass settles one level of nesting; the last, rounding."""
    count = len(epigraphs.signs)
    signs = np.array(epigraphs.signs)
    A = rows_of(given.A_ub, np.arange(-len(epigraphs.owners), 0))
    b = given.b_ub[:, -len(epigraphs.owners) :]
    order = np.argsort(epigraphs.owners, kind="stable")
    starts = np.searchsorted(np.array(epigraphs.owners)[order], np.arange(count))
    floor = np.where(signs > 0, given.lb[:, -count:], -given.ub[:, -count:])
    x = x.copy()
    for _ in range(epigraphs.depth + 1):
        excess = apply(A, x) - b
        is_active = np.isfinite(b) & (np.abs(excess) <= ACTIVE * (apply(abs(A), np.abs(x)) + np.abs(b)))
        excess[is_active] = 0
        largest = np.maximum.reduceat(excess[:, order], starts, axis=1)
        x[:, -count:] = signs * np.maximum(signs * x[:, -count:] + largest, floor)
    return x


def _value(case: Case, answers: Answers, x: Points) -> Float[np.ndarray, " batch"]:
    """Return the objective at x. Where floating point sees no change, the judge's value is the more accurate."""
    objectives = Objectives.of(case.instances, case.traits.reduce)
    no_radius = np.zeros_like(x)
    before = estimate(objectives, answers.x, no_radius).value
    after = estimate(objectives, x, no_radius).value
    is_unchanged = (after == before) | (x == answers.x).all(1)
    return np.where(is_unchanged, answers.value, after)


def _violations(given: Instances, x: Points) -> Float[np.ndarray, "batch rows"]:
    """Return how far x passes each row of A_ub and then of A_eq, over the size of its terms."""

    def relative_excess(A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (apply(A, x) - b) / (apply(abs(A), np.abs(x)) + np.abs(b))

    parts = relative_excess(given.A_ub, given.b_ub), np.abs(relative_excess(given.A_eq, given.b_eq))
    return np.nan_to_num(np.concatenate(parts, axis=1))


def _withdraw(epigraphs: Epigraphs, answers: Answers, failed: Mask, blame: np.ndarray, cause: Cause) -> None:
    """Take back these answers, and name the variable most to blame. A search that stopped early keeps its reason."""
    answers.x[failed] = np.nan
    answers.value[failed] = np.nan
    answers.duals[failed] = np.nan
    has_ended = failed & ~np.isin(answers.status, STOPPED_EARLY)
    culprit = np.broadcast_to(blame.argmax(1), has_ended.shape)
    for k in np.unique(culprit[has_ended]):
        answers.reason[has_ended & (culprit == k)] = Reason(cause, (epigraphs.texts[k],))
