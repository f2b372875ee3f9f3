"""The exact re-check of the results that are optimal."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxslr import exact
from jaxslr.exact import Outcome
from jaxslr.fields import Instances, Traits, subset, with_integers_fixed
from jaxslr.options import Options
from jaxslr.result import Result, Status

UNVERIFIED = "The global optimum, proven to within the tolerance, but not verified: {}."
WHY_UNVERIFIED = {
    Outcome.NOT_FINITE: "the point, its bound or the data is not finite",
    Outcome.OUT_OF_TIME: "the time limit came before the exact re-check ended",
    Outcome.INCONSISTENT: (
        "the constraints are consistent only up to rounding, so no point beside x satisfies them exactly"
    ),
    Outcome.SIGN_LOST: "a denominator is zero or changes sign at the exactly feasible point beside x",
    Outcome.GAP_OPEN: "the value at the exactly feasible point beside x does not close the gap",
}


def verified(
    instances: Instances,
    traits: Traits,
    result: Result,
    nonbasic: Int[np.ndarray, "batch columns"] | None,
    options: Options,
    deadline: float,
) -> Result:
    """The results with each optimum confirmed in rational arithmetic, if the options ask for that."""
    if not options.exact or not len(index := np.flatnonzero(result.status == Status.OPTIMAL)):
        return result
    labels = None
    tau = result.x.shape[1]
    if nonbasic is not None and traits.reduce == "sum":  # only the polish of a sum ends on a basis of the region
        labels = nonbasic[index][nonbasic[index] != tau].reshape(len(index), tau)  # tau is in no row, so never basic
        labels = labels - (labels > tau)
    x = result.x[index]
    bound = result.bound[index]
    tolerance = options.tolerance(result.value[index])
    fixed = with_integers_fixed(subset(instances, index), traits, x)
    points, outcomes = exact.verify(fixed, traits.reduce, x, bound, tolerance, labels, deadline)
    failed = outcomes != Outcome.VERIFIED
    result = replace(result, **{name: getattr(result, name).copy() for name in ("_exact", "verified", "message")})
    result._exact[index] = points
    result.verified[index] = ~failed
    result.message[index[failed]] = [UNVERIFIED.format(WHY_UNVERIFIED[outcome]) for outcome in outcomes[failed]]
    return result
