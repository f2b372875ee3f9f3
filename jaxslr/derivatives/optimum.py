"""What the derivatives need of each optimum, worked out on the host in float64: its multipliers and its active face.

Near an optimum of the worst ratio, the objective is a mean of the ratios that tie there, weighted by their shares.
Where active constraints are dependent, we hold an independent set of them: first those with a multiplier,
as the value's derivative does, then the equalities, then the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields, sparse
from jaxslr.exact.arithmetic import packed
from jaxslr.fields import Instances
from jaxslr.problem import Field, Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import NEGLIGIBLE, PRIMAL_FEASIBILITY

Ratios = Float[np.ndarray, "batch ratios"]

# The priorities with which rows are held. One that is not active has 0.
TIGHT = 1
EQUALITY = 2
WITH_MULTIPLIER = 3


# The optimum and its multipliers


class Optimum(NamedTuple):
    """An optimum holds what the value's derivative is made of. A failed instance holds its status, and zeros.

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
    def failed(cls, batch: tuple[int, ...], ratios: int, rows: int, variables: int) -> "Optimum":
        """Return a batch in which every instance has failed."""
        return cls(
            status=np.full(batch, float(Status.NUMERICAL_ERROR)),
            value=np.zeros(batch),
            x=np.zeros((*batch, variables)),
            ratios=np.zeros((*batch, ratios)),
            reciprocals=np.zeros((*batch, ratios)),
            shares=np.zeros((*batch, ratios)),
            by_row=np.zeros((*batch, rows)),
            by_lb=np.zeros((*batch, variables)),
            by_ub=np.zeros((*batch, variables)),
        )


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


# The active face, and the factors that solve its optimality conditions


class Face(NamedTuple):
    """A face says how the optimal point answers a change in the data. A failed instance holds zeros."""

    at_lb: Float[Field, "*batch variables"]  # 1 where the variable is held at this bound, else 0
    at_ub: Float[Field, "*batch variables"]
    # Of the worst ratio, each that ties with the leader has a row: the gradient of its distance from that one.
    leader: Float[Field, "*batch ties"]
    tie_rows: Float[Field, "*batch ties variables"]
    # Column i moves the free variables so as to raise held row i by one, and no other.
    row_moves: Float[Field, "*batch variables rows+ties"]
    # U with U U' = Z (Z' H Z)^+ Z', for Z a basis of the face and H the Hessian of the objective as minimised.
    # A ratio adds at most one positive eigenvalue to H, so one column for each is enough.
    compliance: Float[Field, "*batch variables ratios"]

    @classmethod
    def failed(cls, batch: tuple[int, ...], ratios: int, rows: int, variables: int, traits: fields.Traits) -> "Face":
        """Return a batch in which every instance has failed."""
        ties = ratios if traits.is_worst_ratio else 0
        return cls(
            at_lb=np.zeros((*batch, variables)),
            at_ub=np.zeros((*batch, variables)),
            leader=np.zeros((*batch, ties)),
            tie_rows=np.zeros((*batch, ties, variables)),
            row_moves=np.zeros((*batch, variables, rows + ties)),
            compliance=np.zeros((*batch, variables, ratios)),
        )


def read_face(problem: Problem, optimum: Optimum) -> Face:
    """Find the face of every solved instance."""
    solved = np.asarray(optimum.status == Status.OPTIMAL)
    ratios, variables = problem.num.shape[-2:]
    rows = optimum.by_row.shape[-1]
    face = Face.failed(solved.shape, ratios, rows, variables, problem._traits)
    if solved.any():
        instances = fields.select(vars(problem), np.flatnonzero(solved))
        optima = Optimum(*(np.asarray(part)[solved] for part in optimum))
        fixed = fields.with_integers_fixed(instances, problem._traits, np.asarray(optima.x))
        found = _face(fixed, optima, problem._traits)
        continuous = np.equal(problem.integrality, 0)
        found = found._replace(at_lb=found.at_lb * continuous, at_ub=found.at_ub * continuous)
        for whole, part in zip(face, found):
            np.asarray(whole)[solved] = part
    return face


def _face(data: fields.Instances, optimum: Optimum, traits: fields.Traits) -> Face:
    """Find the faces of instances that are all solved."""
    x = np.asarray(optimum.x)
    A = np.concatenate([data.A_ub, data.A_eq], 1)
    b = np.concatenate([data.b_ub, data.b_eq], 1)
    slack = b - np.einsum("bmn,bn->bm", A, x)
    tight = np.isfinite(b) & (slack <= PRIMAL_FEASIBILITY * _size(A, b, x))
    equality = np.arange(b.shape[1]) >= data.b_ub.shape[1]
    priority = np.select([optimum.by_row != 0, equality, tight], [WITH_MULTIPLIER, EQUALITY, TIGHT], 0)
    A = A * (priority > 0)[..., None]
    units = _units(x, (A, b), (data.num, data.num0), (data.den, data.den0))
    leader, tie_rows, tie_priority = _ties(data, optimum, traits)
    A = np.concatenate([A, tie_rows], 1) * units[:, None]
    priority = np.concatenate([priority, tie_priority], 1)

    # A variable on a bound without a multiplier is let go only if the rows that must hold need it.
    inside = (x != data.lb) & (x != data.ub)
    weakly_active = (optimum.by_lb == 0) & (optimum.by_ub == 0) & (data.lb < data.ub)
    must_hold = _normalised(A * (priority > TIGHT)[..., None] * (inside | weakly_active)[:, None])
    free = inside | _independent(must_hold.mT, np.select([inside, weakly_active], [2, 1], 0))
    held_rows = _independent(A * free[:, None], priority)
    at_ub = ~free & np.where(data.lb == data.ub, optimum.by_ub != 0, x == data.ub)

    # From here on, only the held rows and the free variables: for a wide problem they are few.
    each = np.arange(len(x))[:, None, None]
    rows = packed(held_rows)[..., None]
    columns = packed(free)[:, None]
    block = (A * held_rows[..., None] * free[:, None])[each, rows, columns]
    inverse = np.linalg.pinv(_normalised(block), rtol=NEGLIGIBLE / 10) / _lengths(block).mT
    projector = np.eye(columns.shape[2]) - inverse @ block
    free_units = units * free
    num = np.take_along_axis(data.num * free_units[:, None], columns, 2)
    den = np.take_along_axis(data.den * free_units[:, None], columns, 2)
    weights = traits.sign * data.weights * np.asarray(optimum.shares)
    factor = _compliance(num, den, weights, optimum, projector)

    # Back to all the rows and variables, in the user's units.
    row_moves = np.zeros(A.mT.shape)
    compliance = np.zeros(data.num.mT.shape)
    row_moves[each, columns, rows] = inverse.mT
    compliance[each, columns, np.arange(factor.shape[2])[:, None]] = factor.mT
    return Face(
        at_lb=~free & ~at_ub,
        at_ub=at_ub,
        leader=leader,
        tie_rows=tie_rows,
        row_moves=row_moves * free_units[..., None] * held_rows[:, None],
        compliance=compliance * free_units[..., None],
    )


def _ties(
    data: fields.Instances, optimum: Optimum, traits: fields.Traits
) -> tuple[Bool[np.ndarray, "batch ties"], Float[np.ndarray, "batch ties variables"], Int[np.ndarray, "batch ties"]]:
    """Return which ratio leads, the rows of the others, and the priority of those. Only the worst ratio has any."""
    x = np.asarray(optimum.x)
    if not traits.is_worst_ratio:
        return np.zeros((len(x), 0), bool), data.num[:, :0], np.zeros((len(x), 0), int)
    shares = np.asarray(optimum.shares)
    ties = Ties.at(data, traits.reduce, x, np.asarray(optimum.ratios), np.asarray(optimum.reciprocals))
    leader = np.arange(shares.shape[1]) == shares.argmax(1)[:, None]
    priority = np.select([shares != 0, ties.tied], [WITH_MULTIPLIER, TIGHT], 0)
    return leader, ties.rows(leader), priority


def _compliance(
    num: Float[np.ndarray, "batch ratios free"],
    den: Float[np.ndarray, "batch ratios free"],
    weights: Float[np.ndarray, "batch ratios"],
    optimum: Optimum,
    projector: Float[np.ndarray, "batch free free"],
) -> Float[np.ndarray, "batch free curved"]:
    """Invert H = -sum_i w_i / D_i^2 (g_i den_i' + den_i g_i'), with g = num - t den, along the face's curved axes."""
    t = np.asarray(optimum.ratios)[..., None]
    scaled_den = np.asarray(weights * optimum.reciprocals**2)[..., None] * den
    half_hessian = -((num - t * den) @ projector).mT @ (scaled_den @ projector)
    size = ((abs(num) + abs(t * den)).mT @ abs(scaled_den)).max((1, 2), initial=0)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(half_hessian + half_hessian.mT))
    curved = curvatures > NEGLIGIBLE * size[:, None]
    factor = axes / np.sqrt(np.where(curved, curvatures, np.inf))[:, None]
    return factor[..., -num.shape[1] :]  # the greatest curvatures come last


def _independent(
    vectors: Float[np.ndarray, "batch vectors entries"], priority: Int[np.ndarray, "batch vectors"]
) -> Bool[np.ndarray, "batch vectors"]:
    """Choose a largest independent set among those of positive priority, highest first, by Gram-Schmidt."""
    rest = _normalised(vectors * (priority > 0)[..., None])
    chosen = np.zeros(priority.shape, bool)
    each = np.arange(len(rest))
    while True:
        lengths = np.linalg.norm(rest, axis=2)
        candidate = lengths > NEGLIGIBLE
        if not candidate.any():
            return chosen
        best = np.where(candidate, 2 * priority + lengths, 0).argmax(1)
        chosen[each, best] |= candidate[each, best]
        direction = _normalised(rest[each, best, None]) * candidate[each, best, None, None]
        rest -= (rest @ direction.mT) * direction


def _units(
    x: Float[np.ndarray, "batch variables"],
    *forms: tuple[Float[np.ndarray, "batch _ variables"], Float[np.ndarray, "batch _"]],
) -> Float[np.ndarray, "batch variables"]:
    """Return each variable's step that changes some form by its own size. Ranks in these units ignore the user's."""
    effects = []
    for A, b in forms:
        relative = np.nan_to_num(abs(A) / _size(A, b, x)[..., None], posinf=0)
        effects.append(relative.max(1, initial=0))
    return np.nan_to_num(1 / np.max(effects, axis=0), posinf=1)


def _size(
    A: Float[np.ndarray, "batch rows variables"],
    b: Float[np.ndarray, "batch rows"],
    x: Float[np.ndarray, "batch variables"],
) -> Float[np.ndarray, "batch rows"]:
    """Add up the magnitudes of the terms in each A x + b."""
    return np.einsum("bmn,bn->bm", abs(A), abs(x)) + abs(b)


def _lengths(vectors: Float[np.ndarray, "batch vectors entries"]) -> Float[np.ndarray, "batch vectors 1"]:
    """Return the length of each vector, or 1 if it is zero."""
    lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
    return np.where(lengths > 0, lengths, 1)


def _normalised(vectors: Float[np.ndarray, "batch vectors entries"]) -> Float[np.ndarray, "batch vectors entries"]:
    """Scale each vector to length 1, unless it is zero."""
    return np.nan_to_num(vectors / _lengths(vectors))
