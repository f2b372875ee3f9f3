"""`optimum`, and the options `fill` and `accept_limits`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxslr import Model, Problem, Status, optimal_point, optimal_value, optimum, solve


def test_everything_comes_from_one_solve(budget, solves, rtol):
    def loss(total):
        found = optimum(budget(total))
        return found.value + found.x[2] + found.bound + found.dual_eq[0], found

    slopes, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(jnp.array([8.0, -1.0]))
    assert found._fields == ("x", "value", "bound", "status", "dual_ub", "dual_eq")
    assert found.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert_allclose(found.x[0], [3, 2, 3], rtol)
    assert_allclose([found.value[0], found.dual_eq[0, 0]], [1.25, 1 / 16], rtol)
    assert found.dual_ub[0].tolist() == [0, 0]
    assert_allclose(slopes, [1 / 16 + 0.6, 0], rtol)  # the bound and the dual have no derivative
    assert all(np.isnan(field[1]).all() for field in found if field is not found.status)
    assert len(solves) == 1


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_bound_is_still_a_bound_in_float32(budget, sense):
    problem = budget(b_eq=np.linspace(1, 9, 12)[:, None], sense=sense)
    with jax.enable_x64(True):
        exact = np.asarray(optimum(problem).bound)
    loss = (np.asarray(optimum(problem).bound, float) - exact) * (1 if sense == "max" else -1)
    assert (loss >= 0).all() and (loss < 2e-7).all()


def test_the_value_has_a_second_derivative_and_the_point_none(budget, x64):
    def of(field):
        return lambda total: getattr(optimum(budget(total)), field).sum()

    for second in (jax.hessian, lambda function: jax.grad(jax.grad(function))):
        assert_allclose(second(of("value"))(8.0), -1 / 160)  # the value is 2.5 - 25 / (12 + total)
    assert np.isnan(jax.hessian(of("x"))(8.0))
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(of("x")))(8.0)


def test_with_a_fill_a_failed_instance_spoils_no_scale_after_the_layer(budget):
    def loss(scale):
        found = optimum(budget(b_eq=jnp.array([[8.0], [-1.0]])), fill=0)
        terms = found.value + found.x[:, 0] + found.bound + found.dual_eq[:, 0]
        return jnp.where(found.status == Status.OPTIMAL, scale * terms, 0).sum()

    assert_allclose(jax.jit(jax.grad(loss))(2.0), 1.25 + 3 + 1.25 + 1 / 16, 1e-5)
    assert optimal_value(budget(-1.0), fill=7) == 7
    assert optimal_point(budget(-1.0), fill=np.float64(7)).tolist() == [7, 7, 7]


@pytest.mark.parametrize("fill", [None, "0", [0, 1]])
def test_a_fill_is_one_number(budget, fill):
    with pytest.raises(ValueError, match="fill must be one number"):
        optimum(budget(), fill=fill)


@pytest.mark.parametrize(
    ("objective", "constraint", "bad"),
    [
        ("shared * own * x / (1 + x)", "x <= 2", np.nan),
        ("shared * own * x / (1 + x)", "x <= 2", np.inf),
        ("shared / own * x / (1 + x)", "x <= 2", 0),
        ("sqrt(shared * own) * x / (1 + x)", "x <= own - 1", 0),
        ("log(shared * own) * x / (1 + x) + own ** shared", "x <= 2", -1),
        ("x / (1 + x)", "shared * x / (own + x) <= 0.4", np.nan),
        ("x / (1 + x) - abs(own * x - 9)", "x <= 3", np.nan),
        ("x / (1 + x) - abs(shared * y - 9)", "x <= 3", np.nan),
    ],
)
def test_bad_data_spoils_no_parameter_that_a_model_shares(objective, constraint, bad, numpy_engine):
    model = Model(
        maximize=objective,
        subject_to=[constraint],
        variables={"x": [0, "shared"], "y": [0, "own"]},
        parameters=dict(shared=1, own=1),
    )

    def total(shared, own):
        return optimal_value(model.problem(shared=shared, own=own), fill=0).sum()

    by_shared, by_own = jax.grad(total, (0, 1))(1.5, jnp.array([3.0, bad]))
    step = 1e-5
    above, below = solve(model.problem(shared=[1.5 + step, 1.5 - step], own=3)).value
    assert_allclose(by_shared, (above - below) / (2 * step), 1e-4)
    assert by_own[1] == 0


@pytest.fixture
def stopped():
    """Return a function of the limits, for a problem that one node cannot close."""
    rng = np.random.default_rng(0)
    num, den, rows = rng.uniform(0, 1, (3, 6, 6))
    return lambda b_ub: Problem(num, 0.5, den, 0.5, A_ub=rows, b_ub=b_ub, sense="max")


def test_a_stopped_instance_gives_its_best_point_only_if_asked(stopped, numpy_engine, x64):
    limits = jnp.ones(6)
    best = solve(stopped(limits), node_limit=1)
    assert best.status == Status.NODE_LIMIT
    assert np.isnan(optimal_value(stopped(limits), node_limit=1))

    found = optimum(stopped(limits), node_limit=1, accept_limits=True)
    assert found.status == Status.NODE_LIMIT
    chex.assert_trees_all_close((found.x, found.value, found.bound), (best.x, best.value, best.bound))

    # The derivatives are those of the local optimum that the search has.
    def answer(b_ub):
        found = optimum(stopped(b_ub), node_limit=1, accept_limits=True)
        return jnp.append(found.x, found.value)

    change = jnp.linspace(-1, 1, 6)
    difference = (answer(limits + 1e-6 * change) - answer(limits - 1e-6 * change)) / 2e-6
    assert difference.any()
    assert_allclose(jax.jvp(answer, (limits,), (change,))[1], difference, atol=1e-6)


def test_an_instance_that_was_stopped_without_a_point_has_failed(numpy_engine):
    def value(c):
        exact_change = dict(A_eq=[[31, 47, 59, 73]], b_eq=[1000], ub=30, integrality=1)
        problem = Problem(np.eye(2, 4), 1, np.eye(2, 4, 2), 1, c=c, **exact_change)
        return optimal_value(problem, node_limit=1, accept_limits=True, fill=-1, return_status=True)

    (filled, status), slopes = jax.value_and_grad(value, has_aux=True)(jnp.ones(4))
    assert status == Status.NODE_LIMIT and filled == -1 and not slopes.any()
