"""HiGHS as a peer and an oracle, for minimisations with positive denominators and no linear term."""

from collections.abc import Iterator

import highspy
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, vstack

from jaxslr import Problem


def least_on_slice(q: Problem, second_den: float | None = None) -> float:
    """The least value of one ratio, or of two where the second denominator is `second_den` times the first.

    It is one LP in the coordinates of Charnes and Cooper, and gives +inf if there is no point.
    """
    num, den, n = q.weights[:, None] * np.c_[q.num, q.num0], np.c_[q.den, q.den0], len(q.c)
    rows = np.r_[np.c_[q.A_ub, -q.b_ub], np.c_[np.eye(n), -q.ub], np.c_[-np.eye(n), q.lb]]
    sides = [1] if second_den is None else [1, second_den]
    A_ub, A_eq = rows[np.isfinite(rows).all(1)], np.r_[np.c_[q.A_eq, -q.b_eq], den]
    b_eq, cost = np.r_[0 * q.b_eq, sides], (1 / np.array(sides)) @ num
    unit = 1 / np.maximum(np.abs(np.r_[num, den]).max(0), 1e-300) if np.abs(num).min() > 0 else np.ones(n + 1)
    A_ub, A_eq = A_ub * unit, A_eq * unit
    size_ub, size_eq = np.abs(A_ub).max(1), np.abs(A_eq).max(1)
    found = linprog(
        cost * unit,
        csr_array(A_ub / size_ub[:, None]),
        np.zeros(len(A_ub)),
        csr_array(A_eq / size_eq[:, None]),
        b_eq / size_eq,
        bounds=[(None, None)] * n + [(0, None)],
        options=dict(primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10),
    )
    return float(found.fun + q.c0) if found.status == 0 else np.inf


def least_by_scan(q: Problem, slices: int = 12, zooms: int = 4) -> float:
    """The least value of one ratio. For two, that of a feasible point: the best of a scan over their denominators."""
    if len(q.num0) == 1:
        return least_on_slice(q)
    ratio = dict(num=q.den[1:], num0=q.den0[1:], den=q.den[:1], den0=q.den0[:1])
    rows = {name: getattr(q, name) for name in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")}
    lo, hi = (sign * least_on_slice(Problem(**ratio, weights=sign, **rows)) for sign in (1, -1))
    least = np.inf
    for _ in range(zooms):
        grid = np.geomspace(lo, hi, slices)
        values = [least_on_slice(q, second) for second in grid]
        best = int(np.argmin(values))
        least, lo, hi = min(least, values[best]), grid[max(best - 1, 0)], grid[min(best + 1, slices - 1)]
    return least


def dinkelbach_loop(q: Problem) -> Iterator[float]:
    """The least ratio of each instance of a batch in which only `ub` varies. HiGHS keeps its basis throughout."""
    lp, rows, n = highspy.Highs(), vstack([csr_array(q.A_ub), csr_array(q.A_eq)], "csr"), len(q.c)
    lp.setOptionValue("output_flag", False)
    lp.addVars(n, q.lb, q.ub[0])
    sides = np.r_[np.full(len(q.b_ub), -np.inf), q.b_eq], np.r_[q.b_ub, q.b_eq]
    lp.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    columns, (num,), (den,), level = np.arange(n, dtype=np.int32), q.num, q.den, 0.0
    for ub in q.ub:
        lp.changeColsBounds(n, columns, q.lb, ub)
        last = np.inf
        while abs(level - last) > 1e-8:
            lp.changeColsCost(n, columns, num - level * den)
            lp.run()
            x = np.array(lp.getSolution().col_value)
            last, level = level, (num @ x + q.num0[0]) / (den @ x + q.den0[0])
        yield level
