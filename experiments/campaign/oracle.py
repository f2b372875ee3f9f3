"""What is known of an instance without jaxslr, and whether an answer agrees with it."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyscipopt

from experiments import highs
from jaxslr import Problem, Result, Status

HIGHS_SLACK = 1e-7
SCIP_SLACK = 2e-5  # SCIP's point and bound are only as good as its feasibility tolerance


class Truth(NamedTuple):
    """The infimum of a minimisation lies in [lower, upper], give or take `slack`."""

    lower: float
    upper: float
    slack: float = 1e-9
    statuses: tuple[Status, ...] = (Status.OPTIMAL,)


def verdict_only(*statuses: Status) -> Truth:
    return Truth(-math.inf, math.inf, statuses=statuses)


def scip(q: Problem, **changes: object) -> Truth:
    """Minimise, with denominators >= 0, after these changes to the fields."""
    q = replace(q, **changes)
    if q.reduce == "min":
        truths = [scip(q, weights=q.weights * one, reduce="sum") for one in np.eye(len(q.weights))]
        return truths[0]._replace(lower=min(t.lower for t in truths), upper=min(t.upper for t in truths))
    model = pyscipopt.Model()
    model.hideOutput()
    for name, setting in {"limits/absgap": 1e-6, "limits/time": 5, "numerics/feastol": 1e-7}.items():
        model.setParam(name, setting)
    columns = zip(q.lb.tolist(), q.ub.tolist(), q.c.tolist(), np.broadcast_to(q.integrality, len(q.c)))
    x = [model.addVar(lb=lo, ub=hi, obj=c, vtype="I" if whole else "C") for lo, hi, c, whole in columns]

    def linear(row: np.ndarray) -> pyscipopt.Expr:
        return pyscipopt.quicksum(a * variable for a, variable in zip(row.tolist(), x))

    for row, side in zip(q.A_ub, q.b_ub.tolist()):
        model.addCons(linear(row) <= side)
    for row, side in zip(q.A_eq, q.b_eq.tolist()):
        model.addCons(linear(row) == side)
    t = None
    for num, num0, den, den0 in zip(q.weights[:, None] * q.num, (q.weights * q.num0).tolist(), q.den, q.den0.tolist()):
        t = model.addVar(lb=-1e4, ub=1e4, obj=1) if t is None or q.reduce == "sum" else t
        bottom = model.addVar()
        model.addCons(linear(den) + den0 == bottom)
        model.addCons(t * bottom >= linear(num) + num0)
    model.optimize()
    if model.getStatus() == "infeasible":
        return verdict_only(Status.INFEASIBLE)
    value = float(q.objective(np.clip([model.getVal(v) for v in x], q.lb, q.ub))) if model.getNSols() else math.inf
    return Truth(model.getDualbound() + float(q.c0), math.inf if math.isnan(value) else value, SCIP_SLACK)


def highs_truth(q: Problem) -> Truth:
    """The optimum of one ratio. For two, HiGHS only gives a feasible point to beat."""
    value = highs.least_by_scan(q)
    return Truth(value if len(q.num0) == 1 else -math.inf, value, HIGHS_SLACK)


def is_value_at(q: Problem, x: np.ndarray, value: float, tolerance: float) -> bool:
    """Whether the objective at x is this value. Fractions decide where floats, which may have cancelled, say no."""
    if abs(q.objective(x) - value) <= tolerance:
        return True
    exact = np.vectorize(Fraction, otypes=[object])
    top = exact(q.num) @ exact(x) + exact(q.num0)
    bottom = exact(q.den) @ exact(x) + exact(q.den0)
    if not bottom.all():
        return False
    ratios = getattr(exact(q.weights) * top / bottom, q.reduce)()
    return abs(ratios + exact(q.c) @ exact(x) + exact(q.c0) - value) <= tolerance


def fault(q: Problem, result: Result, truth: Truth, scale: float = 1, shift: float = 0) -> str | None:
    """What is false in a result, given that q's objective is `scale` times the truth's, plus `shift`."""
    status = Status(int(result.status))
    value, bound = (result.value - shift) / scale, (result.bound - shift) / scale
    gap = max(1e-6, 1e-8 * abs(np.nan_to_num(result.value)))
    slack = truth.slack * (1 + abs(np.nan_to_num(value))) + 1e-15 * abs(shift / scale)
    if status not in (*truth.statuses, Status.TIME_LIMIT, Status.NODE_LIMIT, Status.NUMERICAL_ERROR):
        return f"status {status.name}"
    if bound > truth.upper + slack:
        return f"bound {bound} passes a feasible point's value, {truth.upper}"
    if status != Status.OPTIMAL:
        return None
    if value < truth.lower - slack:
        return f"value {value} is below the optimum, {truth.lower}"
    if not result.gap <= gap or not is_value_at(q, result.x, result.value, 0.01 * gap):
        return "the gap is open, or the value is not the objective at x"
    excess = np.concatenate([q.A_ub @ result.x - q.b_ub, abs(q.A_eq @ result.x - q.b_eq)])
    size = np.concatenate([abs(q.A_ub) @ abs(result.x), abs(q.A_eq) @ abs(result.x)])
    if (excess > 1e-8 * np.maximum(size, 1e-3)).any() or (result.x < q.lb).any() or (result.x > q.ub).any():
        return "x is infeasible"
    if (q.integrality * (result.x % 1)).any():
        return "an integer is fractional"
    return None
