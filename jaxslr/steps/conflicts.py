"""Conflicts for the empty regions whose proof gave none: it was interval arithmetic, or rested on implied bounds."""

import time
from contextlib import suppress

import numpy as np
from jaxtyping import Int

from jaxslr import exact, fields
from jaxslr.fields import Instances, Traits
from jaxslr.result import Result, Status
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.layout import Size
from jaxslr.runtime.trees import kept, take
from jaxslr.steps.prepare import Normal, extremes_for
from jaxslr.steps.prepare.farkas import in_conflict, proven_empty
from jaxslr.steps.prepare.screen import region_of
from jaxslr.steps.results import verdict, with_verdicts

EXACT_SECONDS = 2.0  # for one instance; the rest of its block is then left without a conflict too


def with_conflicts(
    result: Result, instances: Instances, traits: Traits, normal: Normal | None, engine: Engine, deadline: float
) -> Result:
    """The results with those conflicts too: from one LP within the user's own bounds, or else in exact arithmetic.

    Should that find a point instead, rounding has misled this attempt.
    """
    if traits.integers:  # their conflicts are those of their relaxations, which `integers.pieces` solves
        return result
    with suppress(TimeoutError):
        if normal and len(index := _unexplained(result)):
            region = kept(normal.region, index)
            extremes = extremes_for(Size.of(instances), engine, deadline)
            rays = extremes.ranges(region, np.zeros_like(region.lo[:, None])).ray
            result = with_verdicts(result, [proven_empty(instances, index, rays, normal.row_unit[index])])
    if not len(index := _unexplained(result)):
        return result
    members = np.zeros((len(index), result.dual_ub.shape[1] + result.dual_eq.shape[1] + 2 * result.x.shape[1]), bool)
    has_point = np.zeros(len(index), bool)
    with suppress(TimeoutError):
        for k in range(len(index)):
            region = take(region_of(fields.subset(instances, index[k : k + 1])), 0)
            members[k] = exact.conflict(region, min(deadline, time.monotonic() + EXACT_SECONDS))
            has_point[k] = not members[k].any()
    refuted = verdict(has_point, Status.NUMERICAL_ERROR, "", index)
    return with_verdicts(result, [refuted, in_conflict(instances, index, members)])


def _unexplained(result: Result) -> Int[np.ndarray, " chosen"]:
    index = np.flatnonzero(result.status == Status.INFEASIBLE)
    return index[~result._conflict[index].astype(bool)]
