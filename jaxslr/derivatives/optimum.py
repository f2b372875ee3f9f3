"""The optimum with all its multipliers, worked out on the host in float64."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields
from jaxslr.fields import Instances
from jaxslr.problem import Field, Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import NEGLIGIBLE

Ratios = Float[np.ndarray, "batch ratios"]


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


class Ties(NamedTuple):
    tied: Bool[np.ndarray, "batch ratios"]
    gradients: Float[np.ndarray, "batch ratios variables"]  # of the weighted ratios that are tied, and else zero
    sizes: Float[np.ndarray, "batch ratios variables"]  # of the terms in each gradient

    @staticmethod
    def at(
        q: Instances, reduce: str, x: Float[np.ndarray, "batch variables"], t: Ratios, reciprocals: Ratios
    ) -> "Ties":
        """The ties at x, where the ratios are t and the denominators have these reciprocals."""
        scales = q.weights * reciprocals
        terms = q.weights * t
        sizes = np.abs(scales)[..., None] * (np.abs(q.num) + np.abs(t[..., None] * q.den))
        noise = np.einsum("brv,bv->br", sizes, np.abs(x)) + np.abs(scales) * (np.abs(q.num0) + np.abs(t * q.den0))
        leader = (terms.argmax(1) if reduce == "max" else terms.argmin(1))[:, None]
        apart = np.abs(terms - np.take_along_axis(terms, leader, 1))
        tied = apart <= NEGLIGIBLE * (noise + np.take_along_axis(noise, leader, 1))
        return Ties(tied, (tied * scales)[..., None] * (q.num - t[..., None] * q.den), tied[..., None] * sizes)

    def shares(self, force: Float[np.ndarray, "batch variables"], free: Bool[np.ndarray, "batch variables"]) -> Ratios:
        """The shares that sum to 1, and whose mean gradient cancels `force` on the free variables."""
        size = self.sizes.max(1) + np.abs(force)
        scale = np.where(free & (size > 0), 1 / size, 0)
        matrix = np.concatenate([self.gradients * scale[:, None], self.tied[..., None]], axis=2)
        wanted = np.column_stack([-force * scale, np.ones(len(force))])
        shares = np.einsum("bvr,bv->br", np.linalg.pinv(np.nan_to_num(matrix), rtol=NEGLIGIBLE), wanted)
        return np.where(self.tied & (np.abs(shares) > NEGLIGIBLE), shares, 0)

    def rows(self, leader: Bool[np.ndarray, "batch ratios"]) -> Float[np.ndarray, "batch ratios variables"]:
        """The gradient of each tied ratio's distance from the leader."""
        rows = self.gradients - self.gradients[leader][:, None]
        return rows * self.tied[..., None] * (np.abs(rows) > NEGLIGIBLE * (self.sizes + self.sizes[leader][:, None]))
