"""The derivative formulas. Each is linear in `d`, a change of the data, so JAX transposes it for reverse mode.

With t the ratios, D the denominators and y the rows' multipliers, the optimum satisfies

    held rows:       A x = b
    held variables:  x = lb, or x = ub
    free variables:  r = 0,   where r = sum_i s[i] weights[i] (num[i] - t[i] den[i]) / D[i] + c - A' y

The shares s are 1 in a sum. Those of the worst ratio add up to 1, and the ratios that have one stay tied.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslr.derivatives.face import Face
from jaxslr.derivatives.optimum import Optimum
from jaxslr.problem import Field, Problem


@jax.jit
def value_tangent(problem: Problem, d: Problem, optimum: Optimum) -> Float[Array, "*batch"]:
    """The envelope theorem: the change of the Lagrangian, with the point and the multipliers held still."""
    problem, d = _finite(problem, d)
    d_ratios = _affine(d.num, d.num0, optimum.x) - optimum.ratios * _affine(d.den, d.den0, optimum.x)
    through_ratios = optimum.shares * (d.weights * optimum.ratios + problem.weights * optimum.reciprocals * d_ratios)
    through_variables = d.c * optimum.x + optimum.by_lb * d.lb + optimum.by_ub * d.ub
    through_rows = optimum.by_row * _slack(d, optimum.x)
    return through_ratios.sum(-1) + through_variables.sum(-1) + through_rows.sum(-1) + d.c0


@jax.jit
def optimum_tangent(problem: Problem, d: Problem, optimum: Optimum, face: Face) -> Optimum:
    """The implicit function theorem: follow the held constraints, then slide along the face until r is zero again."""
    problem, d = _finite(problem, d)
    on_bounds = face.at_lb * d.lb + face.at_ub * d.ub
    p, m = (part.shape[-1] for part in (optimum.ratios, optimum.by_row))
    ties = face.leader.shape[-1]
    d_terms = (d.weights * optimum.ratios + problem.weights * _changes(problem, d, optimum, on_bounds)[0])[..., :ties]
    slack = _slack(d, optimum.x) - _rows(problem, on_bounds), (face.leader * d_terms).sum(-1, keepdims=True) - d_terms
    on_face = on_bounds + _times(face.row_moves, jnp.concatenate(slack, axis=-1))
    _, _, imbalance = _changes(problem, d, optimum, on_face)
    slide = _times(face.compliance, _times(face.compliance.mT, imbalance))
    dx = on_face - slide if problem.sense == "min" else on_face + slide

    d_ratios, d_reciprocals, dr = _changes(problem, d, optimum, dx)
    d_by_row, by_tie = jnp.split(_times(face.row_moves.mT, dr), [m], axis=-1)
    d_by_bound = dr - _combination(problem, d_by_row) - _times(face.tie_rows.mT, by_tie)
    d_shares = face.leader * by_tie.sum(-1, keepdims=True) - by_tie
    return Optimum(
        status=jnp.zeros_like(optimum.status),
        value=value_tangent(problem, d, optimum),
        x=dx,
        ratios=d_ratios,
        reciprocals=d_reciprocals,
        shares=d_shares if ties == p else jnp.zeros_like(optimum.shares),
        by_row=d_by_row,
        by_lb=face.at_lb * d_by_bound,
        by_ub=face.at_ub * d_by_bound,
    )


def _changes(
    problem: Problem, d: Problem, optimum: Optimum, dx: Float[Array, "*batch variables"]
) -> tuple[Float[Field, "*batch ratios"], Float[Field, "*batch ratios"], Float[Array, "*batch variables"]]:
    """The changes of t, 1 / D and r as the data moves by d and the point by dx, with y held still."""

    def residual(q: Problem, t: Field, reciprocals: Field) -> Float[Array, "*batch variables"]:
        scales = optimum.shares * q.weights * reciprocals
        return _times(q.num.mT, scales) - _times(q.den.mT, scales * t) + q.c - _combination(q, optimum.by_row)

    d_num = _affine(d.num, d.num0, optimum.x) + _times(problem.num, dx)
    d_den = _affine(d.den, d.den0, optimum.x) + _times(problem.den, dx)
    d_ratios = optimum.reciprocals * (d_num - optimum.ratios * d_den)
    d_reciprocals = -optimum.reciprocals * (optimum.reciprocals * d_den)
    _, dr = jax.jvp(residual, (problem, optimum.ratios, optimum.reciprocals), (d, d_ratios, d_reciprocals))
    return d_ratios, d_reciprocals, dr


def _finite(problem: Problem, d: Problem) -> tuple[Problem, Problem]:
    """Zero what is not finite, and its change: such entries meet only zeros, and 0 * inf would spread NaN."""

    def keep(field: Array, entries: Array) -> Array:
        return jnp.where(jnp.isfinite(field), entries, 0)

    return jax.tree.map(keep, problem, problem), jax.tree.map(keep, problem, d)


def _times(A: Float[Field, "*#batch rows columns"], x: Float[Field, "*#batch columns"]) -> Float[Array, "*batch rows"]:
    return jnp.einsum("...rc,...c->...r", A, x, precision="highest")


def _affine(
    A: Float[Field, "*#batch rows variables"], b: Float[Field, "*#batch rows"], x: Float[Field, "*batch variables"]
) -> Float[Array, "*batch rows"]:
    return _times(A, x) + b


def _rows(q: Problem, x: Float[Field, "*batch variables"]) -> Float[Array, "*batch rows"]:
    """A x."""
    return jnp.concatenate([_times(q.A_ub, x), _times(q.A_eq, x)], axis=-1)


def _slack(q: Problem, x: Float[Field, "*batch variables"]) -> Float[Array, "*batch rows"]:
    """b - A x."""
    return jnp.concatenate([_affine(q.A_ub, q.b_ub, -x), _affine(q.A_eq, q.b_eq, -x)], axis=-1)


def _combination(q: Problem, y: Float[Field, "*batch rows"]) -> Float[Array, "*batch variables"]:
    """A' y."""
    y_ub, y_eq = jnp.split(y, [q.b_ub.shape[-1]], axis=-1)
    return _times(q.A_ub.mT, y_ub) + _times(q.A_eq.mT, y_eq)
