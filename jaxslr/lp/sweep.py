"""Many linear-fractional programs over one matrix, as a sweep makes them.

They are put in order, so that each starts from its neighbour's basis. That mostly stays optimal, and then a program
costs a few products with the matrix: for its point, for that point's residual, and for its own safe bound.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxslr.batches import stretched
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.lp.program import Polytope
from jaxslr.runtime.trees import take

SORT_KEYS = 4

Shared = Float[np.ndarray, "#batch size"]  # a leading axis of length 1 is shared


def minima(region: Polytope, num: Shared, den: Shared, extremes: Extremes) -> Minima:
    """Each program's minimum, in the order given. The region has one matrix, and any of its limits may be shared."""
    fields = num, den, *region[1:]
    count = max(map(len, fields))
    order = _order(fields)
    num, den, *limits = (stretched(a if len(a) == 1 or order is None else a[order], count)[None] for a in fields)
    programs = Programs(num, den, tuple(limits))
    first = Polytope(region.rows, *(ends[:, 0] for ends in limits))
    # The first program finds the basis that every run starts from.
    start = (
        extremes.solve(first, take(programs, np.s_[:, :1]))[1]
        if first.is_large and count > extremes.run_length
        else None
    )
    return take(extremes.solve(first, programs, start)[0], 0 if order is None else (0, np.argsort(order)))


def _order(fields: tuple[Shared, ...]) -> Int[np.ndarray, " batch"] | None:
    """The programs sorted by the first few numbers that vary among them; None if they are in order either way."""
    keys = [a[:, k] for a in fields if len(a) > 1 for k in np.flatnonzero((a != a[0]).any(0))[:SORT_KEYS]]
    if not keys:
        return None
    order = np.lexsort(keys[:SORT_KEYS][::-1])
    return None if (np.abs(np.diff(order)) == 1).all() else order
