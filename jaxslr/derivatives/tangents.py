"""The derivative formulas. Each is linear in `d`, a change of the data, so JAX transposes it for reverse mode.

With t the ratios, D the denominators and y the rows' multipliers, the optimum satisfies

    held rows:       A x = b
    held variables:  x = lb, or x = ub
    free variables:  r = 0,   where r = sum_i s[i] weights[i] (num[i] - t[i] den[i]) / D[i] + c - A' y

The shares s are 1 in a sum. Those of the worst ratio add up to 1, and the ratios that have one stay tied.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslr import sparse
from jaxslr.derivatives.faces import Face
from jaxslr.derivatives.multipliers import Optimum
from jaxslr.problem import Field, Problem


@jax.jit
def value_tangent(problem: Problem, d: Problem, optimum: Optimum) -> Float[Array, "*batch"]:
    """Apply the envelope theorem: return the change of the Lagrangian, with x and the multipliers held still."""
    problem, d = _finite(problem, d)
    d_ratios = _affine(d.num, d.num0, optimum.x) - optimum.ratios * _affine(d.den, d.den0, optimum.x)
    through_ratios = optimum.shares * (d.weights * optimum.ratios + problem.weights * optimum.reciprocals * d_ratios)
    through_variables = d.c * optimum.x + optimum.by_lb * d.lb + optimum.by_ub * d.ub
    through_rows = optimum.by_row * _slack(d, optimum.x)
    return through_ratios.sum(-1) + through_variables.sum(-1) + through_rows.sum(-1) + d.c0


@jax.jit
def optimum_tangent(problem: Problem, d: Problem, optimum: Optimum, face: Face) -> Optimum:
    """Apply the implicit function theorem: follow the held constraints, then slide along the face until r is zero."""
    problem, d = _finite(problem, d)
    rows = optimum.by_row.shape[-1]
    ties = face.leader.shape[-1]

    # The held variables follow their bounds.
    on_bounds = face.at_lb * d.lb + face.at_ub * d.ub

    # The free variables take up the slack that this leaves in the held rows and the ties.
    row_slack = _slack(d, optimum.x) - _rows(problem, on_bounds)
    d_terms = d.weights * optimum.ratios + problem.weights * _changes(problem, d, optimum, on_bounds).ratios
    d_terms = d_terms[..., :ties]
    tie_slack = (face.leader * d_terms).sum(-1, keepdims=True) - d_terms
    on_face = on_bounds + _times(face.row_moves, jnp.concatenate([row_slack, tie_slack], axis=-1))

    # A Newton step along the face restores stationarity.
    imbalance = _changes(problem, d, optimum, on_face).residual
    slide = _times(face.compliance, _times(face.compliance.mT, imbalance))
    dx = on_face - slide if problem.sense == "min" else on_face + slide

    # The multipliers take up what is left of the residual.
    changes = _changes(problem, d, optimum, dx)
    d_by_row, by_tie = jnp.split(_times(face.row_moves.mT, changes.residual), [rows], axis=-1)
    d_by_bound = changes.residual - _combination(problem, d_by_row) - _times(face.tie_rows.mT, by_tie)
    d_shares = face.leader * by_tie.sum(-1, keepdims=True) - by_tie
    return unchanged(optimum)._replace(
        value=value_tangent(problem, d, optimum),
        x=dx,
        ratios=changes.ratios,
        reciprocals=changes.reciprocals,
        shares=d_shares if ties else jnp.zeros_like(optimum.shares),
        by_row=d_by_row,
        by_lb=face.at_lb * d_by_bound,
        by_ub=face.at_ub * d_by_bound,
    )


def unchanged(optimum: Optimum) -> Optimum:
    """Return a tangent of zero for every field."""
    return jax.tree.map(jnp.zeros_like, optimum)


class Changes(NamedTuple):
    """These are the changes of t, 1 / D and r."""

    ratios: Float[Field, "*batch ratios"]
    reciprocals: Float[Field, "*batch ratios"]
    residual: Float[Array, "*batch variables"]


def _changes(problem: Problem, d: Problem, optimum: Optimum, dx: Float[Array, "*batch variables"]) -> Changes:
    """Return what changes as the data moves by d and the point by dx, with y held still."""

    def residual(data: Problem, t: Field, reciprocals: Field) -> Float[Array, "*batch variables"]:
        scales = optimum.shares * data.weights * reciprocals
        gradient = _times(data.num.mT, scales) - _times(data.den.mT, scales * t) + data.c
        return gradient - _combination(data, optimum.by_row)

    d_num = _affine(d.num, d.num0, optimum.x) + _times(problem.num, dx)
    d_den = _affine(d.den, d.den0, optimum.x) + _times(problem.den, dx)
    d_ratios = optimum.reciprocals * (d_num - optimum.ratios * d_den)
    d_reciprocals = -optimum.reciprocals * (optimum.reciprocals * d_den)
    _, dr = jax.jvp(residual, (problem, optimum.ratios, optimum.reciprocals), (d, d_ratios, d_reciprocals))
    return Changes(d_ratios, d_reciprocals, dr)


def _finite(problem: Problem, d: Problem) -> tuple[Problem, Problem]:
    """Zero what is not finite, and its change: such entries meet only zeros, and 0 * inf would spread NaN."""

    def keep(field: Array, entries: Array) -> Array:
        return jnp.where(jnp.isfinite(field), entries, 0)

    return jax.tree.map(keep, problem, problem), jax.tree.map(keep, problem, d)


def _times(A: Float[Field, "*#batch rows columns"], x: Float[Field, "*#batch columns"]) -> Float[Array, "*batch rows"]:
    """Return A x, at full precision whatever the caller has set."""
    return jnp.einsum("...rc,...c->...r", A, x, precision="highest")


def _affine(
    A: Float[Field, "*#batch rows variables"], b: Float[Field, "*#batch rows"], x: Float[Field, "*batch variables"]
) -> Float[Array, "*batch rows"]:
    """Return A x + b."""
    return _times(A, x) + b


def _rows(data: Problem, x: Float[Field, "*batch variables"]) -> Float[Array, "*batch rows"]:
    """Return A x for all the rows."""
    return jnp.concatenate([_times(data.A_ub, x), _times(data.A_eq, x)], axis=-1)


def _slack(d: Problem, x: Float[Field, "*batch variables"]) -> Float[Array, "*batch rows"]:
    """Return the change of b - A x for all the rows, with x held still."""

    def slack(A: sparse.Matrix, b: Field) -> Field:
        if sparse.is_scipy(A):  # it is no leaf, and so is the matrix itself in place of its change
            return jnp.broadcast_to(b, jnp.broadcast_shapes(b.shape, (*x.shape[:-1], 1)))
        return b - (sparse.times(A, x) if isinstance(A, sparse.Sparse) else _times(A, x))

    return jnp.concatenate([slack(d.A_ub, d.b_ub), slack(d.A_eq, d.b_eq)], axis=-1)


def _combination(data: Problem, y: Float[Field, "*batch rows"]) -> Float[Array, "*batch variables"]:
    """Return A' y for all the rows."""
    y_ub, y_eq = jnp.split(y, [data.b_ub.shape[-1]], axis=-1)
    return _times(data.A_ub.mT, y_ub) + _times(data.A_eq.mT, y_eq)
