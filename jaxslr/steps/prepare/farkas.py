"""Reading a conflict off the Farkas ray that proves a region empty.

The dual simplex's ray is one row of its tableau: a violated constraint, and the nonbasic ones that hold it back. Those
are independent, so without any one member the others have a common point (Gleeson and Ryan, 1990).
"""

from bisect import bisect_left
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, fields
from jaxslr.fields import Instances
from jaxslr.result import Conflict, Status
from jaxslr.steps.prepare.screen import region_of
from jaxslr.steps.results import NO_POINT, Verdict, clash
from jaxslr.tolerances import CANCELLED, EPS, NEGLIGIBLE, ROUNDING

Members = Bool[np.ndarray, "batch members"]  # the rows of A_ub and of A_eq, the lower bounds, and the upper ones


def proven_empty(
    instances: Instances,
    index: Int[np.ndarray, " batch"],
    rays: Float[np.ndarray, "batch rows"],
    row_unit: Float[np.ndarray, "#batch rows"],
) -> Verdict:
    """INFEASIBLE for these instances. Each ray weighs the rows in these units, and any idle rows after them."""
    if not len(index):
        return Verdict(index, Status.INFEASIBLE, [])
    given = instances._replace(**dict.fromkeys(set(Instances._fields) - set(fields.REGION), instances.c0))
    return in_conflict(instances, index, _members(fields.subset(given, index), rays[:, : row_unit.shape[1]], row_unit))


def in_conflict(instances: Instances, index: Int[np.ndarray, " batch"], members: Members) -> Verdict:
    """INFEASIBLE for these instances, with a conflict for each that has members."""
    sizes = {name: getattr(instances, name).shape[-1] for name in ("b_ub", "b_eq", "lb", "ub")}
    starts = [*accumulate(sizes.values(), initial=0)]
    own = [k for size in sizes.values() for k in range(size)]
    names = [f"{name.replace('b_', 'A_')}[{k}]" for name, size in sizes.items() for k in range(size)]
    packed = np.ascontiguousarray(np.packbits(members, axis=1))
    _, first, inverse = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    places = members[first].nonzero()[1].tolist()
    ends = members[first].sum(1).cumsum().tolist()
    messages = np.full(len(first), NO_POINT, object)
    conflicts = np.full(len(first), None)
    for k, span in enumerate(pairwise([0, *ends])):
        if chosen := places[slice(*span)]:
            numbers = tuple([own[place] for place in chosen])
            cuts = [bisect_left(chosen, start) for start in starts]
            conflicts[k] = Conflict._make([numbers[start:stop] for start, stop in pairwise(cuts)])
            messages[k] = clash([names[place] for place in chosen])
    return Verdict(index, Status.INFEASIBLE, messages[inverse], conflicts[inverse])


def _members(
    instances: Instances, rays: Float[np.ndarray, "batch rows"], row_unit: Float[np.ndarray, "#batch rows"]
) -> Members:
    """What each ray rests on; or nothing, unless that alone is a proof on the user's own data and bounds.

    With y > 0 at a row's lower end and r = -y A, the sum y.(A x) + r.x is 0 for every x. It is a proof if the sum is
    positive with each product at its least.
    """
    rows, row_lo, row_hi, lb, ub = region_of(fields.distinct(instances))
    columns = rows.swapaxes(1, 2)
    magnitudes = np.abs(rows).swapaxes(1, 2)
    rays = rays / batches.largest(np.abs(rays))[:, None]
    in_rows = np.abs(rays) > NEGLIGIBLE
    y = np.where(in_rows, rays, 0) / row_unit
    r = -batches.apply(columns, y)
    size = batches.apply(magnitudes, in_rows / row_unit)
    in_lower = r > CANCELLED * size
    in_upper = r < -CANCELLED * size
    side = np.where(in_rows, np.where(y > 0, row_lo, row_hi), 0)
    bound = np.where(in_lower, lb, np.where(in_upper, ub, 0))
    least = np.vecdot(y, side) + np.vecdot(r, bound)
    terms = np.vecdot(np.abs(y), np.abs(side)) + np.vecdot(batches.apply(magnitudes, np.abs(y)), np.abs(bound))
    count = np.count_nonzero(in_rows, axis=1)
    proven = least > (ROUNDING + EPS * (2 * count + np.count_nonzero(bound, axis=1))) * terms
    # k rows that cancel in fewer than k - 1 columns could spare one.
    minimal = count <= 1 + np.count_nonzero((size > 0) & ~in_lower & ~in_upper, axis=1)
    return np.concatenate([in_rows, in_lower, in_upper], axis=1) & (proven & minimal)[:, None]
