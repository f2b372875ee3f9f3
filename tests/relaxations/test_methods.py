"""The methods against each other, and what each one takes or refuses. `test_bounds` checks their claims about boxes."""

import numpy as np
import pytest

from experiments import peers
from experiments.campaign import kinds
from experiments.campaign.oracle import fault
from experiments.families import Family, signed
from jaxslr import Problem, Status, solve
from jaxslr.examples.paper import EXAMPLES
from jaxslr.relaxations import corners, low_rank

PROBLEM = Family(signed, ratios=3, rows=3, variables=3, batch=60).problem(seed=5)
METHODS = ["outcome", "variable", "paper"]


@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
@pytest.mark.parametrize("method", METHODS)
def test_methods_and_kernels_agree(method, kernel):
    result, reference = solve(PROBLEM, method=method, kernel=kernel), solve(PROBLEM)
    assert result.verified.all() and (result.bound <= reference.value).all() and (reference.bound <= result.value).all()


def test_the_papers_third_example():
    result = solve(EXAMPLES[2], method="paper")
    assert result.value == pytest.approx(3.000891265597148, abs=1e-12)
    np.testing.assert_allclose(result.x, [0, 5 / 3, 0], atol=1e-12)


def test_the_paper_refuses_an_unbounded_region():
    result = solve(type(PROBLEM)(PROBLEM.num[0], 9, np.eye(3), 1, A_ub=np.zeros((3, 3)), b_ub=1), method="paper")
    assert result.status == Status.INVALID_DATA and "bounded region" in result.message


@pytest.mark.parametrize("kind", kinds.LOW_RANK)
def test_numerators_of_low_rank_get_boxes_of_that_rank(kind, monkeypatch):
    ranks, span = [], low_rank.span
    monkeypatch.setattr(low_rank, "span", lambda num, region, rank: ranks.append(rank) or span(num, region, rank))
    problems, truths = zip(*(kind(np.random.default_rng(seed), 6, 2, 8) for seed in range(6)))
    for problem, result, truth in zip(problems, solve(problems), truths):
        assert result.verified and fault(problem, result, truth) is None
    assert ranks and set(ranks) == {2}


def test_the_size_limit_follows_the_method():
    many = Family(signed, ratios=1000, rows=2, variables=2, batch=1).problem()
    result, grid = solve(many)[0], np.mgrid[0:1:41j, 0:1:41j].reshape(2, -1).T
    feasible = (grid @ many.A_ub[0].T <= many.b_ub).all(1)
    assert result.verified and result.value <= many.objective(grid[feasible]).min() + 1e-6
    refused = solve(many, method="paper")[0]
    assert refused.status == Status.INVALID_DATA and "too large" in refused.message


@pytest.mark.usefixtures("numpy_engine")
def test_corners_close_many_ratios_in_few_nodes_and_hand_over_to_chords_if_not(monkeypatch):
    problem = Problem(**signed(np.random.default_rng(3), 8, 4, 16))
    result = solve(problem)
    assert result.verified and result.nodes < 200
    assert result.value <= peers.slsqp(problem, starts=20, time_limit=np.inf).value + 1e-7

    real = corners.plan
    monkeypatch.setattr(corners, "plan", lambda *given, **named: real(*given, **named)._replace(patience=0))
    by_chords = solve(problem, node_limit=200)
    assert by_chords.status == Status.NODE_LIMIT and by_chords.bound <= result.value


@pytest.mark.usefixtures("numpy_engine")
def test_common_weights_close_and_their_first_bound_is_no_more_than_one():
    rng = np.random.default_rng(0)
    used, made = rng.uniform(1, 10, (30, 1)) * rng.uniform(1, 2, (2, 30, 3))
    num, den = np.c_[0 * used, made], np.c_[used, 0 * made]
    rows = dict(A_ub=num - den, b_ub=0, A_eq=den.mean(0)[None], b_eq=1)
    problem = Problem(num, 0, den, 0, weights=1 / 30, sense="max", **rows)
    assert solve(problem, node_limit=1).bound <= 1 + 1e-9
    result = solve(problem, node_limit=1000)
    weights = rng.random((20_000, 6)) ** 3
    scores = problem.ratios(weights)
    assert result.status == Status.OPTIMAL and (scores.mean(1) / scores.max(1)).max() <= result.value


@pytest.mark.usefixtures("numpy_engine")
@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
def test_secants_share_out_whole_processors_as_the_greedy_rule_does(kernel):
    work = np.random.default_rng(0).uniform(0.1, 5, 12)
    shares = np.ones(12)
    while shares.sum() < 200:
        shares[np.argmax(work / (shares * (shares + 1)))] += 1
    problem = Problem(np.zeros((12, 12)), work, np.eye(12), 0, A_ub=[[1] * 12], b_ub=200, lb=1, ub=200, integrality=1)
    result = solve(problem, node_limit=100, kernel=kernel)
    assert result.status == Status.OPTIMAL and result.value == pytest.approx((work / shares).sum(), abs=1e-6)
