"""Derivatives against finite differences of `solve`, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxslr import Problem, Status, optimal_point, optimal_value, solve
from jaxslr.fields import CORE_AXES

pytestmark = pytest.mark.usefixtures("x64")
SLOPE = np.array([0.2, 0.2, 0.6])


def varied(sense, count=24):
    """Saturating returns with every field disturbed, so that optima fall on vertices, on edges and inside faces."""
    rng = np.random.default_rng(0)
    centres = dict(num=np.eye(3), den=np.eye(3), A_ub=[[1, 0.3, 0], [0, 1, 0.3]], b_ub=[0.22] * 2, A_eq=[[1] * 3])
    centres |= dict(num0=[0] * 3, den0=[1] * 3, weights=[1] * 3, c=[0] * 3, c0=0, b_eq=[0], lb=[0.6] * 3, ub=[1.4] * 3)
    spread = np.resize([0.2, 0.2, 0.03], count)
    fields = {name: a + (rng.uniform(-1, 1, (*np.shape(a)[::-1], count)) * spread).T for name, a in centres.items()}
    fields["b_ub"] += fields["A_ub"].sum(-1)  # so that there are points near (1, 1, 1)
    fields["b_eq"] = fields["b_eq"] / 10 + fields["A_eq"].sum(-1)
    fields["c"] *= rng.choice([0.1, 2], (count, 1))
    return Problem(**fields | {"weights": fields["weights"] * (1 if sense == "max" else -1)}, sense=sense)


def with_field(problem, name, field):
    return Problem(**vars(problem) | {name: field})


def test_the_varied_optima_cover_every_kind_of_face():
    result = solve(problem := varied("max"), exact=False)
    active = [result.x == problem.lb, result.x == problem.ub, result.dual_ub != 0]
    assert (result.status == Status.OPTIMAL).all() and all(kind.any() for kind in active)
    assert set(np.concatenate(active, 1).sum(1)) == {0, 1, 2}


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("name", CORE_AXES)
def test_both_modes_match_finite_differences(name, sense):
    problem, step, rng = varied(sense), 1e-6, np.random.default_rng(1)
    field = getattr(problem, name)
    direction = rng.normal(size=field.shape)
    ends = solve(with_field(problem, name, np.stack([field + step * direction, field - step * direction])), exact=False)
    for function, (ahead, behind) in ((optimal_value, ends.value), (optimal_point, ends.x)):
        expected, weights = (ahead - behind) / (2 * step), rng.normal(size=ahead.shape)
        tangent = jax.tree.map(np.zeros_like, problem)
        _, forward = jax.jvp(function, (problem,), (with_field(tangent, name, direction),))
        (reverse,) = jax.vjp(function, problem)[1](weights)
        assert_allclose(forward, expected, rtol=1e-5, atol=1e-6)
        assert_allclose(np.vdot(getattr(reverse, name), direction), np.vdot(weights, expected), rtol=1e-5, atol=1e-5)


def test_the_hessian_of_the_value_matches_differences_of_its_gradient():
    problem, step, rng = varied("max"), 1e-6, np.random.default_rng(2)
    direction = jax.tree.map(lambda field: rng.normal(size=field.shape), problem)
    gradient = jax.grad(lambda q: optimal_value(q).sum())
    ahead, behind = (gradient(jax.tree.map(lambda a, d, h=h: a + h * d, problem, direction)) for h in (step, -step))
    _, product = jax.jvp(gradient, (problem,), (direction,))
    for found, a, b in zip(*map(jax.tree.leaves, (product, ahead, behind))):
        assert_allclose(found, (a - b) / (2 * step), rtol=1e-4, atol=1e-5)


def test_the_budget_has_its_closed_form(budget):
    # The value is 5/2 - 25 / (total + 12).
    assert_allclose(jax.grad(lambda total: optimal_value(budget(total)))(8.0), 1 / 16)
    assert_allclose(jax.hessian(lambda total: optimal_value(budget(total)))(8.0), -1 / 160)
    assert_allclose(jax.jacobian(lambda total: optimal_point(budget(total)))(8.0), SLOPE)


def test_a_second_derivative_of_the_point_is_refused(budget):
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(lambda total: optimal_point(budget(total)))(8.0)


@pytest.mark.parametrize("units", [[1e6, 1, 1e-6], [1e-6, 1e-6, 1e6]])
@pytest.mark.parametrize("row_unit", [1e-6, 1e6])
def test_units_change_nothing(budget, units, row_unit):
    def point(total):
        ratios = dict(num=np.diag(units), den=np.diag([1, 2, 1]) * units)
        return optimal_point(budget(total * row_unit, A_eq=[np.multiply(units, row_unit)], **ratios)) * np.array(units)

    assert_allclose(jax.jacfwd(point)(8.0), SLOPE, rtol=1e-7)


def test_repeated_rows_that_move_together_act_as_one(budget):
    def repeated(total):
        return budget(total, A_ub=[[1, 1, 1], [-2, -2, -2]], b_ub=[total, -2 * total])

    assert_allclose(jax.grad(lambda total: optimal_value(repeated(total)))(8.0), 1 / 16)
    assert_allclose(jax.jacrev(lambda total: optimal_point(repeated(total)))(8.0), SLOPE)


def test_a_fixed_variable_follows_its_bounds(budget):
    def point(level):
        return optimal_point(budget(lb=[level, 0, 0], ub=[level, np.inf, np.inf]))

    for level in (2.0, 3.0, 4.0):  # pulled up, not at all, and down
        assert_allclose(jax.jacfwd(point)(level), [1, -0.25, -0.75])


def test_at_a_degenerate_vertex_the_point_and_the_value_follow_one_basis(budget):
    problem = budget(1.0, weights=0, c=[3, 2, 1], ub=1, A_ub=[[1, 0, 0], [1, 1, 0]], b_ub=[1, 1])
    by_point = jax.grad(lambda q: jnp.dot(problem.c, optimal_point(q)))(problem)
    by_value = jax.grad(optimal_value)(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_point))
    for name in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub"):
        assert_allclose(getattr(by_point, name), getattr(by_value, name), atol=1e-12)


def test_on_a_flat_optimum_the_derivative_is_finite_and_stays_feasible(budget):
    def point(total):  # x/y + y/x is least all along x = y
        ratios = dict(num=np.diag([1, 1, 0]), den=[[0, 1, 0], [1, 0, 0], [0, 0, 0]], den0=[0, 0, 1])
        return optimal_point(budget(total, lb=1, sense="min", **ratios))

    slope = jax.jacfwd(point)(8.0)
    assert_allclose([slope.sum(), slope[0] - slope[1]], [1, 0], atol=1e-7)
