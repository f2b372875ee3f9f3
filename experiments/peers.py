"""Other solvers on one instance of a family: SCIP, which is global, and SLSQP, which is local."""

import math
import os
import time
from typing import NamedTuple

import numpy as np
import pyscipopt
from jaxtyping import Float

# The peers are credited with perfect use of every core, so SciPy's own BLAS must keep to one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scipy.optimize import Bounds, LinearConstraint, minimize

from jaxslr import Problem

GAP = 1e-6  # jaxslr's default
FEASIBLE = 1e-7  # the row violation that we forgive in a local solver's point
LEAST_DENOMINATOR = 1e-3  # true of every family, and SCIP needs it to divide


class Answer(NamedTuple):
    """The objective at the best point found (inf if none), a lower bound, and the time spent solving."""

    value: float
    bound: float
    seconds: float
    finished: bool


class Formulation(NamedTuple):
    """Ratio t = N / D is posed as t >= N / D if `divide`, else as t D >= N."""

    divide: bool
    heuristics: bool


# For each family, the fastest of the four.
FASTEST = {
    "tiny": Formulation(divide=True, heuristics=False),
    "small": Formulation(divide=False, heuristics=True),
    "mixed": Formulation(divide=False, heuristics=False),
    "medium": Formulation(divide=False, heuristics=True),
    "wide": Formulation(divide=False, heuristics=True),
    "many": Formulation(divide=True, heuristics=True),
}


def scip(q: Problem, formulation: Formulation, time_limit: float) -> Answer:
    """SCIP on one core. Building the model is not timed."""
    model, x = _scip_model(q, formulation.divide)
    model.setParam("limits/absgap", GAP)
    model.setParam("limits/time", time_limit)
    if not formulation.heuristics:
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    start = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - start
    value = float(q.objective([model.getVal(variable) for variable in x])) if model.getNSols() else math.inf
    return Answer(value, model.getDualbound(), seconds, finished=model.getStatus() != "timelimit")


def _scip_model(q: Problem, divide: bool) -> tuple[pyscipopt.Model, list[pyscipopt.Variable]]:
    model = pyscipopt.Model()
    model.hideOutput()
    x = [model.addVar(ub=upper if upper < math.inf else None) for upper in q.ub.tolist()]

    def linear(coefficients: list[float]) -> pyscipopt.Expr:
        return pyscipopt.quicksum(a * variable for a, variable in zip(coefficients, x))

    for row, side in zip(q.A_ub.tolist(), q.b_ub.tolist()):
        model.addCons(linear(row) <= side)
    for num, num0, den, den0 in zip(*(field.tolist() for field in (q.num, q.num0, q.den, q.den0))):
        t, N, D = model.addVar(obj=1), model.addVar(), model.addVar(lb=LEAST_DENOMINATOR)
        model.addCons(linear(num) + num0 == N)
        model.addCons(linear(den) + den0 == D)
        model.addCons(t >= N / D if divide else t * D >= N)
    return model, x


def slsqp(q: Problem, starts: int, time_limit: float) -> Answer:
    """The best of SciPy's SLSQP from seeded random starts, with exact gradients. It proves no bound."""
    points, rows = _starts(q, starts), LinearConstraint(q.A_ub, ub=q.b_ub)
    start, best, finished = time.perf_counter(), math.inf, True

    def value_and_gradient(x: Float[np.ndarray, " variables"]) -> tuple[float, Float[np.ndarray, " variables"]]:
        if time.perf_counter() - start > time_limit:
            raise TimeoutError
        D = q.den @ x + q.den0
        t = (q.num @ x + q.num0) / D
        return t.sum(), (1 / D) @ q.num - (t / D) @ q.den

    settings = dict(jac=True, method="SLSQP", bounds=Bounds(q.lb, q.ub), constraints=rows, tol=GAP / 1000)
    try:
        for point in points:
            found = minimize(value_and_gradient, point, **settings)
            if (q.A_ub @ found.x <= q.b_ub + FEASIBLE).all():
                best = min(best, found.fun)
    except TimeoutError:
        finished = False
    return Answer(best, -math.inf, time.perf_counter() - start, finished)


def _starts(q: Problem, count: int) -> Float[np.ndarray, "starts variables"]:
    """Points on random rays from the origin, short of the first row or bound that each ray would leave by."""
    rng = np.random.default_rng(0)
    rays = rng.exponential(size=(count, len(q.ub))) ** 2
    load = np.concatenate([(rays @ q.A_ub.T / q.b_ub)[:, q.b_ub > 0], rays / q.ub], axis=1).max(1, keepdims=True)
    return rays / load * rng.uniform(0.5, 1, (count, 1))
