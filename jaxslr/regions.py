"""The feasible region of instances in the user's own terms."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, fields
from jaxslr.fields import Instances
from jaxslr.lp import Polytope, intervals

Boxes = Float[np.ndarray, "batch 2 variables"]  # lower ends, upper ends
Ranges = tuple[Float[np.ndarray, "batch ratios"], Float[np.ndarray, "batch ratios"]]


def region_of(instances: Instances) -> Polytope:
    """Return the rows of A_ub, then those of A_eq, and the bounds. A leading axis of length 1 is shared."""
    no_lower_limit = np.full((1, instances.b_ub.shape[1]), -np.inf)
    return Polytope(
        rows=batches.end_to_end(instances.A_ub, instances.A_eq),
        row_lo=batches.end_to_end(no_lower_limit, instances.b_eq),
        row_hi=batches.end_to_end(instances.b_ub, instances.b_eq),
        lo=instances.lb,
        hi=instances.ub,
    )


def propagated_box(instances: Instances) -> tuple[Boxes, Bool[np.ndarray, " batch"]]:
    """Return the bounds as the rows shrink them, one row at a time, and which regions that shows to be empty."""
    region = region_of(fields.distinct(instances))
    shrunk = intervals.propagate(region)
    box = np.stack(np.broadcast_arrays(shrunk.lo, shrunk.hi), axis=1)

    # Bounds that are written as rows take one pass, and what they imply takes another.
    is_open = np.isinf(shrunk.hi - shrunk.lo).any(1)
    if is_open.any():
        again = intervals.propagate(shrunk)
        box = np.where(is_open[:, None, None], np.stack(np.broadcast_arrays(again.lo, again.hi), axis=1), box)

    # A box whose ends cross says nothing of the region's scale.
    crossed = np.asarray((box[:, 0] > box[:, 1]).any(1))
    if crossed.any():
        box = np.where(crossed[:, None, None], np.stack(np.broadcast_arrays(region.lo, region.hi), axis=1), box)
    count = len(instances.c0)
    return batches.stretched(box, count), batches.stretched(crossed, count)


def numerator_ranges(instances: Instances) -> Ranges:
    """Return the least and the greatest value of each numerator within the bounds."""
    least, greatest = intervals.ranges(instances.num, instances.lb, instances.ub)
    return least + instances.num0, greatest + instances.num0


def denominator_ranges(instances: Instances) -> Ranges:
    """Return the least and the greatest value of each denominator within the bounds."""
    least, greatest = intervals.ranges(instances.den, instances.lb, instances.ub)
    return least + instances.den0, greatest + instances.den0


def may_vanish(instances: Instances) -> Bool[np.ndarray, "batch ratios"]:
    """Return which denominators the bounds alone do not keep from zero."""
    least, greatest = denominator_ranges(instances)
    return (least <= 0) & (greatest >= 0)


def without_objective(instances: Instances) -> Instances:
    """Return the same regions with the objective 0 / 1, for which any feasible point is optimal."""
    count, variables = instances.lb.shape
    slopes = np.broadcast_to(0.0, (count, 1, variables))
    zero = np.broadcast_to(0.0, (count, 1))
    one = np.broadcast_to(1.0, (count, 1))
    return instances._replace(num=slopes, num0=zero, den=slopes, den0=one, weights=one, c=slopes[:, 0], c0=zero[:, 0])
