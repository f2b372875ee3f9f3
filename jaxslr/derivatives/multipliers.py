"""The multipliers of each optimum, worked out on the host in float64.

Near an optimum of the worst ratio, the objective is a mean of the ratios that tie there, weighted by their shares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields, sparse
from jaxslr.fields import Instances
from jaxslr.problem import Field, Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import NEGLIGIBLE

Ratios = Float[np.ndarray, "batch ratios"]


class Optimum(NamedTuple):
    """An optimum holds what the value's derivative is made of. In a failed instance, that is all zeros.

    Every multiplier is a derivative of the value by a limit. The rows are those of A_ub, then those of A_eq.
    """

    status: Float[Field, "*batch"]
    accepted: Float[Field, "*batch"]  # 1, or 0 if the instance has failed
    bound: Float[Field, "*batch"]
    duals: Float[Field, "*batch rows"]  # as `solve` gave them, and so NaN where it has none
    value: Float[Field, "*batch"]
    x: Float[Field, "*batch variables"]
    ratios: Float[Field, "*batch ratios"]
    reciprocals: Float[Field, "*batch ratios"]  # of the denominators
    shares: Float[Field, "*batch ratios"]  # the derivative of the value by each weighted ratio: 1, if they are summed
    by_row: Float[Field, "*batch rows"]
    by_lb: Float[Field, "*batch variables"]
    by_ub: Float[Field, "*batch variables"]

    @classmethod
    def failed(cls, batch: tuple[int, ...], ratios: int, rows: int, variables: int) -> "Optimum":
        """Return a batch in which every instance has failed."""
        return cls(
            status=np.full(batch, float(Status.NUMERICAL_ERROR)),
            accepted=np.zeros(batch),
            bound=np.zeros(batch),
            duals=np.zeros((*batch, rows)),
            value=np.zeros(batch),
            x=np.zeros((*batch, variables)),
            ratios=np.zeros((*batch, ratios)),
            reciprocals=np.zeros((*batch, ratios)),
            shares=np.zeros((*batch, ratios)),
            by_row=np.zeros((*batch, rows)),
            by_lb=np.zeros((*batch, variables)),
            by_ub=np.zeros((*batch, variables)),
        )


def read_optimum(problem: Problem, result: Result, accept_limits: bool) -> Optimum:
    """Complete a result with the bounds' multipliers, which are what the rows leave of the objective's gradient."""
    x = result.x
    reciprocals = 1 / (np.einsum("...pn,...n->...p", problem.den, x) + problem.den0)
    ratios = (np.einsum("...pn,...n->...p", problem.num, x) + problem.num0) * reciprocals
    solved = np.asarray(result.status == Status.OPTIMAL)
    duals = np.concatenate([result.dual_ub, result.dual_eq], -1)
    if accept_limits:
        stopped = np.isin(result.status, [Status.TIME_LIMIT, Status.NODE_LIMIT])
        solved = solved | stopped & np.isfinite(result.value) & np.isfinite(ratios).all(-1)
        # A limit may cut short the descent that gives the duals. The derivatives then hold the point still.
        result = replace(result, dual_ub=np.nan_to_num(result.dual_ub), dual_eq=np.nan_to_num(result.dual_eq))
    shares = np.ones(ratios.shape)
    if problem._traits.reduce != "sum" and solved.any():
        shares[solved] = _shares(problem, result, solved, ratios[solved], reciprocals[solved])
    scales = shares * problem.weights * reciprocals
    terms: list[tuple[Field, sparse.Matrix]] = [
        (scales, problem.num),
        (-scales * ratios, problem.den),
        (-result.dual_ub, sparse.own(problem.A_ub)),
        (-result.dual_eq, sparse.own(problem.A_eq)),
    ]
    reduced_costs = problem.c + sum(sparse.times(A.mT, y) for y, A in terms)
    size = np.abs(problem.c) + sum(sparse.times(abs(A.mT), np.abs(y)) for y, A in terms)
    minimised = reduced_costs if problem.sense == "min" else -reduced_costs
    slope = np.where(abs(reduced_costs) > NEGLIGIBLE * size, minimised, 0)
    slope = np.where(problem.integrality, 0, slope)  # an integer is held by being one, and not by a bound
    by_lb = np.where((x == problem.lb) & (slope > 0), reduced_costs, 0)
    by_ub = np.where((x == problem.ub) & (slope < 0), reduced_costs, 0)

    def if_solved(vectors: Field) -> np.ndarray:
        return np.where(solved[..., None], vectors, 0)

    return Optimum(
        status=np.asarray(result.status, float),
        accepted=1.0 * solved,
        bound=result.bound,
        duals=if_solved(duals),
        value=np.where(solved, result.value, 0),
        x=if_solved(x),
        ratios=if_solved(ratios),
        reciprocals=if_solved(reciprocals),
        shares=if_solved(shares),
        by_row=if_solved(np.concatenate([result.dual_ub, result.dual_eq], -1)),
        by_lb=if_solved(by_lb),
        by_ub=if_solved(by_ub),
    )


def _shares(
    problem: Problem, result: Result, solved: Bool[np.ndarray, "*batch"], ratios: Ratios, reciprocals: Ratios
) -> Ratios:
    """Find the shares of the solved instances' ratios, from what the rows leave of the linear term's gradient."""
    data = fields.select(vars(problem), np.flatnonzero(solved))
    x = result.x[solved]
    rows = (result.dual_ub, data.A_ub), (result.dual_eq, data.A_eq)
    residual = data.c - sum(sparse.times(A.mT, y[solved]) for y, A in rows)
    free = (x != data.lb) & (x != data.ub) & np.equal(problem.integrality, 0)
    return Ties.at(data, problem.reduce, x, ratios, reciprocals).shares(residual, free)


class Ties(NamedTuple):
    """These are the ratios that tie with the worst one."""

    tied: Bool[np.ndarray, "batch ratios"]
    gradients: Float[np.ndarray, "batch ratios variables"]  # of the weighted ratios that are tied, and else zero
    sizes: Float[np.ndarray, "batch ratios variables"]  # of the terms in each gradient

    @staticmethod
    def at(
        data: Instances, reduce: str, x: Float[np.ndarray, "batch variables"], t: Ratios, reciprocals: Ratios
    ) -> "Ties":
        """Find the ties at x, where the ratios are t and the denominators have these reciprocals."""
        scales = data.weights * reciprocals
        terms = data.weights * t
        sizes = np.abs(scales)[..., None] * (np.abs(data.num) + np.abs(t[..., None] * data.den))
        noise = np.einsum("brv,bv->br", sizes, np.abs(x)) + np.abs(scales) * (np.abs(data.num0) + np.abs(t * data.den0))
        leader = (terms.argmax(1) if reduce == "max" else terms.argmin(1))[:, None]
        apart = np.abs(terms - np.take_along_axis(terms, leader, 1))
        tied = apart <= NEGLIGIBLE * (noise + np.take_along_axis(noise, leader, 1))
        gradients = (tied * scales)[..., None] * (data.num - t[..., None] * data.den)
        return Ties(tied, gradients, tied[..., None] * sizes)

    def shares(
        self, residual: Float[np.ndarray, "batch variables"], free: Bool[np.ndarray, "batch variables"]
    ) -> Ratios:
        """Return the shares that sum to 1, and whose mean gradient cancels `residual` on the free variables."""
        size = self.sizes.max(1) + np.abs(residual)
        scale = np.where(free & (size > 0), 1 / size, 0)
        matrix = np.concatenate([self.gradients * scale[:, None], self.tied[..., None]], axis=2)
        wanted = np.column_stack([-residual * scale, np.ones(len(residual))])
        inverse = np.linalg.pinv(np.nan_to_num(matrix), rtol=NEGLIGIBLE)
        shares = np.einsum("bvr,bv->br", inverse, wanted)
        return np.where(self.tied & (np.abs(shares) > NEGLIGIBLE), shares, 0)

    def rows(self, leader: Bool[np.ndarray, "batch ratios"]) -> Float[np.ndarray, "batch ratios variables"]:
        """Return the gradient of each tied ratio's distance from the leader."""
        rows = self.gradients - self.gradients[leader][:, None]
        noise = NEGLIGIBLE * (self.sizes + self.sizes[leader][:, None])
        return rows * self.tied[..., None] * (np.abs(rows) > noise)
