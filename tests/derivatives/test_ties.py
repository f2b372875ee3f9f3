"""Derivatives of the worst ratio, where several tie, against finite differences of `solve`."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxslr import Problem, Status, optimal_point, optimal_value, solve
from jaxslr.fields import CORE_AXES

pytestmark = pytest.mark.usefixtures("x64")
STEP = 1e-6


def delays(sense, reduce, count=16):
    """Three delays with every field disturbed. Half have a linear term, so that optima lie inside faces too."""
    rng, sign = np.random.default_rng(0), 1 if sense == "min" else -1
    centres = dict(num=0 * np.eye(3), den=np.eye(3), A_ub=[[1, 1, 1], [0, 1, 0.3]], b_ub=[3.3, 1.4], A_eq=[[1, 0, -1]])
    centres |= dict(num0=[1] * 3, den0=[1] * 3, weights=[1] * 3, c=[0] * 3, c0=0, b_eq=[0], lb=[0.3] * 3, ub=[1.6] * 3)
    fields = {name: a + rng.uniform(-0.05, 0.05, (count, *np.shape(a))) for name, a in centres.items()}
    fields["c"] = sign * (fields["c"] / 5 + 0.11) * (np.arange(count) % 2)[:, None]
    return Problem(**fields | {"weights": sign * fields["weights"]}, sense=sense, reduce=reduce)


def test_the_optima_have_ties_at_vertices_and_inside_faces():
    result = solve(q := delays("min", "max"), exact=False)
    ratios = q.weights * (np.einsum("bpn,bn->bp", q.num, result.x) + q.num0)
    ratios /= np.einsum("bpn,bn->bp", q.den, result.x) + q.den0
    ties = np.isclose(ratios, ratios.max(1, keepdims=True), rtol=1e-12).sum(1)
    held = np.concatenate([result.x == q.lb, result.x == q.ub, result.dual_ub != 0], 1).sum(1)
    assert (result.status == Status.OPTIMAL).all() and (ties > 1).all() and {2, 3} <= set(ties + held)


@pytest.mark.parametrize(("sense", "reduce"), [("min", "max"), ("max", "min"), ("min", "min")])
@pytest.mark.slow
def test_both_modes_match_finite_differences_in_every_field(sense, reduce):
    problem, rng = delays(sense, reduce), np.random.default_rng(1)
    for name in CORE_AXES:
        field = getattr(problem, name)
        direction = rng.normal(size=field.shape)
        ends = solve(replace(problem, **{name: field + np.multiply.outer([STEP, -STEP], direction)}), exact=False)
        tangent = replace(jax.tree.map(np.zeros_like, problem), **{name: direction})
        for function, (ahead, behind) in ((optimal_value, ends.value), (optimal_point, ends.x)):
            expected, weights = (ahead - behind) / (2 * STEP), rng.normal(size=ahead.shape)
            (reverse,) = jax.vjp(function, problem)[1](weights)
            assert_allclose(jax.jvp(function, (problem,), (tangent,))[1], expected, rtol=1e-5, atol=1e-5, err_msg=name)
            assert_allclose(np.vdot(getattr(reverse, name), direction), np.vdot(weights, expected), 1e-5, 1e-4)


def test_the_hessian_of_the_value_matches_differences_of_its_gradient():
    problem, rng = delays("min", "max"), np.random.default_rng(2)
    direction = jax.tree.map(lambda field: rng.normal(size=field.shape), problem)
    gradient = jax.grad(lambda q: optimal_value(q).sum())
    ahead, behind = (gradient(jax.tree.map(lambda a, d, h=h: a + h * d, problem, direction)) for h in (STEP, -STEP))
    _, product = jax.jvp(gradient, (problem,), (direction,))
    for found, a, b in zip(*map(jax.tree.leaves, (product, ahead, behind))):
        assert_allclose(found, (a - b) / (2 * STEP), rtol=1e-4, atol=1e-4)


def test_repeated_ratios_under_jit_and_vmap():
    def budget(total):
        """The largest of 1/x, 2/y and 1/x again is 3 / total, at (1, 2) * total / 3."""
        den = [[1, 0], [0, 1], [3.7, 0]]
        return Problem(np.zeros((3, 2)), [1, 2, 3.7], den, 0, A_ub=[[1, 1]], b_ub=[total], lb=0.1, reduce="max")

    totals = np.array([2.0, 5.0])
    assert_allclose(jax.jit(jax.vmap(jax.grad(lambda t: optimal_value(budget(t)))))(totals), -3 / totals**2)
    assert_allclose(jax.jacobian(lambda t: optimal_point(budget(t)))(2.0), [1 / 3, 2 / 3])
