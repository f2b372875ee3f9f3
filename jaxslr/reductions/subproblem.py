"""From an instance to one of its subproblems: a piece of its box, one of its ratios, or a question about its region.

This is the first reduction, and `Restated` is what all of them work on until it is scaled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, fields, reasons
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.reasons import Cause, Places, Reason, Reasons
from jaxslr.regions import without_objective
from jaxslr.runtime.scheduler import Context
from jaxslr.sizes import Size
from jaxslr.sparse import Sparse
from jaxslr.subproblems import Approach, Attempt, Findings, Goal, Integers, Subproblems
from jaxslr.tolerances import FEASIBLE

# For a late attempt, a point whose distance from the origin sets the units. A NaN asks for the box's width.
Guide = Float[np.ndarray, "batch variables"] | None

DECIMALS = 1e4  # coefficients with no more places are whole multiples of something


class Restated(NamedTuple):
    """Problems in the user's variables, one for each subproblem.

    Only the first reduction is given all the block's instances instead, and picks each subproblem's own.
    """

    subproblems: Subproblems
    approach: Approach
    instances: Instances
    traits: Traits
    options: Options
    guide: Guide
    empty: Bool[np.ndarray, " batch"] | bool = False  # these plainly have no point
    integer_columns: tuple[int, ...] = ()  # the instance's integers, even if these problems relax them


class Record(NamedTuple):
    subproblems: Subproblems
    alone: Bool[np.ndarray, " batch"]  # its ratio stands without the others


def apply(block: Restated, context: Context) -> tuple[Restated, Record | None]:
    """Return each subproblem as a problem of its own."""
    subproblems = block.subproblems
    goal = block.approach.goal
    traits = block.traits
    alone = _stands_alone(traits, block.approach)

    if goal != Goal.OPTIMUM:
        instances = _question(block.instances, subproblems, goal)
    elif traits.is_best_ratio:
        instances = _with_one_ratio(block.instances, subproblems, alone)
    else:
        instances = fields.subset(block.instances, subproblems.owner)
    if goal != Goal.OPTIMUM or traits.is_best_ratio:
        traits = traits._replace(reduce="sum")

    empty: Bool[np.ndarray, " batch"] | bool = False
    if subproblems.box is not None:
        instances = instances._replace(lb=subproblems.box[:, 0], ub=subproblems.box[:, 1])
        empty = _has_no_whole_point(instances, traits)
    if block.approach.integers != Integers.KEPT:
        traits = traits._replace(integers=())

    if instances.is_sparse and not block.approach.attempt.uses_highs:
        instances = _with_dense_rows(instances)

    problems = block._replace(
        instances=_uncrossed(instances), traits=traits, empty=empty, integer_columns=block.traits.integers
    )
    is_plain = subproblems.box is None and not alone
    return problems, None if is_plain else Record(subproblems, np.full(len(subproblems.owner), alone))


def size_of(instances: Instances, traits: Traits, approach: Approach) -> Size:
    """Return the size of the problems that `apply` makes of these instances."""
    size = instances.size
    if approach.goal != Goal.OPTIMUM or _stands_alone(traits, approach):
        size = size._replace(ratios=1)
    return size._replace(rows=size.rows + (approach.goal == Goal.POINT_AT_POLE))


def _stands_alone(traits: Traits, approach: Approach) -> bool:
    is_early = approach.attempt in (Attempt.DINKELBACH, Attempt.LPS_ONLY, Attempt.SIMPLIFIED)
    return traits.is_best_ratio and approach.goal == Goal.OPTIMUM and is_early


def _with_one_ratio(instances: Instances, subproblems: Subproblems, alone: bool) -> Instances:
    """Return each subproblem with only its own ratio: alone, or else beside the others at a weight of zero.

    The least of several ratios is least where one of them is. The others matter only for their poles.
    """
    if not alone:
        parts = batches.take(instances, subproblems.owner)
        is_own = subproblems.ratio[:, None] == np.arange(parts.weights.shape[1])
        return parts._replace(weights=np.where(is_own, parts.weights, 0))
    own = {name: getattr(instances, name)[subproblems.owner, subproblems.ratio, None] for name in fields.RATIOS}
    rest = batches.take(without_objective(instances)._replace(c=instances.c, c0=instances.c0), subproblems.owner)
    return rest._replace(**own)


def _question(instances: Instances, subproblems: Subproblems, goal: Goal) -> Instances:
    """Return the regions of which any whole point answers the question."""
    regions = batches.take(without_objective(instances), subproblems.owner)
    if goal != Goal.POINT_AT_POLE:
        return regions
    den = instances.den[subproblems.owner, subproblems.ratio]
    den0 = instances.den0[subproblems.owner, subproblems.ratio]
    A_eq = batches.end_to_end(regions.A_eq, den[:, None])
    return regions._replace(A_eq=A_eq, b_eq=np.column_stack([regions.b_eq, -den0]))


def _with_dense_rows(instances: Instances) -> Instances:
    """Return the instances as the dense kernels take them, once HiGHS has left them open."""
    given = fields.distinct(instances)
    dense = {name: Sparse.of(getattr(given, name)).toarray() for name in fields.MATRICES}
    return fields.repeated(given._replace(**dense), len(instances.c0))


def _has_no_whole_point(instances: Instances, traits: Traits) -> Bool[np.ndarray, " batch"]:
    """Return where an integer's bounds cross, or an equality of integers has a side that its coefficients cannot make.

    A search would take for ever to find out that the side is no multiple of their greatest common divisor.
    Decimals count as they were meant, and not as they were rounded to binary.
    """
    whole = traits.whole(instances.lb.shape[1])
    A_eq = Sparse.of(batches.distinct(instances.A_eq))
    digits = np.rint(DECIMALS * A_eq.values)
    is_decimal = (digits / DECIMALS == A_eq.values) & (np.abs(digits) < 2**53)
    is_of_integer = is_decimal & (whole[A_eq.pattern.columns] | (digits == 0))
    only_integers = A_eq.row_sums(1.0 * ~is_of_integer) == 0
    divisor = only_integers * A_eq.by_row(np.gcd, np.where(is_of_integer, digits, 0).astype(np.int64))
    multiple = DECIMALS * instances.b_eq / divisor
    indivisible = np.abs(multiple - np.rint(multiple)) > FEASIBLE * (1 + np.abs(multiple))
    return indivisible.any(1) | (whole & (instances.lb > instances.ub)).any(1)


def _uncrossed(instances: Instances) -> Instances:
    """Return the instances with their bounds in order. Those that cross do so by rounding, or are known to be empty."""
    if (batches.distinct(instances.lb) <= batches.distinct(instances.ub)).all():
        return instances
    return instances._replace(lb=np.minimum(instances.lb, instances.ub), ub=np.maximum(instances.lb, instances.ub))


def undo(record: Record, findings: Findings) -> Findings:
    """Return what the findings say about the instances. The subproblems of one record have one approach."""
    subproblems = record.subproblems
    if record.alone[0]:
        findings = findings._replace(
            reason=_renumbered(findings.reason, subproblems.ratio),
            unattained=_renumbered(findings.unattained, subproblems.ratio),
            simplified=record.alone,
        )
    if subproblems.box is None:
        return findings

    goal = subproblems.goal[0]
    integers = subproblems.integers[0]
    if goal != Goal.OPTIMUM:
        return _answered(subproblems, findings)
    if integers == Integers.RELAXED:
        return _with_point_as_witness(findings)
    # Rounded, a point on its way to infinity is still on its way.
    return findings._replace(unattained=reasons.first_of(subproblems.claim, findings.unattained))


def _answered(subproblems: Subproblems, findings: Findings) -> Findings:
    """Return the findings of questions. A whole point makes the subproblem's claim, and no point bounds anything."""
    why = findings.reason
    if subproblems.integers[0] != Integers.RELAXED:
        why = np.where(findings.has_point, subproblems.claim, why)
    if subproblems.goal[0] == Goal.POINT_AT_POLE:  # a ray that leans on the added row says nothing of the region
        findings = findings._replace(duals=np.full_like(findings.duals[:, :-1], np.nan))
    bound = np.where(findings.bound == np.inf, np.inf, -np.inf)
    return _with_point_as_witness(findings)._replace(reason=why, bound=bound)


def _with_point_as_witness(findings: Findings) -> Findings:
    """Return the findings with points that are no candidates for the optimum, but show that the region has one."""
    chosen = findings.has_point & ~findings.has_witness
    witness = findings.witness.copy()
    witness[chosen, :, :-1] = findings.x[chosen, None]
    witness[chosen, :, -1] = 1
    return findings._replace(x=np.full_like(findings.x, np.nan), witness=witness)


def _renumbered(why: Reasons, ratio: Int[np.ndarray, " batch"]) -> Reasons:
    """Return the reasons with each subproblem's own ratio in place of ratio 0."""
    why = why.copy()
    naming_ratios = Cause.CHANGES_SIGN, Cause.ALWAYS_ZERO, Cause.POLE, Cause.BEST_AT_POLE
    for k in np.flatnonzero(reasons.caused_by(why, *naming_ratios)):
        why[k] = Reason(why[k].cause, (Places("ratio", (int(ratio[k]),)),))
    return why
