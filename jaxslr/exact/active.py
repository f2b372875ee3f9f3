"""A basis of the region at a point, for an optimum that comes without one."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import stretched
from jaxslr.exact.deadline import require_time
from jaxslr.exact.integers import packed
from jaxslr.exact.region import Constraints
from jaxslr.tolerances import ACTIVE, GOOD_PIVOT


@np.errstate(all="ignore")
def held_at(
    constraints: Constraints, x: Float[np.ndarray, "batch variables"], deadline: float
) -> Bool[np.ndarray, "batch labels"]:
    """Independent active rows, and all variables but one for each, by elimination. Raises TimeoutError."""
    A_ub, b_ub, A_eq, b_eq, lb, ub = constraints
    A, b = (np.concatenate([stretched(a, len(x)) for a in parts], axis=1) for parts in ((A_ub, A_eq), (b_ub, b_eq)))
    terms = A * x[:, None]
    each = np.arange(len(x))
    active = (b - terms.sum(2) <= ACTIVE * np.abs(terms).sum(2)) | (np.arange(b.shape[1]) >= b_ub.shape[1])
    rows = packed(active)
    # Each variable is measured by its distance from its bounds, or from zero, so one on a bound is never chosen.
    room = np.minimum(np.minimum(x - lb, ub - x), np.where(x == 0, 1, np.abs(x)))
    block = (A * active[..., None])[each[:, None], rows] * room[:, None]
    block = np.nan_to_num(block / np.abs(block).max(2, keepdims=True))
    held = np.pad(np.ones(x.shape, bool), ((0, 0), (0, b.shape[1])))
    for k in range(rows.shape[1]):
        require_time(deadline)
        column = np.abs(block[:, k]).argmax(1)
        pivot = block[each, k, column]
        usable = np.abs(pivot) > GOOD_PIVOT
        held[each[usable], column[usable]] = False
        held[each, x.shape[1] + rows[:, k]] = usable
        factors = np.where(usable[:, None], block[each, k + 1 :, column] / pivot[:, None], 0)
        below = np.flatnonzero(factors.any(0))
        block[:, k + 1 + below] -= factors[:, below, None] * block[:, k, None]
    return held
