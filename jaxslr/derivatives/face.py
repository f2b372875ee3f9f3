"""The active face at each optimum, and the factors that solve its optimality conditions, in float64 on the host.

Where active constraints are dependent, we hold an independent set of them: first those with a multiplier,
as the value's derivative does, then the equalities, then the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields
from jaxslr.derivatives.optimum import Optimum, Ties
from jaxslr.problem import Field, Problem
from jaxslr.result import Status
from jaxslr.tolerances import NEGLIGIBLE, PRIMAL_FEASIBILITY


class Face(NamedTuple):
    """How the optimal point answers a change in the data. A failed instance holds zeros."""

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
    def failed(cls, batch: tuple[int, ...], p: int, m: int, n: int, traits: fields.Traits) -> "Face":
        k = p * traits.worst
        return cls(*(np.zeros(batch + core) for core in [(n,), (n,), (k,), (k, n), (n, m + k), (n, p)]))


def read_face(problem: Problem, optimum: Optimum) -> Face:
    """The face of every solved instance."""
    solved = np.asarray(optimum.status == Status.OPTIMAL)
    p, m, n = (part.shape[-1] for part in (optimum.ratios, optimum.by_row, optimum.x))
    face = Face.failed(solved.shape, p, m, n, problem._traits)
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


def _face(q: fields.Instances, optimum: Optimum, traits: fields.Traits) -> Face:
    x, by_row, by_lb, by_ub = map(np.asarray, (optimum.x, optimum.by_row, optimum.by_lb, optimum.by_ub))
    A = np.concatenate([q.A_ub, q.A_eq], 1)
    b = np.concatenate([q.b_ub, q.b_eq], 1)
    tight = np.isfinite(b) & (b - np.einsum("bmn,bn->bm", A, x) <= PRIMAL_FEASIBILITY * _size(A, b, x))
    priority = np.select([by_row != 0, np.arange(b.shape[1]) >= q.b_ub.shape[1], tight], [3, 2, 1], 0)
    A = A * (priority > 0)[..., None]
    units = _units(x, (A, b), (q.num, q.num0), (q.den, q.den0))
    leader, tie_rows, tie_priority = _ties(q, optimum, traits)
    A = np.concatenate([A, tie_rows], 1) * units[:, None]
    priority = np.concatenate([priority, tie_priority], 1)

    # A variable on a bound without a multiplier is let go only if the rows that must hold need it.
    inside = (x != q.lb) & (x != q.ub)
    weak = (by_lb == 0) & (by_ub == 0) & (q.lb < q.ub)
    firm_rows = _normalised(A * (priority > 1)[..., None] * (inside | weak)[:, None])
    free = inside | _independent(firm_rows.mT, np.select([inside, weak], [2, 1], 0))
    held_rows = _independent(A * free[:, None], priority)
    at_ub = ~free & np.where(q.lb == q.ub, by_ub != 0, x == q.ub)

    # From here on, only the held rows and the free variables: for a wide problem they are few.
    each = np.arange(len(x))[:, None, None]
    rows = _packed(held_rows)[..., None]
    columns = _packed(free)[:, None]
    block = (A * held_rows[..., None] * free[:, None])[each, rows, columns]
    inverse = np.linalg.pinv(_normalised(block), rtol=NEGLIGIBLE / 10) / _lengths(block).mT
    projector = np.eye(columns.shape[2]) - inverse @ block
    num, den = (np.take_along_axis(form * (units * free)[:, None], columns, 2) for form in (q.num, q.den))
    weights = (-1 if traits.maximize else 1) * q.weights * np.asarray(optimum.shares)
    factor = _compliance(num, den, weights, optimum, projector)

    row_moves = np.zeros(A.mT.shape)
    compliance = np.zeros(q.num.mT.shape)
    row_moves[each, columns, rows] = inverse.mT
    compliance[each, columns, np.arange(factor.shape[2])[:, None]] = factor.mT
    back = (units * free)[..., None]
    return Face(~free & ~at_ub, at_ub, leader, tie_rows, row_moves * back * held_rows[:, None], compliance * back)


def _ties(
    q: fields.Instances, optimum: Optimum, traits: fields.Traits
) -> tuple[Bool[np.ndarray, "batch ties"], Float[np.ndarray, "batch ties variables"], Int[np.ndarray, "batch ties"]]:
    """Which ratio leads, the rows of the others, and the priority of those. Only the worst ratio has any."""
    x, t, reciprocals, shares = map(np.asarray, (optimum.x, optimum.ratios, optimum.reciprocals, optimum.shares))
    if not traits.worst:
        return np.zeros((len(x), 0), bool), q.num[:, :0], np.zeros((len(x), 0), int)
    ties = Ties.at(q, traits.reduce, x, t, reciprocals)
    leader = np.arange(t.shape[1]) == shares.argmax(1)[:, None]
    return leader, ties.rows(leader), np.where(shares != 0, 3, ties.tied)


def _compliance(
    num: Float[np.ndarray, "batch ratios free"],
    den: Float[np.ndarray, "batch ratios free"],
    weights: Float[np.ndarray, "batch ratios"],
    optimum: Optimum,
    projector: Float[np.ndarray, "batch free free"],
) -> Float[np.ndarray, "batch free curved"]:
    """Invert H = -sum_i w_i / D_i^2 (g_i den_i' + den_i g_i'), with g = num - t den, along the face's curved axes."""
    t = np.asarray(optimum.ratios)[..., None]
    bend = np.asarray(weights * optimum.reciprocals**2)[..., None] * den
    half = -((num - t * den) @ projector).mT @ (bend @ projector)
    size = ((abs(num) + abs(t * den)).mT @ abs(bend)).max((1, 2), initial=0)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(half + half.mT))
    curved = curvatures > NEGLIGIBLE * size[:, None]
    return (axes / np.sqrt(np.where(curved, curvatures, np.inf))[:, None])[..., -num.shape[1] :]


def _independent(
    vectors: Float[np.ndarray, "batch vectors entries"], priority: Int[np.ndarray, "batch vectors"]
) -> Bool[np.ndarray, "batch vectors"]:
    """A largest independent set among those of positive priority, highest first, by pivoted Gram-Schmidt."""
    rest = _normalised(vectors * (priority > 0)[..., None])
    chosen = np.zeros(priority.shape, bool)
    each = np.arange(len(rest))
    while (candidate := (lengths := np.linalg.norm(rest, axis=2)) > NEGLIGIBLE).any():
        best = np.where(candidate, 2 * priority + lengths, 0).argmax(1)
        chosen[each, best] |= candidate[each, best]
        direction = _normalised(rest[each, best, None]) * candidate[each, best, None, None]
        rest -= (rest @ direction.mT) * direction
    return chosen


def _units(
    x: Float[np.ndarray, "batch variables"],
    *forms: tuple[Float[np.ndarray, "batch _ variables"], Float[np.ndarray, "batch _"]],
) -> Float[np.ndarray, "batch variables"]:
    """For each variable, the step that changes some form by its own size. Ranks judged in these ignore user units."""
    effects = [np.nan_to_num(abs(A) / _size(A, b, x)[..., None], posinf=0).max(1, initial=0) for A, b in forms]
    return np.nan_to_num(1 / np.max(effects, axis=0), posinf=1)


def _size(
    A: Float[np.ndarray, "batch rows variables"],
    b: Float[np.ndarray, "batch rows"],
    x: Float[np.ndarray, "batch variables"],
) -> Float[np.ndarray, "batch rows"]:
    return np.einsum("bmn,bn->bm", abs(A), abs(x)) + abs(b)


def _lengths(vectors: Float[np.ndarray, "batch vectors entries"]) -> Float[np.ndarray, "batch vectors 1"]:
    lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
    return np.where(lengths > 0, lengths, 1)


def _normalised(vectors: Float[np.ndarray, "batch vectors entries"]) -> Float[np.ndarray, "batch vectors entries"]:
    return np.nan_to_num(vectors / _lengths(vectors))


def _packed(chosen: Bool[np.ndarray, "batch entries"]) -> Int[np.ndarray, "batch most"]:
    """Each row's chosen positions, padded with unchosen ones to a common length."""
    return np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max()]
