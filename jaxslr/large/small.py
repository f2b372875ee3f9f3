"""Solving instances in the space of a few forms, by the reductions and the search that any small problem gets."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslr import fields, reasons
from jaxslr.exact.objective import Objectives, estimate
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions import reduce, undo
from jaxslr.reductions.subproblem import Restated
from jaxslr.result import Status
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import joined, mapped, put, take
from jaxslr.search import search
from jaxslr.subproblems import Approach, Attempt, Findings, Goal, Integers, Subproblems

Allowance = Float[np.ndarray, " batch"]


def solved(instances: Instances, traits: Traits, options: Options, allowance: Allowance, context: Context) -> Findings:
    """Return the findings of dense instances without integers, after as many attempts as each needs.

    Their points are only targets, so nothing is judged here. Raises TimeoutError.
    """
    traits = Traits(traits.maximize, reduce=traits.reduce)
    options = replace(options, kernel="simplex")  # its duals rest on few cuts
    attempts = [Attempt.AS_GIVEN, Attempt.IN_UNITS_OF_BEST_POINT]
    if is_one_ratio(instances._asdict(), traits):
        attempts.insert(0, Attempt.LPS_ONLY)

    findings = mapped(np.array, _attempt(instances, traits, options, attempts[0], None, allowance, context))
    for attempt in attempts[1:]:
        index = np.flatnonzero(_is_open(instances, traits, options, findings) & (findings.nodes < allowance))
        if not len(index):
            break
        before = take(findings, index)
        guide = before.x if attempt == Attempt.IN_UNITS_OF_BEST_POINT else None
        after = _attempt(fields.subset(instances, index), traits, options, attempt, guide, allowance[index], context)
        says_more = after.has_point | ~before.has_point
        put(findings, index[says_more], take(after, says_more))
        findings.bound[index] = np.fmax(before.bound, after.bound)
        findings.nodes[index] = before.nodes + after.nodes
    return findings


def is_one_ratio(arrays: Mapping[str, Any], traits: Traits) -> bool:
    """Return whether each subproblem is a single ratio, or linear. A linear term beside a ratio is a second term."""
    stands_alone = arrays["num"].shape[-2] == 1 or traits.is_best_ratio
    return stands_alone and not (fields.compact(arrays["c"]).any() and fields.compact(arrays["den"]).any())


def _is_open(instances: Instances, traits: Traits, options: Options, findings: Findings) -> np.ndarray:
    """Return which instances have neither a closed gap, nor a reason that another attempt would not change."""
    value = estimate(Objectives.of(instances, traits.reduce), findings.x, np.zeros_like(findings.x)).value
    is_closed = traits.sign * value - findings.bound <= options.tolerance(value)
    has_reason = ~np.isin(reasons.statuses(findings.reason), [-1, Status.NUMERICAL_ERROR, Status.NODE_LIMIT])
    return ~is_closed & ~has_reason


def _attempt(
    instances: Instances,
    traits: Traits,
    options: Options,
    attempt: Attempt,
    guide: Float[np.ndarray, "batch forms"] | None,
    allowance: Allowance,
    context: Context,
) -> Findings:
    """Reduce, search and undo, for as many instances at a time as the device holds."""
    count = len(allowance)
    step = count if attempt == Attempt.LPS_ONLY else context.engine(instances.size, 1).layout.capacity
    approach = Approach(attempt, Integers.KEPT, Goal.OPTIMUM)
    parts = []
    for first in range(0, count, step):
        index = np.arange(first, min(first + step, count))
        problems = Restated(Subproblems.roots(index, attempt), approach, instances, traits, options, take(guide, index))
        scaled, records = reduce(problems, context)
        findings, trees = search(scaled, allowance[index], context)
        waiting = [(tree.plan.index, tree) for tree in trees]
        while waiting:
            rows, tree = waiting.pop()
            goes_on = findings.paused[rows] & (findings.nodes[rows] < allowance[index][rows])
            rows = rows[goes_on]
            if time.monotonic() > context.deadline:
                findings.reason[rows] = Reason(Cause.OUT_OF_TIME)
            elif len(rows):
                later, [tree] = search(tree.only(goes_on), allowance[index][rows] - findings.nodes[rows], context)
                findings = mapped(np.array, findings)
                put(findings, rows, later._replace(nodes=later.nodes + findings.nodes[rows]))
                waiting.append((rows, tree))
        parts.append(undo(records, findings))
    return joined(parts)
