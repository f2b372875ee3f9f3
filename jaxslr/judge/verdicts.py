"""From what has been established to the answers: the exact re-check of each optimum, and a reason for all else."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields, reasons
from jaxslr.answers import Answers
from jaxslr.exact import Outcome
from jaxslr.judge import hidden
from jaxslr.judge.case import Case, Points, Standing
from jaxslr.judge.points import exact_check, replace_if_beside
from jaxslr.reasons import Cause, Place, Reason, Reasons
from jaxslr.runtime.trees import kept
from jaxslr.subproblems import NO_VALUE, Subproblems
from jaxslr.tolerances import EPS, INFINITE, VAST_EDGE

# A search loses about this many roundings of the objective's terms.
LOST_ROUNDINGS = 1000

UNVERIFIED = {
    Outcome.NOT_FINITE: Cause.CHECK_NOT_FINITE,
    Outcome.OUT_OF_TIME: Cause.CHECK_OUT_OF_TIME,
    Outcome.INCONSISTENT: Cause.INCONSISTENT,
}

Mask = Bool[np.ndarray, " batch"]
Bounds = Float[np.ndarray, " batch"]


def verdicts(case: Case, standing: Standing, subproblems: Subproblems) -> tuple[Answers, Mask]:
    """Return an answer for each instance, and which are final. The others stand if the time runs out."""
    best = standing.best
    bound = subproblems.least_bounds(case.size)
    has_ended = reasons.present(standing.no_optimum)
    best.discard(np.flatnonzero(has_ended))

    why = _recheck(case, best, bound, _is_closed(case, best, bound))
    is_closed = _is_closed(case, best, bound)
    why = np.where(is_closed, reasons.first_of(_limits(case, best, is_closed), why), standing.no_optimum)
    why = _unless_undefined(case, why)

    is_final = is_closed | has_ended
    if not is_final.all():
        why_open, has_stopped = _why_open(case, standing, subproblems, bound, ~is_final)
        why = np.where(is_final, why, why_open)
        is_final |= has_stopped

    has_bound = ~has_ended & (bound < NO_VALUE)
    duals = 0.0 - best.duals if case.traits.maximize else best.duals + 0.0  # neither gives -0.0
    duals[~best.found | reasons.present(best.unattained)] = np.nan
    is_verified = is_closed & ~reasons.present(why) & case.options.exact
    answers = Answers(
        reason=why,
        x=best.x,
        value=np.where(best.found, case.traits.sign * best.value, np.nan),
        bound=case.traits.sign * np.where(has_bound, np.minimum(bound, best.value), -np.inf),
        nodes=np.maximum(standing.nodes, is_closed),
        duals=duals,
        exact=np.where(is_verified, best.exact, np.array(None)),
    )
    if case.traits.epigraphs:
        answers = hidden.as_written(case, answers)
    if standing.rests_on_highs.any():
        noted = reasons.within(Cause.RESTS_ON_HIGHS, answers.reason)
        has_use_for_bound = np.isfinite(answers.bound) | (bound == np.inf)
        answers = answers._replace(reason=np.where(standing.rests_on_highs & has_use_for_bound, noted, answers.reason))
    return answers, is_final


def _is_closed(case: Case, best: Points, bound: Bounds) -> Mask:
    return best.found & (bound >= best.cutoff(case.options))


def _recheck(case: Case, best: Points, bound: Bounds, is_closed: Mask) -> Reasons:
    """Check each optimum in exact arithmetic, and return the reasons where that could not be done.

    Where the exact point has another value, it takes the place of x. Where it has none, x is dropped.
    """
    why = reasons.no_reasons(case.size)
    is_optimum = is_closed & ~reasons.present(best.unattained) & ~reasons.present(case.mark)
    index = np.flatnonzero(is_optimum & ~best.exact.astype(bool))
    if not case.options.exact or not len(index):
        return why

    points = kept(best, index)
    target = np.minimum(bound[index], points.value)
    tolerance = case.options.tolerance(points.value)
    checked = exact_check(case, fields.subset(case.instances, index), points, target, tolerance, case.engine)
    best.exact[index] = checked.exact
    for outcome, cause in UNVERIFIED.items():
        why[index[checked.outcome == outcome]] = Reason(cause)
    for k in index[checked.outcome == Outcome.GAP_OPEN]:
        if not replace_if_beside(case, best, k, best.exact[k]):
            best.exact[k] = None
            why[k] = Reason(Cause.INCONSISTENT)
    best.discard(index[checked.outcome == Outcome.SIGN_LOST])
    return why


def _limits(case: Case, best: Points, is_closed: Mask) -> Reasons:
    """Return a reason for each closed instance whose best point is no optimum."""
    why = best.unattained.copy()
    is_unattained = reasons.caused_by(why, Cause.UNATTAINED)
    for k in np.flatnonzero(is_unattained & is_closed):
        about = round(case.traits.sign * float(best.value[k]), 8) + 0.0
        why[k] = Reason(Cause.UNATTAINED, (*why[k].details, about))
    return reasons.first_of(case.mark, why)


def _unless_undefined(case: Case, why: Reasons) -> Reasons:
    """Return the reasons without any ray of an objective that has no value, because a ratio is 0/0 everywhere."""
    for k in np.flatnonzero(reasons.present(case.mark) & reasons.present(why)):
        if why[k].cause == Cause.RUNAWAY:
            [ratio] = case.mark[k].details
            why[k] = Reason(Cause.ALWAYS_ZERO, (Place("ratio", ratio.entry),))
    return why


def _why_open(
    case: Case, standing: Standing, subproblems: Subproblems, bound: Bounds, wanted: Mask
) -> tuple[Reasons, Mask]:
    """Return why the wanted instances are not closed, and for which of them the search has stopped."""
    best = standing.best
    is_open = standing.is_open(subproblems, case.options)
    can_go_on = subproblems.owners(is_open & ~subproblems.is_stuck, case.size)
    out_of_nodes = can_go_on & (standing.nodes >= (case.options.node_limit or np.inf))
    is_empty = bound == np.inf
    why = reasons.first_of(
        reasons.where(is_empty & standing.has_whole_pole, Cause.ONLY_POLES),
        reasons.where(is_empty & standing.has_relaxed_point, Cause.NO_WHOLE_POINT),
        reasons.where(is_empty, Cause.NO_POINT),
        reasons.where(out_of_nodes & best.found, Cause.OUT_OF_NODES),
        reasons.where(out_of_nodes, Cause.NO_POINT_IN_NODES),
        reasons.where(can_go_on & best.found, Cause.OUT_OF_TIME),
        reasons.where(can_go_on, Cause.NO_POINT_IN_TIME),
        reasons.first_for_each(subproblems.doubt[is_open], subproblems.owner[is_open], case.size),
    )
    too_fine = is_too_fine(case, best)
    for k in np.flatnonzero(wanted & ~reasons.present(why)).tolist():
        why[k] = _diagnosis(case, best, k, too_fine[k])
    return why, ~can_go_on | out_of_nodes


def is_too_fine(case: Case, best: Points) -> Mask:
    """Return where the tolerance is lost in the rounding of the objective's terms at the best point."""
    return LOST_ROUNDINGS * EPS * best.size > case.options.tolerance(best.value)


def _diagnosis(case: Case, best: Points, k: int, too_fine: bool) -> Reason:
    """Return what can be seen at the best point of an instance on which every attempt has left a gap."""
    if not best.found[k]:
        return Reason(Cause.ROUNDING_NO_POINT)
    tolerance = float(case.options.tolerance(best.value[k]))
    if too_fine:
        return Reason(Cause.TOO_FINE, (tolerance, float(best.size[k])))
    if tolerance == 0 and best.value[k] == 0:
        return Reason(Cause.NO_TOLERANCE)
    if tolerance < 1 / INFINITE:
        return Reason(Cause.UNDERFLOW)

    x = best.x[k]
    den = case.instances.den[k]
    den0 = case.instances.den0[k]
    bottom = np.abs(den @ x + den0)
    terms = np.abs(den) @ np.maximum(np.abs(x), 1) + np.abs(den0)
    ratio = int((bottom / terms).argmin())
    if VAST_EDGE * bottom[ratio] < terms[ratio]:
        return Reason(Cause.TINY_DENOMINATOR, (Place("ratio", (ratio,)), float(bottom[ratio]), float(terms[ratio])))
    variable = int(np.abs(x).argmax())
    if abs(x[variable]) > VAST_EDGE:
        return Reason(Cause.VAST_VALUE, (Place("x", (variable,)), float(x[variable])))
    return Reason(Cause.ROUNDING)
