"""max, min and abs of linear expressions."""

import pickle
import re

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxslr import Model, Status, optimal_value, solve

GRID = np.stack(np.meshgrid(*[np.linspace(-2, 3, 201)] * 2))


def model(objective, *constraints, x=(-2, 3)):
    return Model(minimize=objective, subject_to=constraints, variables=dict(x=x, y=[-2, 3]), parameters=dict(a=1))


def as_written(text, x, y, a):
    return eval(text, dict(x=x, y=y, a=a, max=np.maximum, min=np.minimum))


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [
        ("abs(x - a) + 2 * abs(y + x) - min(y, 0.5)", "x + y >= 1"),
        ("(1 + max(abs(x) + y, 2 * abs(y - a))) / (3 + x)", "max(x, y) - min(x, y) <= 0.5"),
        ("-(4 + x) / (1 + abs(x - y) + max(0, x - a))", "min(x, 2 * y) >= -1"),
        ("max((x + 3) / (y + 3), 1 / (x + 3)) + abs(y - a) / 4", "abs(x - y) / (4 + x) <= 0.25"),
        ("a * abs(x - 1) - y", "a * abs(y) <= 2"),
        ("(y - 3.5 + a) / (1 + abs(x - 1))", "x - y <= 1"),
    ],
)
def test_an_optimal_answer_is_that_of_the_model_as_written(objective, constraint):
    a = [0.5, 1, 2, -1, 7]
    result = solve(model(objective, constraint).problem(a=a))
    assert result.status[0] == Status.OPTIMAL or "3.5" in objective
    for one, value in zip(result, a):
        best = as_written(objective, *GRID, value)[as_written(constraint, *GRID, value)].min()
        assert one.bound <= best + 1e-9
        if one.status == Status.OPTIMAL:
            assert one.verified and one.value <= best + 1e-6
            assert as_written(objective, *one.x[:2], value) == pytest.approx(one.value, abs=1e-9)
            assert as_written(constraint.replace("<=", "<= 1e-9 +").replace(">=", ">= -1e-9 +"), *one.x[:2], value)
        else:
            assert one.status == Status.INVALID_DATA and "abs(" in one.message and np.isnan(one.value)


def test_a_fit_in_the_sum_and_in_the_largest_of_its_errors():
    t = np.linspace(0, 1, 15)
    A = np.column_stack([t**0, t, t**2])
    b = np.exp(2 * t)
    statement = dict(sets=dict(points=15, terms=3), variables={"p[terms]": [None, None]})
    statement |= dict(parameters={"A[points, terms]": A, "b[points]": b})
    for word, errors in (("sum", np.eye(15)), ("max", np.ones((15, 1)))):
        fit = Model(minimize=f"{word}(abs(sum(A[i, k] * p[k] for k in terms) - b[i]) for i in points)", **statement)
        cost = [0, 0, 0, *[1] * errors.shape[1]]
        best = linprog(cost, np.block([[A, -errors], [-A, -errors]]), [*b, *-b], bounds=(None, None)).fun
        assert solve(fit.problem()).value == pytest.approx(best, abs=1e-8)


def test_hidden_variables_come_last_with_the_bounds_that_their_arguments_imply():
    problem = model("abs(x) - min(y + 1, 2) + max(0, abs(y) - 4)").problem()
    np.testing.assert_allclose([problem.lb, problem.ub], [[-2, -2, 0, -1, 0, 0], [3, 3, 3, 2, 3, 0]], atol=1e-12)
    assert solve(model("y", "abs(x - 1) <= 9", x=(2, 2)).problem()).x == pytest.approx([2, -2, 1])


def test_an_equality_counts_only_where_it_holds():
    result = solve(model("a * y - x / 2", "y == max(0, x - 1)").problem(a=[1, -1]))
    assert result.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL] and result.value == pytest.approx([-0.5, -3.5])
    assert "max(0, x - 1)" in solve(model("2 * x - y", "y == max(0, x - 1)").problem()).message


def test_the_check_survives_pickling_and_jit():
    posed = model("a * abs(x) + x / 2")
    assert solve(pickle.loads(pickle.dumps(posed.problem(a=-1)))).status == Status.INVALID_DATA
    values = jax.jit(jax.vmap(lambda a: optimal_value(posed.problem(a=a))))(np.array([0.25, -1]))
    np.testing.assert_allclose(values, [-0.5, np.nan])


def test_a_ray_or_a_pole_of_the_relaxation_is_none_of_the_model():
    ray = model("a * abs(x)", "-1 <= x <= 1", x=(None, None))
    empty = model("a * x", "abs(y) == 1 - y", "y == 0", x=(0, None))
    pole = model("1 / (3 - abs(x) - abs(y))", "-2 <= x + y <= 2", "-2 <= x - y <= 2")
    for result in solve([each.problem(a=-1) for each in (ray, empty, pole)]):
        assert result.status == Status.INVALID_DATA and "abs(" in result.message
    kept_off_the_pole = solve(model("1 / (2 - abs(y))", "-1 <= y <= 1").problem())
    assert kept_off_the_pole.verified and kept_off_the_pole.value == 0.5
    assert solve(model("-1 / max(0, x)").problem()).status == Status.ZERO_DENOMINATOR


def with_ranges(objective, *constraints, **ranges):
    return solve(Model(minimize=objective, subject_to=constraints, variables=ranges).problem())


@pytest.mark.parametrize(
    ("objective", "constraints", "y", "optimum"),
    [
        ("2 * y / (1 + abs(x)) - y", ["-0.5 <= x <= 0.5"], [0, None], 0),
        ("(1 - abs(x)) / y", ["-0.5 <= x <= 0.5"], [0, 1], 0.5),
        ("1 / (2 - y)", ["-1 <= x <= 1", "y == abs(x)"], [0, 3], 0.5),
        ("y", ["-1 <= x <= 1", "y == abs(x)", "1 / (2 - y) <= 5"], [0, 3], 0),
    ],
)
def test_a_model_with_an_optimum_is_never_said_to_have_a_ray_or_a_pole(objective, constraints, y, optimum):
    result = with_ranges(objective, *constraints, x=[-3, 3], y=y)
    is_solved = result.status == Status.OPTIMAL and result.value == pytest.approx(optimum, abs=1e-6)
    assert is_solved or (result.status == Status.INVALID_DATA and "abs(x)" in result.message)


def test_a_ray_or_a_pole_stands_where_no_hidden_variable_gains():
    assert with_ranges("-y / (1 + abs(x))", x=[-3, 3], y=[0, None]).status == Status.UNBOUNDED
    assert with_ranges("1 / (1 + abs(x)) - y", x=[-3, 3], y=[0, None]).status == Status.UNBOUNDED
    assert with_ranges("(abs(x) - 5) / y", x=[-3, 3], y=[0, 1]).status == Status.ZERO_DENOMINATOR


@pytest.mark.parametrize(
    ("arguments", "term"),
    [
        (["x", "abs(x) >= 1"], "abs(x)"),
        (["x", "abs(x) == 1"], "abs(x)"),
        (["x", "y + min(x, y) <= a"], "min(x, y)"),
        (["y - 2 * max(x, a)"], "max(x, a)"),
        (["abs(1 - abs(x))"], "abs(x)"),
    ],
)
def test_a_form_that_can_never_work_is_refused(arguments, term):
    with pytest.raises(ValueError, match=re.escape(term) + ".* only where less of it is better"):
        model(*arguments)
