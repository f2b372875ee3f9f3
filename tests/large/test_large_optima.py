"""Optima and statuses on regions that are too large for the dense kernels."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from experiments import highs, regions
from experiments.campaign.disguises import all_at_once, mirrored, plain, units, vast_bounds
from experiments.campaign.oracle import fault, highs_truth
from jaxslr import Problem, Status, solve

pytestmark = pytest.mark.usefixtures("numpy_engine")

CELL = dict(metabolites=300, reactions=420)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_optimum_is_found_and_verified(seed):
    problem, optimum = regions.planted(np.random.default_rng(seed), 2000, 3000)
    assert sparse.issparse(problem.A_ub)
    for ub in (np.inf, 1e12):
        result = solve(replace(problem, ub=ub))
        assert result.verified and result.bound <= optimum <= result.exact_value <= optimum + 1e-9


@pytest.mark.parametrize("disguise", [plain, units, mirrored, vast_bounds, all_at_once])
def test_a_degenerate_region_closes_in_any_disguise(disguise):
    rng = np.random.default_rng(0)
    problem = regions.transport(rng, 1, sources=36, sinks=46)
    disguised, scale, shift = disguise(rng, problem)
    result = solve(disguised, time_limit=60)
    assert result.status == Status.OPTIMAL, result.message
    assert fault(disguised, result, highs_truth(problem), scale, shift) is None


def test_a_shuffled_sweep_agrees_with_highs_and_bad_instances_harm_no_other():
    sweep = regions.oxygen_sweep(150, **CELL)
    ub = np.random.default_rng(0).permutation(sweep.ub)
    truth = np.array([*highs.dinkelbach_loop(replace(sweep, ub=ub))])
    ub[5, regions.SUGAR] = 0.01
    ub[6, regions.SUGAR] = np.nan
    result = solve(replace(sweep, ub=ub))
    good = np.r_[:5, 7:150]
    assert result.status[5:7].tolist() == [Status.INFEASIBLE, Status.INVALID_DATA]
    assert result.verified[good].all() and np.ptp(truth) > 0.01 and (result.bound[good] <= truth[good] + 1e-9).all()
    np.testing.assert_allclose(result.value[good], truth[good], atol=1e-6)


def test_knock_outs_agree_with_highs():
    cell = regions.oxygen_sweep(2, **CELL)
    is_out = np.eye(cell.ub.shape[1], dtype=bool)[4:100:2]
    mutants = replace(cell, lb=np.where(is_out, 0, cell.lb), ub=np.where(is_out, 0, cell.ub[1]))
    truth = np.array([*highs.dinkelbach_loop(mutants)])
    result = solve(mutants)
    assert result.verified.all() and len(np.unique(truth.round(6))) > 2
    np.testing.assert_allclose(result.value, truth, atol=1e-6)


def test_a_sum_has_its_closed_form_for_every_budget(enlarged):
    # The optimum has (x + 1) : (y + 2) : (z + 9) = 1 : 1 : 3.
    budgets = np.array([4.0, 8, 13])
    problem = Problem(np.eye(3), 0, np.diag([1, 2, 1]), [1, 4, 9], A_ub=[[1, 1, 1]], b_ub=budgets[:, None], sense="max")
    result = solve(enlarged(problem))
    assert result.verified.all()
    np.testing.assert_allclose(result.value, 2.5 - 25 / (budgets + 12), atol=1e-6)
    np.testing.assert_allclose(result.dual_ub[:, 0], 25 / (budgets + 12) ** 2, rtol=1e-2)


@pytest.mark.parametrize("reduce", ["sum", "max", "min"])
@pytest.mark.parametrize("seed", range(2))
def test_two_ratios_agree_with_the_dense_kernels(enlarged, seed, reduce):
    problem = replace(regions.transport(np.random.default_rng(seed), 2, sources=4, sinks=5), reduce=reduce)
    dense = solve(problem)
    result = solve(enlarged(problem))
    assert result.verified and result.bound <= dense.value and dense.bound <= result.value


@pytest.mark.parametrize(
    ("problem", "status", "value"),
    [
        (Problem([[0]], 9, [[1]], 0, c=1), Status.OPTIMAL, 6),
        (Problem([[0, 0], [0, 0]], 1, -np.eye(2), 2, A_eq=[[1, 1]], b_eq=2, ub=2), Status.OPTIMAL, 2),
        (Problem([[5, 1]], 0, [[1, 1]], 0, A_ub=[[1, -1]], b_ub=0, sense="max"), Status.OPTIMAL, 3),
        (Problem([[0]], 9, [[1]], 1), Status.UNBOUNDED, 0),
        (Problem([[1, 0]], 0, [[0, 1]], 1, sense="max"), Status.UNBOUNDED, None),
        (Problem([[0]], 1, [[1]], -1, ub=3), Status.ZERO_DENOMINATOR, None),
        (Problem([[0]], 1, [[1]], 0, ub=1, sense="max"), Status.ZERO_DENOMINATOR, None),
    ],
    ids=["lot size", "queues", "cone", "limit", "runaway", "change of sign", "pole"],
)
def test_open_regions_and_poles_get_their_status(enlarged, problem, status, value):
    result = solve(enlarged(problem))
    assert result.status == status, result.message
    assert value is None or result.value == pytest.approx(value, abs=1e-6)


def test_duals_are_slopes():
    cell = regions.oxygen_sweep(7, **CELL)
    cell = replace(cell, ub=cell.ub[1])
    result = solve(cell)
    steps = 1e-6 * np.eye(2, len(cell.b_eq))  # more sugar, and more oxygen, must be left over
    slopes = (solve(replace(cell, b_eq=cell.b_eq + steps)).value - result.value) / 1e-6
    assert np.abs(slopes).min() > 1e-4
    np.testing.assert_allclose(result.dual_eq[:2], slopes, atol=1e-6)


@pytest.mark.parametrize("ratios", [1, 2])
def test_a_conflict_names_only_what_clashes(enlarged, ratios):
    rows = dict(A_ub=[[1, 0, 1], [-1, -1, 0], [0, 0, 1]], b_ub=[1, -3, 5], ub=[9, 1, 9])
    problem = Problem(np.eye(3)[:ratios], 0, np.eye(3)[:ratios], 1, **rows)
    result = solve(enlarged(problem))
    assert result.status == Status.INFEASIBLE
    assert result.conflict == solve(problem).conflict


@pytest.mark.parametrize("ratios", [1, 2])
def test_whole_numbers_agree_with_enumeration(enlarged, ratios):
    rng = np.random.default_rng(1)
    num, den = rng.integers(1, 20, (2, ratios, 6))
    rows = rng.integers(1, 9, (2, 6))
    problem = Problem(num, 0, den, 30, A_ub=rows, b_ub=11.5, ub=1, integrality=1, sense="max")
    points = np.array([*itertools.product([0, 1], repeat=6)])
    best = problem.objective(points[(points @ rows.T <= 11.5).all(1)]).max()
    result = solve(enlarged(problem))
    assert result.verified and result.value == pytest.approx(best) and result.bound >= best
    assert ("HiGHS" in result.message) == (ratios == 1)


def test_a_region_without_a_whole_point_is_blamed_on_the_whole_numbers(enlarged):
    problem = Problem([[1, 0]], 0, [[0, 1]], 1, A_ub=[[3, 3], [-3, -3]], b_ub=[5, -4], ub=5, integrality=1)
    result = solve(enlarged(problem))
    assert result.status == Status.INFEASIBLE and "whole" in result.message


def test_float32_data_that_only_rounding_makes_empty_is_solved(enlarged):
    shares = np.float32([0.1, 0.2, 0.7, 1])
    problem = enlarged(Problem([[1, 2, 3]], 0, [[1, 1, 1]], 1, A_eq=np.vstack([np.eye(3), np.ones(3)]), b_eq=shares))
    result = solve(replace(problem, b_eq=shares))
    assert result.status == Status.OPTIMAL and not result.verified and result.value == pytest.approx(1.3)


def test_too_many_forms_are_refused_at_once_with_the_limit(enlarged):
    result = solve(enlarged(Problem(np.eye(70), 0, np.eye(70), 1, ub=1)))
    assert result.status == Status.INVALID_DATA and "64" in result.message
