"""The exact re-check of the results that are optimal."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxslr import exact
from jaxslr.fields import Instances, Traits, subset, with_integers_fixed
from jaxslr.options import Options
from jaxslr.result import Result, Status

UNVERIFIED = "The global optimum, proven to within the tolerance, but not verified: {}."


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
    points, reasons = exact.verify(fixed, traits.reduce, x, bound, tolerance, labels, deadline)
    failed = reasons.astype(bool)
    result = replace(result, **{name: getattr(result, name).copy() for name in ("_exact", "verified", "message")})
    result._exact[index] = points
    result.verified[index] = ~failed
    result.message[index[failed]] = [UNVERIFIED.format(reason) for reason in reasons[failed]]
    return result
