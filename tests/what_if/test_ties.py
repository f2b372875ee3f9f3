"""A plan is kept while it is best."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxslr import Model, solve
from jaxslr.what_if import ties

pytestmark = pytest.mark.usefixtures("numpy_engine")


def columns(table, *names):
    return np.column_stack([table[name] for name in names])


def test_the_rounds_give_what_going_down_the_rows_would():
    rng = np.random.default_rng(0)
    for _ in range(200):
        plan_of = np.append(0, rng.integers(4, size=14))  # the first is the plan before all
        is_best = rng.random((14, 4)) < 0.7
        is_best[np.arange(14), plan_of[1:]] = True
        may_change = rng.random(14) < 0.9

        expected = [plan_of[0]]
        for k in range(14):
            expected.append(expected[-1] if may_change[k] and is_best[k, expected[-1]] else plan_of[k + 1])
        hops = plan_of[1:] != plan_of[:-1]
        sources = ties._sources(may_change, hops, lambda index, source: is_best[index, plan_of[source]])  # noqa: B023
        assert plan_of[sources].tolist() == expected[1:]


def test_tolls_that_all_plans_pay_change_no_plan_and_no_value():
    """Only the first row prefers one plan to another, and the solver cannot hit on both of its choices by chance."""
    model = Model(
        minimize="(sum(toll[t] * ship[m, t] for m in mills for t in towns) + fee * ship[0, 0]) / 3",
        subject_to=[
            "sum(ship[m, t] for t in towns) <= 0.7 for m in mills",
            "sum(ship[m, t] for m in mills) == 0.4 for t in towns",
        ],
        sets=dict(mills=2, towns=3),
        variables={"ship[mills, towns]": [0, None]},
        parameters={"toll[towns]": 1, "fee": 0},
    )
    tolls = np.random.default_rng(0).uniform(0, 9, (40, 3))
    for first in (-1, 1):
        fees = first * np.eye(40)[0]
        table = model.solve({f"toll[{t}]": tolls[:, t] for t in range(3)} | {"fee": fees})
        plans = columns(table, *(name for name in table if name.startswith("ship")))
        assert np.ptp(plans, axis=0).max() < 1e-12 and plans[0, 0] == (0.4 if first < 0 else 0)
        assert table["verified"].all() and (table["bound"] <= table["value"]).all()
        assert_allclose(table["value"], solve(model.problem(toll=tolls, fee=fees)).value, rtol=1e-12)


@pytest.mark.parametrize("first", [0.9, 1.1])
def test_a_kept_plan_has_its_own_duals(first):
    """At w = 1 both corners tie, and the budget is worth 2 at one of them and 1 at the other."""
    model = Model(
        maximize="w * x / (2 - x) + y",
        subject_to={"budget": "x + y <= 1"},
        variables=dict(x=[0, 1.5], y=[0, 2]),
        parameters=dict(w=1),
    )
    table = model.solve({"w": [first, 1]}, report=["duals", "slacks"])
    assert table["x"][1] == table["x"][0] == (first > 1)
    assert_allclose(table["dual[budget]"][1], 2 if first > 1 else 1)
    assert table["verified"].all()


@pytest.mark.parametrize("first", [-1, 1])
def test_hidden_variables_follow_a_kept_plan(first):
    model = Model(
        minimize="max(z, target) + tilt * x", variables=dict(x=[0, 1], z=[0, 9]), parameters=dict(target=1, tilt=0)
    )
    table = model.solve({"tilt": [first, 0, 0], "target": [0, 2, 1]})
    assert table["x"].tolist() == [first < 0] * 3 and table["value"][1:].tolist() == [2, 1]
    assert table["verified"].all()


def test_a_plan_that_is_no_longer_feasible_is_not_kept():
    model = Model(
        maximize="tilt * x",
        subject_to=["x + y <= top"],
        variables=dict(x=[0, 5], y=[0, 5]),
        parameters=dict(tilt=0, top=9),
    )
    table = model.solve({"tilt": [1, 0, 0], "top": [9, 5, 5 - 1e-7]})
    assert table["x"][:2].tolist() == [5, 5] and table["x"][2] + table["y"][2] <= 5 - 1e-7
