"""The optimum with all its multipliers, worked out on the host in float64."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields
from jaxslr.derivatives.ties import Ratios, Ties
from jaxslr.problem import Field, Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import NEGLIGIBLE


class Optimum(NamedTuple):
    """What the value's derivative is made of. A failed instance holds its status, and zeros.

    Every multiplier is a derivative of the value by a limit. The rows are those of A_ub, then those of A_eq.
    """

    status: Float[Field, "*batch"]
    value: Float[Field, "*batch"]
    x: Float[Field, "*batch variables"]
    ratios: Float[Field, "*batch ratios"]
    reciprocals: Float[Field, "*batch ratios"]  # of the denominators
    shares: Float[Field, "*batch ratios"]  # the derivative of the value by each weighted ratio: 1, if they are summed
    by_row: Float[Field, "*batch rows"]
    by_lb: Float[Field, "*batch variables"]
    by_ub: Float[Field, "*batch variables"]

    @classmethod
    def failed(cls, batch: tuple[int, ...], p: int, m: int, n: int) -> "Optimum":
        cores = [(), (n,), (p,), (p,), (p,), (m,), (n,), (n,)]
        return cls(np.full(batch, float(Status.NUMERICAL_ERROR)), *(np.zeros(batch + core) for core in cores))


def read_optimum(problem: Problem, result: Result) -> Optimum:
    """Complete a result with the bounds' multipliers, which are what the rows leave of the objective's gradient."""
    x = result.x
    reciprocals = 1 / (np.einsum("...pn,...n->...p", problem.den, x) + problem.den0)
    ratios = (np.einsum("...pn,...n->...p", problem.num, x) + problem.num0) * reciprocals
    solved = np.asarray(result.status == Status.OPTIMAL)
    shares = np.ones(ratios.shape)
    if problem._traits.reduce != "sum" and solved.any():
        shares[solved] = _shares(problem, result, solved, ratios[solved], reciprocals[solved])
    scales = shares * problem.weights * reciprocals
    terms: list[tuple[Field, Field]] = [
        (scales, problem.num),
        (-scales * ratios, problem.den),
        (-result.dual_ub, problem.A_ub),
        (-result.dual_eq, problem.A_eq),
    ]
    left = problem.c + sum(np.einsum("...r,...rn->...n", y, A) for y, A in terms)
    size = np.abs(problem.c) + sum(np.einsum("...r,...rn->...n", np.abs(y), np.abs(A)) for y, A in terms)
    pull = np.where(abs(left) > NEGLIGIBLE * size, left if problem.sense == "min" else -left, 0)
    pull = np.where(problem.integrality, 0, pull)  # an integer is held by being one, and not by a bound
    by_lb = np.where((x == problem.lb) & (pull > 0), left, 0)
    by_ub = np.where((x == problem.ub) & (pull < 0), left, 0)

    by_row = np.concatenate([result.dual_ub, result.dual_eq], -1)
    parts = (result.value, x, ratios, reciprocals, shares, by_row, by_lb, by_ub)
    masked = (np.where(solved[..., None] if np.ndim(part) > solved.ndim else solved, part, 0) for part in parts)
    return Optimum(np.asarray(result.status, float), *masked)


def _shares(
    problem: Problem, result: Result, solved: Bool[np.ndarray, "*batch"], ratios: Ratios, reciprocals: Ratios
) -> Ratios:
    """The shares of the solved instances' ratios, from what the rows leave of the linear term's gradient."""
    q = fields.select(vars(problem), np.flatnonzero(solved))
    x = result.x[solved]
    rows = (result.dual_ub, q.A_ub), (result.dual_eq, q.A_eq)
    force = q.c - sum(np.einsum("br,brv->bv", y[solved], A) for y, A in rows)
    free = (x != q.lb) & (x != q.ub) & np.equal(problem.integrality, 0)
    return Ties.at(q, problem.reduce, x, ratios, reciprocals).shares(force, free)
