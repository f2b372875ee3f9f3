"""Sparse, degenerate, badly scaled regions with many equalities, against HiGHS. They share two shapes."""

import math
from dataclasses import replace

import numpy as np
import pytest

from experiments import highs, regions
from experiments.campaign.disguises import mirrored, padded, plain, units, vast_bounds
from experiments.campaign.oracle import fault, highs_truth
from jaxslr import Problem, Status, solve
from jaxslr.lp import extremes, fractional

ROWS = dict(inequalities=12, equalities=70, variables=252)


def drawn(region, ratios, seed):
    return padded(region(np.random.default_rng(seed), ratios), ratios, **ROWS)


@pytest.mark.parametrize("ratios", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("region", regions.REGIONS)
def test_regions_close_and_are_verified_in_any_disguise(region, ratios):
    rng = np.random.default_rng(0)
    for seed in range(2):
        problem = drawn(region, ratios, seed)
        truth = highs_truth(region(np.random.default_rng(seed), ratios))
        for disguise in (plain, units, mirrored, vast_bounds):
            disguised, scale, shift = disguise(rng, problem)
            result = solve(disguised)
            assert result.status == Status.OPTIMAL, (seed, disguise.__name__, result.message)
            assert fault(disguised, result, truth, scale, shift) is None
            assert result.verified or disguise is units  # which rounds a redundant row's coefficients


def test_a_shuffled_sweep_agrees_with_highs_and_bad_instances_harm_no_other():
    cell, rng = drawn(regions.metabolism, 1, 0), np.random.default_rng(0)
    ub = np.tile(cell.ub, (300, 1))
    ub[:, regions.OXYGEN] = rng.permutation(np.linspace(0, 30, 300))
    truth = np.array([*highs.dinkelbach_loop(replace(cell, ub=ub))])
    ub[5, regions.SUGAR], ub[6, regions.SUGAR], ub[7, regions.OXYGEN] = 0.01, math.nan, 1e90
    result, good = solve(replace(cell, ub=ub)), np.r_[:5, 8:300]
    assert result.status[5:8].tolist() == [Status.INFEASIBLE, Status.INVALID_DATA, Status.OPTIMAL]
    assert np.isnan(result.x[5:7]).all() and np.isnan(result.value[5:7]).all()
    assert result.verified[good].all() and np.ptp(truth) > 0.01 and (result.bound[good] <= truth[good] + 1e-9).all()
    np.testing.assert_allclose(result.value[good], truth[good], atol=1e-7)


def test_duals_of_a_single_ratio_are_slopes():
    problem = drawn(regions.planning, 1, 3)
    result, step = solve(problem), 1e-6 * np.eye(12)
    slopes = (solve(replace(problem, b_ub=problem.b_ub + step)).value - result.value) / 1e-6
    assert np.abs(slopes).max() > 1e-4
    np.testing.assert_allclose(result.dual_ub, slopes, atol=1e-6)


def test_a_sweep_of_weights_gets_the_answers_of_its_instances_alone():
    share = np.linspace(0.1, 0.9, 9)
    problem = replace(drawn(regions.transport, 2, 0), weights=np.c_[share, 1 - share])
    together = solve(problem)
    alone = [solve(replace(problem, weights=weights)).value for weights in problem.weights]
    assert together.verified.all()
    np.testing.assert_allclose(together.value, alone, atol=1e-6)


def test_a_yield_without_upkeep_is_not_mistaken_for_a_pole():
    cell = regions.metabolism(np.random.default_rng(0))
    cell = replace(cell, num=-np.eye(len(cell.c))[6:7], lb=np.minimum(cell.lb, 0))
    result = solve(padded(cell, 1, **ROWS))
    assert result.status == Status.OPTIMAL and result.value == pytest.approx(-2)


@pytest.mark.parametrize("ratios", [1, 2])
@pytest.mark.parametrize("cost", [1e9, 1e30])
@pytest.mark.usefixtures("either_engine")
def test_routes_shut_by_a_cost_are_as_if_closed(cost, ratios):
    problem, rng = drawn(regions.transport, ratios, 1), np.random.default_rng(0)
    shut = (rng.random(len(problem.c)) < 0.3) | (solve(problem).x >= 3)
    priced, closed = (
        solve(replace(problem, num=np.where(shut, cost, problem.num))),
        solve(replace(problem, ub=np.where(shut, 0, math.inf))),
    )
    assert priced.verified and closed.verified and priced.value == pytest.approx(closed.value, abs=1e-6)


@pytest.mark.parametrize("ratios", [1, 2])
@pytest.mark.usefixtures("either_engine")
def test_an_empty_region_is_proven_empty(ratios):
    problem = drawn(regions.transport, ratios, 0)
    assert solve(replace(problem, b_eq=problem.b_eq + np.eye(70)[0] * 1e-3)).status == Status.INFEASIBLE


@pytest.mark.parametrize("ratios", [1, 2])
@pytest.mark.usefixtures("either_engine")
def test_a_deadline_ends_the_lps_of_the_preparation(monkeypatch, ratios):
    monkeypatch.setattr(extremes, "OVERTIME_WORK", -1)
    result = solve(drawn(regions.planning, ratios, 0), time_limit=0)
    assert result.status == Status.TIME_LIMIT and result.bound == -math.inf


@pytest.mark.usefixtures("either_engine")
def test_an_lp_that_is_paused_again_and_again_ends_where_it_would_have(monkeypatch):
    problem = regions.planning(np.random.default_rng(0))  # a shape of its own, since the slice is compiled in
    monkeypatch.setattr(fractional, "SLICE_WORK", 2e5)
    result = solve(problem)
    assert result.verified and result.value == pytest.approx(highs.least_by_scan(problem), abs=1e-7)


def test_printed_convex_ratios_close_without_branching():
    rng = np.random.default_rng(0)
    links, x = (rng.random((40, 12)) < 0.3) * rng.uniform(0.1, 1.3, 12), rng.uniform(0.5, 1, 12)
    capacity = links @ x + rng.uniform(0.2, 1, 40)
    # Delays load / (capacity - load) / 3, and a linear term that makes x stationary.
    rest = dict(c=-(capacity / (capacity - links @ x) ** 2) @ links / 3, A_ub=links, b_ub=0.999 * capacity)
    problem = Problem(np.vectorize(lambda a: float(f"{a:.6g}"))(links / 3), 0, -links, capacity, **rest)
    result = solve(problem)
    assert result.verified and result.nodes == 1
    np.testing.assert_allclose(result.x, x, rtol=1e-3)
