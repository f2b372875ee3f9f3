"""Checking, against the user's own data, the proofs that there is no optimum: an empty region, a ray or a pole."""

import time
from contextlib import suppress

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, exact, fields, reasons
from jaxslr.fields import Instances
from jaxslr.judge.case import Case, Standing
from jaxslr.judge.points import X, feasible, rows_hold
from jaxslr.reasons import Cause, Reason, Reasons
from jaxslr.regions import region_of, without_objective
from jaxslr.result import Conflict, Status
from jaxslr.runtime.trees import take
from jaxslr.subproblems import Findings, Goal, Integers, Subproblems
from jaxslr.tolerances import CANCELLED, EPS, LEVEL, ROUNDING, SPREAD, VANISHING

EXACT_SECONDS = 2.0  # for the conflict of one instance; the rest of its block is then left without one too

POLES = Cause.POLE, Cause.ALWAYS_ZERO, Cause.POLE_AT_WHOLE_POINT
WITH_WITNESS = *POLES, Cause.RUNAWAY, Cause.CHANGES_SIGN, Cause.ONLY_POLES
# The statuses that end a search, from the one that says most about an instance to the one that says least.
FINAL = Status.INVALID_DATA, Status.INFEASIBLE, Status.ZERO_DENOMINATOR, Status.UNBOUNDED

Index = Int[np.ndarray, " chosen"]
Members = Bool[np.ndarray, "batch members"]  # the rows of A_ub and of A_eq, the lower bounds, and the upper ones


def examine(case: Case, standing: Standing, subproblems: Subproblems, findings: Findings) -> Findings:
    """Record the proofs that end an instance's search, and return the findings without those that fail."""
    owner = subproblems.owner
    witness_holds = _witnesses_hold(case, subproblems, findings)
    standing.has_relaxed_point[owner[witness_holds]] = True
    unproven = reasons.caused_by(findings.reason, *WITH_WITNESS) & ~witness_holds
    why = reasons.only(~unproven, findings.reason)
    standing.has_whole_pole[owner[reasons.caused_by(why, Cause.ONLY_POLES)]] = True

    # Where there are integers, a pole or a ray of the relaxation says nothing yet, nor does one piece without a value.
    status = reasons.statuses(why)
    is_final = np.isin(status, FINAL) & ~reasons.caused_by(why, Cause.NO_POINT, Cause.ONLY_POLES)
    if case.traits.integers:
        says_nothing_yet = (subproblems.integers == Integers.RELAXED) | reasons.caused_by(why, Cause.ALWAYS_ZERO)
        is_final &= ~says_nothing_yet | (status == Status.INVALID_DATA)
    final = reasons.only(is_final, why)

    bound = findings.bound.copy()
    is_empty = reasons.caused_by(why, Cause.NO_POINT) & (subproblems.goal != Goal.POINT_AT_POLE)
    rows = np.flatnonzero(is_empty & subproblems.is_root & (subproblems.goal == Goal.OPTIMUM))
    _, first = np.unique(owner[rows], return_index=True)  # the ratios of one instance share its region
    rows = rows[np.sort(first)]
    if len(rows):
        final[rows] = _emptiness(case, standing, owner[rows], findings.duals[rows])
    if not case.traits.integers:
        bound[is_empty] = -np.inf  # either the search has ended, or it was wrong

    for code in FINAL:
        chosen = reasons.only(reasons.statuses(final) == code, final)
        standing.no_optimum[:] = reasons.first_of(standing.no_optimum, reasons.first_for_each(chosen, owner, case.size))
    return findings._replace(reason=why, bound=bound)


def _witnesses_hold(case: Case, subproblems: Subproblems, findings: Findings) -> Bool[np.ndarray, " batch"]:
    """Return which findings have a feasible point, and a second point or a ray that bears out their reason."""
    holds = np.zeros(len(findings.bound), bool)
    rows = np.flatnonzero(findings.has_witness)
    if not len(rows):
        return holds
    instances = fields.subset(case.instances, subproblems.owner[rows])
    why = findings.reason[rows]
    unit = findings.unit[rows]
    point = findings.witness[rows, 0, :-1]
    edge = findings.witness[rows, 1, :-1]
    is_ray = findings.witness[rows, 1, -1] == 0

    whole = case.traits.whole(point.shape[1])
    is_answer = (subproblems.goal[rows] != Goal.OPTIMUM) & reasons.caused_by(why, *WITH_WITNESS)
    is_whole = ~is_answer | (~whole | (point == np.rint(point))).all(1)
    edge_holds = np.where(is_ray, _is_ray(instances, edge, unit), _is_near_region(instances, edge, unit))

    size = batches.apply(np.abs(instances.den), np.maximum(np.abs(edge), unit)) + np.abs(instances.den0)
    vanishes = (np.abs(batches.apply(instances.den, edge) + instances.den0) <= VANISHING * size).any(1)
    edge_holds &= vanishes | ~reasons.caused_by(why, *POLES)
    index = np.flatnonzero(reasons.caused_by(why, Cause.CHANGES_SIGN))
    if len(index):
        edge_holds[index] &= _changes_sign(case, fields.subset(instances, index), point[index], edge[index])

    holds[rows] = _is_near_region(instances, point, unit) & is_whole & edge_holds
    return holds


def _changes_sign(case: Case, instances: Instances, first: X, second: X) -> Bool[np.ndarray, " batch"]:
    """Return whether some denominator has opposite signs at two points.

    Where it passes zero only slightly, an exactly feasible point beside that one must have the same sign.
    """
    shares = np.stack([_denominators_over_terms(instances, x) for x in (first, second)])
    clearance = np.where(shares[0] * shares[1] < 0, np.abs(shares).min(0), 0)
    ratio = clearance.argmax(1)
    holds = clearance.max(1) > 0
    for x, share in zip((first, second), shares):
        index = np.flatnonzero(holds & (np.abs(share[np.arange(len(x)), ratio]) < 1 / SPREAD))
        if len(index):
            own = dict(den=instances.den[index, ratio[index], None], den0=instances.den0[index, ratio[index], None])
            zero_over_den = without_objective(fields.subset(instances, index))._replace(**own)
            zeros = np.zeros(len(index))
            checked = exact.verify(zero_over_den, "sum", x[index], zeros, zeros, None, case.deadline)
            holds[index] = checked.outcome != exact.Outcome.SIGN_LOST
    return holds


def _denominators_over_terms(instances: Instances, x: X) -> Float[np.ndarray, "batch ratios"]:
    terms = batches.apply(np.abs(instances.den), np.abs(x)) + np.abs(instances.den0)
    return np.nan_to_num((batches.apply(instances.den, x) + instances.den0) / terms)


def _is_near_region(instances: Instances, x: X, unit: X) -> Bool[np.ndarray, " batch"]:
    """Return whether each x meets the constraints, if integers may be fractional."""
    _, holds = feasible(instances, x, unit, whole=np.zeros(x.shape[1], bool))
    return holds


def _is_ray(instances: Instances, ray: X, unit: X) -> Bool[np.ndarray, " batch"]:
    """Return whether no bound and no row stops each direction."""
    ray = np.where(np.abs(ray) > LEVEL * unit, ray, 0)
    is_open = np.where(ray > 0, instances.ub == np.inf, (ray == 0) | (instances.lb == -np.inf))
    cone = instances._replace(b_ub=np.where(instances.b_ub == np.inf, np.inf, 0), b_eq=np.zeros_like(instances.b_eq))
    return ray.any(1) & is_open.all(1) & rows_hold(cone, ray)


def _emptiness(case: Case, standing: Standing, owner: Index, rays: Float[np.ndarray, "chosen rows"]) -> Reasons:
    """Return a reason for each of these instances whose region is empty, even if integers may be fractional.

    Where Farkas's ray is no proof, exact arithmetic decides. Should that take too long, the search's safe bound stands.
    """
    regions = batches.take(without_objective(case.instances), owner)
    members = _members(regions, rays)
    has_point = standing.has_relaxed_point[owner] & bool(case.traits.integers)
    with suppress(TimeoutError):
        for k in np.flatnonzero(~members.any(1) & ~has_point):
            region = take(region_of(batches.take(regions, np.array([k]))), 0)
            members[k] = exact.conflict(region, min(case.deadline, time.monotonic() + EXACT_SECONDS))
            has_point[k] = not members[k].any()
    standing.has_relaxed_point[owner] |= has_point

    why = reasons.where(~has_point, Cause.NO_POINT)
    index = np.flatnonzero(members.any(1))
    why[index] = _conflicts(members[index], regions)
    return why


def _members(regions: Instances, y: Float[np.ndarray, "batch rows"]) -> Members:
    """Return what each of Farkas's rays rests on; or nothing, unless that alone proves its region empty.

    With y > 0 at a row's lower end and r = -y A, the sum y.(A x) + r.x is 0 for every x. It is a proof if the sum is
    positive with each product at its least. The dual simplex's ray is one row of its tableau: a violated constraint,
    and the nonbasic ones that hold it back. Those are independent, so without any one member the others have a common
    point (Gleeson and Ryan, 1990).
    """
    rows, row_lo, row_hi, lb, ub = region_of(fields.distinct(regions))
    y = np.nan_to_num(y)
    columns = rows.mT
    r = -batches.apply(columns, y)
    size = batches.apply(abs(columns), np.abs(y))
    in_rows = y != 0
    in_lower = r > CANCELLED * size
    in_upper = r < -CANCELLED * size
    is_cancelled = ~in_lower & ~in_upper

    side = np.where(in_rows, np.where(y > 0, row_lo, row_hi), 0)
    bound = np.select([in_lower, in_upper], [lb, ub], 0)
    least = np.vecdot(y, side) + np.vecdot(r, bound)
    count = in_rows.sum(1)
    rounding = ROUNDING + EPS * (2 * count + np.count_nonzero(bound, axis=1))
    # What is left in a cancelled column counts along all of a finite edge.
    finite_reach = np.maximum(*(np.where(np.isfinite(end), np.abs(end), 0) for end in (lb, ub)))
    reach = np.where(is_cancelled, finite_reach, np.abs(bound))
    terms = np.vecdot(np.abs(y), np.abs(side)) + np.vecdot(size, reach)
    is_proof = least - np.vecdot(np.abs(r) * is_cancelled, reach) > rounding * terms

    # k rows that cancel in fewer than k - 1 columns could spare one.
    is_minimal = count <= 1 + np.count_nonzero((size > 0) & is_cancelled, axis=1)
    return np.concatenate([in_rows, in_lower, in_upper], axis=1) & (is_proof & is_minimal)[:, None]


def _conflicts(members: Members, regions: Instances) -> Reasons:
    """Return a reason for each set of members. Equal sets share one."""
    packed = np.ascontiguousarray(np.packbits(members, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]  # each set as one value, which sorts much faster
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)

    starts = np.cumsum([regions.b_ub.shape[1], regions.b_eq.shape[1], regions.lb.shape[1]])
    kinds = [_places(kind) for kind in np.split(members[first], starts, axis=1)]
    distinct = (Reason(Cause.CONFLICT, (Conflict._make(parts),)) for parts in zip(*kinds))
    return np.fromiter(distinct, object, len(first))[inverse]


def _places(chosen: Bool[np.ndarray, "batch items"]) -> list[tuple[int, ...]]:
    """Return the places that are chosen in each row."""
    places = tuple(chosen.nonzero()[1].tolist())
    ends = chosen.sum(1).cumsum().tolist()
    return [places[start:end] for start, end in zip([0, *ends], ends)]
