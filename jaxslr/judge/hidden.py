"""The check of answers against a model whose max, min and abs terms became hidden variables.

A variable above all its arguments relaxes their max, so a bound on the Problem is one on the model. A point counts
only if it is still feasible, and still has its value, once each such variable is brought down to its max.
"""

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
from jaxslr.regions import denominator_ranges
from jaxslr.result import Status
from jaxslr.tolerances import ACTIVE, FEASIBLE, MERGE_SHARE

Points = Float[np.ndarray, "batch variables"]
Mask = Bool[np.ndarray, " batch"]


def as_written(case: Case, answers: Answers) -> Answers:
    """Return the answers as they hold for the model as it is written."""
    epigraphs = case.traits.epigraphs
    assert epigraphs is not None
    given = fields.distinct(case.instances)
    first = -len(epigraphs.signs)
    status = answers.status
    found = ~np.isnan(answers.value)

    # Where may a hidden variable gain by parting from its term?
    against = epigraphs.against(given.A_ub)
    in_equality = (given.A_eq[..., first:] != 0).any(1)
    in_rows = against.any(1) | in_equality
    in_den = given.den[..., first:] != 0
    in_num = given.num[..., first:] != 0
    in_linear = case.sign * given.c[:, first:] * epigraphs.signs < 0
    is_suspect = in_linear | in_rows | in_den.any(1) | in_num.any(1)

    x = _at_their_terms(epigraphs, given, answers.x)
    value = _value(case, answers, x)
    tolerance = case.options.tolerance(answers.value)
    is_open = status > Status.INVALID_DATA
    keeps_status = (value == answers.value) | (np.abs(value - answers.bound) <= tolerance) | is_open
    violations = _violations(given, x)
    stays_feasible = ~(violations > np.maximum(_violations(given, answers.x), 0) + FEASIBLE).any(1)
    holds = keeps_status & stays_feasible & np.isfinite(value)

    # A row in which a variable stands the wrong way holds as written only as far as floating point can tell.
    is_binding = (violations[:, : against.shape[1]] > -FEASIBLE) & against.any(2)
    keeps_value = np.abs(value - answers.value) <= MERGE_SHARE * tolerance
    stays_verified = holds & keeps_value & ~is_binding.any(1) & ~in_equality.any(1)

    distance = np.nan_to_num(np.abs(x - answers.x)[:, first:])
    answers = answers._replace(x=x, value=value, exact=np.where(stays_verified, answers.exact, np.array(None)))
    _withdraw(epigraphs, answers, found & ~holds, is_suspect * distance, Cause.HIDDEN_LOOSE)

    # A ray or a pole has no point to check, and stands only if no hidden variable can have caused it.
    far_end = np.where(np.greater(epigraphs.signs, 0), given.ub[:, first:], given.lb[:, first:])
    may_run = in_rows | is_suspect & np.isinf(far_end)
    runs_away = ~found & (status == Status.UNBOUNDED)
    _withdraw(epigraphs, answers, runs_away & may_run.any(1), may_run, Cause.HIDDEN_RAY)

    least, greatest = denominator_ranges(given)
    may_cross = (in_den & ((least < 0) & (greatest > 0))[..., None]).any(1)
    has_pole = ~found & (status == Status.ZERO_DENOMINATOR)
    _withdraw(epigraphs, answers, has_pole & may_cross.any(1), may_cross, Cause.HIDDEN_POLE)
    return answers


def _at_their_terms(epigraphs: Epigraphs, given: Instances, x: Points) -> Points:
    """Return x with each hidden variable at its term. A pass settles one level of nesting; the last, rounding."""
    count = len(epigraphs.signs)
    signs = np.array(epigraphs.signs)
    A = given.A_ub[:, -len(epigraphs.owners) :]
    b = given.b_ub[:, -len(epigraphs.owners) :]
    order = np.argsort(epigraphs.owners, kind="stable")
    starts = np.searchsorted(np.array(epigraphs.owners)[order], np.arange(count))
    floor = np.where(signs > 0, given.lb[:, -count:], -given.ub[:, -count:])
    x = x.copy()
    for _ in range(epigraphs.depth + 1):
        excess = apply(A, x) - b
        is_active = np.isfinite(b) & (np.abs(excess) <= ACTIVE * (apply(np.abs(A), np.abs(x)) + np.abs(b)))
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
        return (apply(A, x) - b) / (apply(np.abs(A), np.abs(x)) + np.abs(b))

    parts = relative_excess(given.A_ub, given.b_ub), np.abs(relative_excess(given.A_eq, given.b_eq))
    return np.nan_to_num(np.concatenate(parts, axis=1))


def _withdraw(epigraphs: Epigraphs, answers: Answers, failed: Mask, blame: np.ndarray, cause: Cause) -> None:
    """Take back these answers, and name the variable most to blame. A search that stopped early keeps its reason."""
    answers.x[failed] = np.nan
    answers.value[failed] = np.nan
    answers.duals[failed] = np.nan
    has_ended = failed & (answers.status < Status.INVALID_DATA)
    culprit = np.broadcast_to(blame.argmax(1), has_ended.shape)
    for k in np.unique(culprit[has_ended]):
        answers.reason[has_ended & (culprit == k)] = Reason(cause, (epigraphs.texts[k],))
