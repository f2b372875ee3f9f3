"""Plans over time: the order of labels, `if` and `else`, and conditions that read for_each or a setting."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxslr import Model

pytestmark = pytest.mark.usefixtures("numpy_engine")

MONTHS = ["Nov", "Dec", "Jan"]


def model(objective="sum(x[t] for t in months)", subject_to=(), months=MONTHS, **more):
    parameters = {"a[months]": [1, 2, 4], "horizon": 2, "limit": 0.1}
    variables = {"x[months]": [0, 9]}
    given = dict(minimize=objective, subject_to=subject_to, sets={"months": months}, parameters=parameters)
    return Model(**given | dict(variables=variables) | more)


@pytest.mark.parametrize("months", [MONTHS, [202411, 202412, 202501], [3, 1, 2], 3])
@pytest.mark.parametrize(
    ("constraint", "rows"),
    [
        ("x[prev(t)] <= 0 for t in months if t != first(months)", [[1, 0, 0], [0, 1, 0]]),
        ("a[next(t)] * x[t] <= 0 for t in months if t != last(months)", [[2, 0, 0], [0, 4, 0]]),
        ("x[t] <= (x[prev(t)] if t != first(months) else 0) for t in months", [[1, 0, 0], [-1, 1, 0], [0, -1, 1]]),
        ("x[prev(t) if t != first(months) else last(months)] <= 0 for t in months", [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        ("x[next(next(first(months)))] <= 0", [[0, 0, 1]]),
        ("sum(2 * x[t] if a[t] < 2 else -x[t] if a[t] < 3 else 0 for t in months) <= 0", [[2, -1, 0]]),
        ("0 >= x[first(months)] if horizon > 1 and not limit > 1 else x['never looked up']", [[1, 0, 0]]),
    ],
)
def test_labels_go_by_their_order(months, constraint, rows):
    assert_array_equal(model(subject_to=[constraint], months=months).problem().A_ub, rows)


def test_ratios_on_both_sides_keep_their_order():
    problem = model("sum(a[t] / (1 + x[t]) if a[t] != 2 else x[t] / (3 + x[t]) for t in months)").problem()
    assert_allclose(problem.ratios([1, 1, 1]), [1 / 2, 1 / 4, 2])


def test_a_side_may_depend_on_for_each():
    problem = model("x[prev(o)] if o != first(months) else 5 / (1 + x[o])", for_each="o in months").problem()
    assert_allclose(problem.objective([1, 2, 3]), [2.5, 1, 2])


def test_parameters_may_still_be_called_like_keywords():
    parameters = {"if": 2, "else": 3, "first": 5, "in": 7}
    named = Model(minimize="(if + else * first + in) * x", variables={"x": [0, 1]}, parameters=parameters)
    assert named.problem().c == 24


@pytest.mark.parametrize(
    ("months", "constraint", "cause"),
    [
        (MONTHS, "x[t - 1] <= 1 for t in months", "prev(t)"),
        ([202412, 202501, 202502], "x[t - 1] <= 1 for t in months if t > 202412", "prev(t)"),
        (MONTHS, "x[prev(t)] <= 1 for t in months", "'Nov' is the first of months, and has no prev"),
        (MONTHS, "x[next(t)] <= 1 for t in months", "if t != last(months)"),
        (MONTHS, "x[prev(1)] <= 1", "prev() takes an index"),
        (MONTHS, "x[first(weeks)] <= 1", "unknown set 'weeks'"),
        (MONTHS, "x[t] <= 1 if a[t] > 1 else x[t] <= 2 for t in months", "choose between values, not constraints"),
        (MONTHS, "(1 if x[t] > 1 else 2) <= 3 for t in months", "cannot depend on the variable x"),
        (MONTHS, "abs(1 / (1 + x['Nov']) - 1) >= limit", "can only be kept below a constant"),
        (MONTHS, "abs(1 / (1 + x['Nov']) - 1) == limit", "can only be kept below a constant"),
        (MONTHS, "abs(1 / (1 + x['Nov']) - 1) <= x['Dec']", "can only be kept below a constant"),
    ],
)
def test_a_slip_is_named(months, constraint, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model(subject_to=[constraint], months=months)


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize(
    "constraint",
    [
        "abs(x[t] / (a[t] + x[t]) - 0.5) <= limit for t in months",
        "limit >= abs(0.5 - x[t] / (a[t] + x[t])) for t in months",
        "min(x[t] / (a[t] + x[t]) - 0.5, 0.5 - x[t] / (a[t] + x[t])) + limit >= 0 for t in months",
    ],
)
def test_a_ratio_stays_near_its_target(constraint, sense):
    goal = {"objective": None, sense: "sum(x[t] for t in months)"}
    table = model(subject_to=[constraint], **goal).solve({"limit": [0.1, 0.1 + 1e-6]}, report="duals")
    assert_allclose(table["value"][0], 7 * (2 / 3 if sense == "minimize" else 3 / 2))
    duals = sum(table[f"dual[0,{month}]"][0] for month in MONTHS)
    assert_allclose(abs(duals), abs(np.diff(table["value"])) / 1e-6, rtol=1e-4)
    if constraint.startswith("abs"):
        assert np.sign(duals) == np.sign(np.diff(table["value"]))


@pytest.mark.parametrize(
    ("objective", "values"),
    [
        ("x[o] + max(a[t] for t in months if t != o)", [5, 5, 3]),
        ("max(a[t] * x[t] for t in months if t != o)", [4, 4, 2]),
        ("-min(9 - a[t] * x[t] for t in months if a[t] >= a[o])", [-5, -5, -5]),
        ("max(a[t] / (1 + x[t]) for t in months if t != o)", [0.4, 0.4, 0.2]),
        ("sum(max(a[s] * x[s] for s in months if s != t and s != o) for t in months if t != o)", [6, 5, 3]),
    ],
)
def test_a_condition_inside_an_extreme_reads_for_each(objective, values):
    table = model(objective, for_each="o in months", variables={"x[months]": [1, 9]}).solve()
    assert_allclose(table["value"], values, atol=1e-6)


def test_an_extreme_needs_a_member_in_every_instance():
    with pytest.raises(ValueError, match="has no members for some member of for_each"):
        model("max(x[t] for t in months if a[t] > a[o])", for_each="o in months")


def test_a_parameter_that_a_condition_reads_takes_one_value():
    plan = model("sum(x[t] for t in months if a[t] <= horizon)")
    assert plan.problem(horizon=1).c.tolist() == [1, 0, 0]
    assert plan.problem(**{"a[Jan]": 0, "limit": [1, 2]}).c.tolist() == [1, 1, 1]
    assert plan.problem().c.tolist() == [1, 1, 0]
    with pytest.raises(ValueError, match="cannot vary"):
        plan.problem(horizon=[1, 2])
