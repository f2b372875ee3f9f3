"""Bases of a large region, suggested by HiGHS in floating point. A wrong one only costs exact pivots."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.sparse import Sparse, rows_of, rows_scaled

MOST_ITERATIONS = 10  # for each row, in one repair

Labels = Bool[np.ndarray, " labels"]
Ends = Float[np.ndarray, " labels"]


def well_conditioned(A: Sparse, x: Float[np.ndarray, " variables"], held: Labels) -> Labels:
    """Return the nonbasic labels of a basis for an active set.

    Exact elimination would pivot on what rounded data leaves of a dependent row, and so land far from x.
    """
    m, n = A.shape
    free = np.flatnonzero(~held[:n])
    active = np.flatnonzero(held[n:])
    terms = rows_scaled(rows_of(rows_of(A, active).mT, free), x[free]).mT
    if not terms.values.any():
        return held
    ends = np.zeros(len(free) + len(active))
    highs = _started(with_unit_rows(terms)[0], ends, ends, np.arange(len(ends)) < len(free))
    is_basic = _basic(highs, terms)
    if is_basic is None:
        return held
    nonbasic = held | (np.arange(n + m) < n)
    nonbasic[np.concatenate([free, n + active])[is_basic]] = False
    return nonbasic


def repaired(A: Sparse, lower: Ends, upper: Ends, is_basic: Labels) -> tuple[Labels, Ends] | None:
    """Return a basis for a step d within these ends, with [A, -I] d = 0, and that step; or None.

    The ends are the room that an exact point has, magnified until its violations are of size 1. So floating point can
    see them (Gleixner, Steffy and Wolter, 2016), and its pivots cost far less.
    """
    highs = _started(A, lower, upper, is_basic)
    highs.setOptionValue("simplex_iteration_limit", MOST_ITERATIONS * len(A))
    highs.run()
    new_basis = _basic(highs, A)
    solution = highs.getSolution()
    if new_basis is None or not solution.value_valid:
        return None
    return new_basis, np.concatenate([solution.col_value, solution.row_value])


def with_unit_rows(A: Sparse) -> tuple[Sparse, Float[np.ndarray, " rows"]]:
    """Return the matrix with each row divided by its largest entry, and those."""
    largest = A.by_row(np.maximum, np.abs(A.values))
    largest[largest == 0] = 1
    return rows_scaled(A, 1 / largest), largest


def _started(A: Sparse, lower: Ends, upper: Ends, is_basic: Labels) -> Any:
    """Return HiGHS with lower <= (x, A x) <= upper, and with as many of these basic labels as are independent."""
    import highspy

    m, n = A.shape
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(n, lower[:n], upper[:n])
    highs.addRows(m, lower[n:], upper[n:], len(A.values), A.pattern.starts, A.pattern.columns, A.values)
    status = highspy.HighsBasisStatus
    kinds = [status.kBasic, status.kLower, status.kUpper, status.kZero]
    statuses = [kinds[k] for k in np.select([is_basic, lower == 0, upper == 0], [0, 1, 2], 3).tolist()]
    basis = highspy.HighsBasis()
    basis.col_status = statuses[:n]
    basis.row_status = statuses[n:]
    basis.alien = True  # it need not be square, or regular
    highs.setBasis(basis)
    return highs


def _basic(highs: Any, A: Sparse) -> Labels | None:
    """Return the basic labels, if HiGHS has any."""
    status, basic = highs.getBasicVariables()
    if int(status) < 0:
        return None
    is_basic = np.zeros(sum(A.shape), bool)
    is_basic[np.where(basic >= 0, basic, A.shape[1] - 1 - basic)] = True
    return is_basic
