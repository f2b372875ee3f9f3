"""Whole numbers, against enumeration and closed forms. The kinds share two padded shapes."""

import itertools
import math
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

from experiments.campaign import whole_kinds
from experiments.campaign.disguises import bounds_as_rows, mirrored, padded, plain, slacks
from experiments.campaign.oracle import fault
from jaxslr import Problem, Status, optimal_point, optimal_value, solve

inf = math.inf


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((2, 2, 3), "simplex"),
        pytest.param((2, 2, 3), "ipm", marks=pytest.mark.slow),
        pytest.param((5, 2, 2), "simplex", marks=pytest.mark.slow),
    ],
)
def test_small_problems_agree_with_enumeration(shape, kernel):
    rng, cases = np.random.default_rng(0), []
    for kind in whole_kinds.WHOLE_KINDS:
        for _ in range(4):
            problem, truth = kind(rng, *shape)
            cases += [(kind.__name__, truth, *disguise(rng, problem)) for disguise in (plain, mirrored, slacks)]
    problems = [padded(problem, max(shape), 2, 3, 5) for _, _, problem, _, _ in cases]
    for (name, truth, _, scale, shift), problem, result in zip(cases, problems, solve(problems, kernel=kernel)):
        assert result.status in truth.statuses and fault(problem, result, truth, scale, shift) is None, name
        assert result.verified == (result.status == Status.OPTIMAL), name
        assert all(x.denominator == 1 for x, whole in zip(result.exact_x or (), problem.integrality) if whole)


def one(top, slope, constant, **changes):
    return Problem([[0]], top, [[slope]], constant, integrality=1, **changes)


def linear(c, **changes):
    return Problem([[0] * len(c)], 0, [[0] * len(c)], 1, c=c, **{"integrality": 1} | changes)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (one(1, 2, -3, ub=4), -1),  # the pole is at 1.5
        (one(1, 2, -3, lb=-inf, sense="max"), 1),
        (one(10, 1, 0, c=1), 19 / 3),  # the pole at 0 does no harm
        (Problem([[3, 9, 8]], 0, [[1, 2, 4]], 0, ub=1, integrality=1, sense="max"), 4.5),  # nor does 0/0
        (linear([-1], A_ub=[[0.1]], b_ub=[0.3]), -3),  # as it was meant
        (linear([1, -1], A_ub=[[-1e6, 1]], b_ub=[0], ub=[1, 0.5], integrality=[1, 0]), 0),  # y = 5e-7 is no 0
        (Problem([[5, 1]], 0, [[0, 1]], 0, A_ub=[[-4, 1]], b_ub=[0], c=[1, 0], integrality=[1, 0]), 3.25),
    ],
)
def test_only_whole_points_count(problem, value):
    result = solve(problem)
    assert result.status == Status.OPTIMAL and result.value == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "status", "words"),
    [
        (one(1, 1, 1, lb=2.2, ub=2.8), Status.INFEASIBLE, "whole numbers"),
        (linear([1, 1], A_eq=[[0.2, -0.2]], b_eq=[0.1]), Status.INFEASIBLE, "whole numbers"),
        (linear([1, 1], A_ub=[[3, 3], [-3, -3]], b_ub=[5, -4]), Status.INFEASIBLE, "whole numbers"),
        (linear([1, 1], A_ub=[[3, 3], [-3, -3]], b_ub=[4, -5]), Status.INFEASIBLE, "No point"),
        (one(1, 2, -4, ub=4), Status.ZERO_DENOMINATOR, "at a whole point"),
        (one(1, 2, -4, ub=4, sense="max"), Status.ZERO_DENOMINATOR, "at a whole point"),
        (one(1, 1, 0, ub=0.5), Status.ZERO_DENOMINATOR, "zero at every whole point"),
        (one(1, 1, 1, c=-1), Status.UNBOUNDED, "runs away"),
        (one(1, 1, 1), Status.UNBOUNDED, "approaches a limit"),
        (linear([1, 1], A_ub=[[3, -3], [-3, 3]], b_ub=[2, -1]), Status.NUMERICAL_ERROR, "no bounds"),
    ],
)
def test_each_status_names_its_cause(problem, status, words):
    result = solve(problem)
    assert result.status == status and words in result.message and not result.verified


@pytest.mark.parametrize("limit", [dict(node_limit=2), dict(time_limit=0)])
def test_limits_leave_a_valid_bound_beside_poles(limit):
    problem, truth = whole_kinds.whole_lots(np.random.default_rng(0), 3, 0, 3)
    result = solve(problem, **limit)
    assert result.status in (Status.NODE_LIMIT, Status.TIME_LIMIT) and result.bound <= truth.lower


def test_rows_that_bound_the_integers_end_the_search_between_poles(numpy_engine):
    problem, truth = whole_kinds.poles_between(np.random.default_rng([0, 5, 3, 3, 6, 14]), 3, 3, 6)
    result = solve(bounds_as_rows(None, problem).problem)
    assert result.status == Status.OPTIMAL
    assert result.value == pytest.approx(truth.lower)


def test_bad_instances_harm_no_other():
    result = solve(one(1, 2, [[-3], [math.nan], [-4], [1], [1]], lb=[[0]] * 4 + [[3.2]], ub=3.9))
    assert result.status.tolist() == [0, Status.INVALID_DATA, Status.ZERO_DENOMINATOR, 0, Status.INFEASIBLE]
    np.testing.assert_array_equal(result.x[[0, 3], 0], [1, 3])


@pytest.mark.parametrize("codes", [2, -1, 0.5, [1, 0, 1], [[1, 0]], "yes", [1, None], math.nan, [[1], 0]])
def test_other_codes_are_refused(codes):
    with pytest.raises(ValueError, match="integrality"):
        linear([1, 1], integrality=codes)


def test_the_papers_method_refuses_integers():
    with pytest.raises(ValueError, match="integer"):
        solve(one(1, 1, 1, ub=3), method="paper")


def test_integrality_is_static_and_survives_copies():
    problem = linear([1, 1], integrality=[True, False])
    assert len(jax.tree.leaves(problem)) == 13 and "integers=1" in repr(problem)
    for copy in (jax.tree.map(np.array, problem), pickle.loads(pickle.dumps(problem)), replace(problem, c0=1)):
        assert copy.integrality.tolist() == [1, 0]


def shared_budget(total, top=9.0):
    """x/(x + 1) + y/(y + 4) with x whole. At 4.4 the best is (2, 2.4), and y takes every change of the total."""
    rows = dict(A_ub=[[1, 1]], b_ub=[total], ub=[top, 9])
    return Problem(np.eye(2), 0, np.eye(2), [1, 4], **rows, sense="max", integrality=[1, 0])


@pytest.mark.parametrize("top", [9.0, 2.0])
def test_duals_and_derivatives_are_those_with_the_integers_fixed(top):
    slope = 4 / 6.4**2
    np.testing.assert_allclose(solve(shared_budget(4.4, top)).dual_ub, [slope])
    of_value = jax.jit(jax.grad(lambda *data: optimal_value(shared_budget(*data)), (0, 1)))(4.4, top)
    of_point = jax.jacobian(lambda *data: optimal_point(shared_budget(*data)), (0, 1))(4.4, top)
    np.testing.assert_allclose(of_value, [slope, 0], rtol=1e-5)
    np.testing.assert_allclose(of_point, [[0, 1], [0, 0]], atol=1e-6)


@pytest.mark.parametrize("spread", [1, 5, 20, 35])
def test_logit_picks_with_prices_take_few_nodes_whatever_their_pulls(spread, numpy_engine):
    rng = np.random.default_rng(spread)
    pull = np.exp(rng.normal(0, spread, (8, 3, 14)).clip(-69, 69))  # from 1e-30 to 1e30
    price = rng.uniform(1, 10, 14)
    problem = Problem(pull * price, 0, pull, 1, A_ub=np.ones((1, 14)), b_ub=4, ub=1, integrality=1, sense="max")
    shelves = np.array([picks for picks in itertools.product([0, 1], repeat=14) if sum(picks) <= 4])
    result = solve(problem)
    assert result.verified.all() and result.nodes.max() < 100
    np.testing.assert_allclose(result.value, problem.objective(shelves[:, None]).max(0), rtol=1e-6)
