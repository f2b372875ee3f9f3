"""The active face of each optimum, and the factors that solve its optimality conditions, on the host in float64.

Where active constraints are dependent, we hold an independent set of them: first those with a multiplier,
as the value's derivative does, then the equalities, then the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields
from jaxslr.derivatives.multipliers import Optimum, Ties
from jaxslr.exact.arithmetic import packed
from jaxslr.problem import Field, Problem
from jaxslr.runtime.trees import take
from jaxslr.tolerances import GOOD_PIVOT, NEGLIGIBLE, PRIMAL_FEASIBILITY

# The priorities with which rows are held. One that is not active has 0.
TIGHT = 1
EQUALITY = 2
WITH_MULTIPLIER = 3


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
    solved = np.asarray(optimum.accepted == 1)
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


class Active(NamedTuple):
    """The active rows on the variables that may be free, in the units of `_units`. Zeros fill up the arrays."""

    matrix: Float[np.ndarray, "batch rows columns"]
    priority: Int[np.ndarray, "batch rows"]
    inside: Bool[np.ndarray, "batch columns"]  # strictly between its bounds
    weakly_active: Bool[np.ndarray, "batch columns"]  # on a bound that has no multiplier


class Held(NamedTuple):
    """Independent rows that fix a face, the variables that are free on it, and the right inverse of that block."""

    rows: Bool[np.ndarray, "batch rows"]
    free: Bool[np.ndarray, "batch columns"]
    inverse: Float[np.ndarray, "batch columns rows"]


def _face(data: fields.Instances, optimum: Optimum, traits: fields.Traits) -> Face:
    """Find the faces of instances that are all solved."""
    x = np.asarray(optimum.x)
    A = np.concatenate([data.A_ub, data.A_eq], 1)
    b = np.concatenate([data.b_ub, data.b_eq], 1)
    slack = b - np.einsum("bmn,bn->bm", A, x)
    tight = np.isfinite(b) & (slack <= PRIMAL_FEASIBILITY * _size(A, b, x))
    equality = np.arange(b.shape[1]) >= data.b_ub.shape[1]
    priority = np.select([optimum.by_row != 0, equality, tight], [WITH_MULTIPLIER, EQUALITY, TIGHT], 0)
    A[priority == 0] = 0
    units = _units(x, (A, b), (data.num, data.num0), (data.den, data.den0))
    leader, tie_rows, tie_priority = _ties(data, optimum, traits)
    A = np.concatenate([A, tie_rows], 1)
    priority = np.concatenate([priority, tie_priority], 1)
    inside = (x != data.lb) & (x != data.ub)
    weakly_active = np.equal(optimum.by_lb, 0) & np.equal(optimum.by_ub, 0) & (data.lb < data.ub)

    # From here on, only the active rows and the variables that may be free: for a wide problem they are few.
    each = np.arange(len(x))[:, None]
    rows = packed(priority > 0)
    columns = packed(inside | weakly_active)
    units = units[each, columns]
    matrix = A[each[..., None], rows[..., None], columns[:, None]] * units[:, None]
    held = _held(Active(matrix, priority[each, rows], inside[each, columns], weakly_active[each, columns]))

    def along_face(forms: Float[np.ndarray, "batch forms columns"]) -> Float[np.ndarray, "batch forms columns"]:
        return forms - forms @ held.inverse @ matrix * held.free[:, None]

    free_units = units * held.free
    num = np.take_along_axis(data.num, columns[:, None], 2) * free_units[:, None]
    den = np.take_along_axis(data.den, columns[:, None], 2) * free_units[:, None]
    weights = traits.sign * data.weights * np.asarray(optimum.shares)
    factor = _compliance(num, den, weights, optimum, along_face)

    # Back to all the rows and variables, in the user's units.
    free = np.zeros(x.shape, bool)
    free[each, columns] = held.free
    at_ub = ~free & np.where(data.lb == data.ub, optimum.by_ub != 0, x == data.ub)
    row_moves = np.zeros(A.mT.shape)
    row_moves[each[..., None], columns[..., None], rows[:, None]] = held.inverse * free_units[..., None]
    compliance = np.zeros(data.num.mT.shape)
    compliance[each, columns, : factor.shape[2]] = factor * free_units[..., None]
    return Face(~free & ~at_ub, at_ub, leader, tie_rows, row_moves, compliance)


def _held(active: Active) -> Held:
    """Choose the rows to hold and the variables to free. Only a degenerate optimum leaves any choice."""
    rows = active.priority > 0
    free = active.inside.copy()
    inverse, independent = _right_inverse(active.matrix, rows, free)
    index = np.flatnonzero(~independent)
    if len(index):
        matrix, priority, inside, weakly_active = take(active, index)
        # A variable on a bound without a multiplier is let go only if the rows that must hold need it.
        must_hold = _normalised(matrix * (priority > TIGHT)[..., None] * (inside | weakly_active)[:, None])
        free[index] = inside | _independent(must_hold.mT, np.select([inside, weakly_active], [2, 1], 0))
        rows[index] = _independent(matrix * free[index, None], priority)
        block = matrix * rows[index, :, None] * free[index, None]
        inverse[index] = np.linalg.pinv(_normalised(block), rtol=NEGLIGIBLE / 10) / _lengths(block).mT
    return Held(rows, free, inverse * rows[:, None])


def _right_inverse(
    matrix: Float[np.ndarray, "batch rows columns"],
    rows: Bool[np.ndarray, "batch rows"],
    free: Bool[np.ndarray, "batch columns"],
) -> tuple[Float[np.ndarray, "batch columns rows"], Bool[np.ndarray, " batch"]]:
    """Return the pseudo-inverse of these rows on these columns, and whether they are independent enough to trust it.

    The chosen rows come first. With their transpose equal to Q R, the inverse is Q R'^-1.
    """
    _, height, width = matrix.shape
    block = np.nan_to_num(matrix * rows[..., None] * free[:, None])
    lengths = _lengths(block)
    Q, R = np.linalg.qr(np.pad(block / lengths, ((0, 0), (0, 0), (0, max(height - width, 0)))).mT)
    diagonal = np.arange(height)
    is_pivot = np.abs(R[:, diagonal, diagonal]) > NEGLIGIBLE
    R[:, diagonal, diagonal] += ~is_pivot
    inverse = Q[:, :width] @ np.linalg.inv(R).mT
    independent = (is_pivot == rows).all(1) & (np.abs(inverse).max((1, 2), initial=0) < 1 / GOOD_PIVOT)
    return inverse / lengths.mT, independent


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
    along_face: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "batch free curved"]:
    """Invert H = -sum_i w_i / D_i^2 (g_i den_i' + den_i g_i'), with g = num - t den, along the face's curved axes."""
    t = np.asarray(optimum.ratios)[..., None]
    scaled_den = np.asarray(weights * optimum.reciprocals**2)[..., None] * den
    size = ((abs(num) + abs(t * den)).mT @ abs(scaled_den)).max((1, 2), initial=0)

    # H is zero outside the span of those forms, which has at most two dimensions for each ratio.
    forms = along_face(np.concatenate([num - t * den, scaled_den], axis=1))
    span, coordinates = np.linalg.qr(np.nan_to_num(forms).mT)
    of_gradients, of_den = np.split(coordinates, 2, axis=2)
    half_hessian = -of_gradients @ of_den.mT
    curvatures, axes = np.linalg.eigh(np.nan_to_num(half_hessian + half_hessian.mT))
    curved = curvatures > NEGLIGIBLE * size[:, None]
    factor = span @ axes / np.sqrt(np.where(curved, curvatures, np.inf))[:, None]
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
