"""Conflicts, against HiGHS: the members have no common point, and without any one they have."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxslr import Problem, Status, solve

ROWS, VARIABLES, COUNT = 9, 5, 30


def regions(kind):
    """Most are empty. A sparse one is often shown so by its bounds alone, and a far one is not near the origin."""
    rng = np.random.default_rng(len(kind))
    A, E = rng.normal(size=(COUNT, ROWS, VARIABLES)), rng.normal(size=(COUNT, 1, VARIABLES))
    b, e = rng.normal(size=(COUNT, ROWS)) - 0.5, rng.normal(size=(COUNT, 1))
    lb, ub = np.where(rng.random((2, COUNT, VARIABLES)) < 0.2, np.inf, 2) * [[[-1]], [[1]]]
    if kind != "dense":
        A, E, b, e = (np.round(2 * each) for each in (A * (rng.random(A.shape) < 0.4), E, b + 0.3, e))
    if kind == "far":
        shift = rng.integers(-9999, 9999, VARIABLES)
        b, e, lb, ub = b + A @ shift, e + E @ shift, lb + shift, ub + shift
    return dict(A_ub=A, b_ub=b, A_eq=E, b_eq=e, lb=lb, ub=ub)


def has_point(region, k, members):
    ub, eq, lower, upper = ([i for kind, i in members if kind == wanted] for wanted in range(4))
    A, b, E, e, lo, hi = (field[k] for field in region.values())
    bounds = [(lo[j] if j in lower else None, hi[j] if j in upper else None) for j in range(VARIABLES)]
    return linprog(np.zeros(VARIABLES), A[ub], b[ub], E[eq], e[eq], bounds).status == 0


def over(region, ratios=2, **traits):
    return Problem(
        np.zeros((ratios, VARIABLES)), 1, np.zeros((ratios, VARIABLES)), 1 + np.arange(ratios), **region, **traits
    )


def check_minimal(region, result):
    assert (result.status == Status.INFEASIBLE).sum() >= COUNT // 3
    for k, one in enumerate(result):
        assert (one.conflict is not None) == (one.status == Status.INFEASIBLE)
        if one.conflict is not None:
            members = {(kind, i) for kind, group in enumerate(one.conflict) for i in group}
            assert not has_point(region, k, members) and all(has_point(region, k, members - {m}) for m in members)


@pytest.mark.parametrize("ratios", [1, 2])
@pytest.mark.parametrize("kind", ["dense", "sparse", "far"])
def test_a_conflict_is_minimal(kind, ratios):
    check_minimal(region := regions(kind), solve(over(region, ratios)))


@pytest.mark.parametrize("traits", [dict(reduce="max"), dict(reduce="min")], ids=str)
def test_the_worst_and_the_best_ratio_have_conflicts_too(traits):
    check_minimal(region := regions("sparse"), solve(over(region, **traits)))


def test_the_units_of_rows_and_variables_do_not_matter():
    rng, region = np.random.default_rng(0), regions("sparse")
    row, unit = 2.0 ** rng.integers(-20, 20, ROWS), 2.0 ** rng.integers(-20, 20, VARIABLES)
    scaled = dict(A_ub=region["A_ub"] * row[:, None] * unit, b_ub=region["b_ub"] * row, A_eq=region["A_eq"] * unit)
    check_minimal(region, solve(over(region | scaled | dict(lb=region["lb"] / unit, ub=region["ub"] / unit))))


def pair(**region):
    return Problem([[1, 0]], 0, [[0, 1]], 1, **region)


@pytest.mark.parametrize(
    ("region", "conflict", "words"),
    [
        (dict(A_ub=[[1, -1], [1, 1]], b_ub=[9, -1]), ((1,), (), (0, 1), ()), "In conflict: A_ub[1], lb[0], lb[1]."),
        (dict(A_eq=[[1, 1]], b_eq=[5], ub=2), ((), (0,), (), (0, 1)), "In conflict: A_eq[0], ub[0], ub[1]."),
        (dict(lb=[0, 3], ub=2), ((), (), (1,), (1,)), "no value for x[1]"),
        (dict(A_ub=[[1, 1]], b_ub=[-np.inf]), ((0,), (), (), ()), "b_ub[0] is -inf"),
        (dict(A_ub=[[0, 0]], b_ub=[-1]), ((0,), (), (), ()), "In conflict: A_ub[0]. Loosen it."),
        (dict(A_eq=[[1, 1]], b_eq=[5], ub=2, integrality=1), ((), (0,), (), (0, 1)), "In conflict"),
        (dict(A_eq=[[2, 2]], b_eq=[3], ub=2, integrality=1), None, "whole"),
        (dict(lb=0.2, ub=0.8, integrality=1), None, "whole"),
    ],
)
def test_the_message_lists_the_members(region, conflict, words):
    result = pickle.loads(pickle.dumps(solve(pair(**region))))
    assert result.status == Status.INFEASIBLE and result.conflict == conflict and words in result.message


def test_only_one_infeasible_instance_has_a_conflict():
    result = solve(pair(A_ub=[[1, 1]], b_ub=[[[1], [-1]]]))
    assert result.conflict is None and result[0].conflict is None and result[0, 0].conflict is None
    assert result[0, 1].conflict._asdict() == dict(ub=(0,), eq=(), lower=(0, 1), upper=())


def test_a_region_with_no_interior_far_from_the_origin_is_not_called_empty():
    rng = np.random.default_rng(0)
    x = rng.integers(-30_000, 30_000, (300, VARIABLES))
    rows = rng.integers(-2, 3, (300, ROWS + 1, VARIABLES)) * (rng.random((300, ROWS + 1, VARIABLES)) < 0.4)
    limits = np.vecdot(rows, x[:, None])
    below, above = rng.choice([0, 1, np.inf], (2, *x.shape))
    inequalities = dict(A_ub=rows[:, 1:], b_ub=limits[:, 1:] + (rng.random((300, ROWS)) < 0.3))
    region = inequalities | dict(A_eq=rows[:, :1], b_eq=limits[:, :1], lb=x - below, ub=x + above)
    assert (solve(over(region)).status == Status.OPTIMAL).all()
