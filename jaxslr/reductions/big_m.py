"""Big-M coefficients, as in x <= 1e15 * y, brought down to what the bounds need (Savelsbergh, 1994).

Such a row holds by itself as soon as the integer leaves one of its bounds, and it still does with a smaller M.
So all whole points stay as they are, and rounding no longer hides the other terms of the row.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches
from jaxslr.lp.program import power_of_two
from jaxslr.reductions.subproblem import Restated
from jaxslr.regions import propagated_box
from jaxslr.runtime.scheduler import Context
from jaxslr.tolerances import EPS

EXCESSIVE = 2.0**10  # a coefficient is lowered if it is this many times what its row needs

Matrices = Float[np.ndarray, "batch rows variables"]
Sides = Float[np.ndarray, "batch rows"]


def apply(problems: Restated, context: Context) -> tuple[Restated, None]:
    """Return the problems with every excessive coefficient of an integer lowered."""
    instances = problems.instances
    if not problems.integer_columns or not _may_have_big_m(batches.distinct(instances.A_ub)):
        return problems, None
    A = instances.A_ub
    whole = np.isin(np.arange(A.shape[2]), problems.integer_columns)

    # Each term is greatest at one end of its variable. An integer's end is its own bound, which the result keeps.
    box, _ = propagated_box(instances)
    lo = np.where(whole, instances.lb, box[:, 0])
    hi = np.where(whole, instances.ub, box[:, 1])
    ends = np.select([A > 0, A < 0], [hi[:, None], lo[:, None]], 0)

    # The first estimate of each row's excess carries the rounding of the big terms, and the second is without them.
    is_big = whole & (np.abs(A) > EXCESSIVE * _excess(A, ends, instances.b_ub)[..., None])
    side = instances.b_ub - _row_sums(np.where(is_big, A * ends, 0))
    excess = _excess(np.where(is_big, 0, A), ends, side)
    is_big &= (excess > 0)[..., None]
    if not is_big.any():
        return problems, None

    # At more than the excess, the row is slack once an integer has left its end, and so has no price.
    lowered = np.sign(A) * np.minimum(4 * power_of_two(excess)[..., None], np.abs(A))
    b_ub = np.where(is_big.any(2), side + _row_sums(np.where(is_big, lowered * ends, 0)), instances.b_ub)
    return problems._replace(instances=instances._replace(A_ub=np.where(is_big, lowered, A), b_ub=b_ub)), None


def _may_have_big_m(A: Matrices) -> Bool[np.ndarray, ""]:
    """Return whether any row's coefficients are far apart. It spares ordinary data a closer look."""
    sizes = np.abs(A)
    return ((sizes > 0) & (EXCESSIVE * sizes < batches.largest(sizes)[..., None])).any()


def _excess(A: Matrices, ends: Matrices, b: Sides) -> Sides:
    """Return the most by which each row can be broken, rounded up. It is NaN for a row without a limit."""
    terms = A * ends
    return terms.sum(2) - b + (A.shape[2] + 2) * EPS * (np.abs(terms).sum(2) + np.abs(b))


def _row_sums(terms: Matrices) -> Sides:
    return terms.sum(2, dtype=np.longdouble).astype(float)
