"""The three methods against each other, and each one's claims about a box against sampled points."""

import numpy as np
import pytest

from experiments.campaign import kinds
from experiments.campaign.oracle import fault
from experiments.families import Family, signed
from jaxslr import Status, solve
from jaxslr.examples.paper import EXAMPLES
from jaxslr.relaxations import low_rank
from jaxslr.relaxations.presolved import apply
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.trees import take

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


def points_near(z, region, rng):
    """200 points around each z, on its chart, and which of them are feasible."""
    near = z[:, None] + rng.normal(size=(len(z), 200, 4)) * 10 ** rng.uniform(-3, 0, (200, 1))
    near = np.clip(near, region.lo[:, None], region.hi[:, None])
    near /= np.where(region.row_lo[:, -1:] == 1, apply(near, region.rows[:, -1]), 1)[..., None]
    return near, take(region, (slice(None), None)).holds(near, 1e-14) & within(near, np.stack(region[3:], axis=1))


def within(points, box):
    return ((points >= box[:, :1]) & (points <= box[:, 1:])).all(2)


@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
@pytest.mark.parametrize("method", METHODS)
def test_no_better_point_is_lost_from_a_dive(method, kernel, monkeypatch):
    """Under a poor incumbent many sampled points are better. Each must respect a bound, or stay in an open box."""
    rng, checked, bind = np.random.default_rng(0), [], JaxEngine.bind

    def checking_bind(engine, task, data):
        explore = bind(engine, task, data)

        def checking(owner, node, terms):
            poor, limit = np.nan_to_num(terms.incumbent, posinf=99) + 0.02, rng.integers(1, 6, len(owner)) * 1.0
            claim = explore(owner, node, terms._replace(incumbent=poor, node_limit=limit))
            z, feasible = points_near(claim.point, take(data.region, owner), rng)
            value = take(data.objective, (owner, None)).at(z)
            place = z @ data.objective.num[owner].mT if method == "outcome" else z
            better = feasible & within(place, node.box) & (value < claim.value[:, None])
            accounted = value >= claim.pruned_bound[:, None]
            for k in range(claim.stack.bound.shape[1]):
                bound, box = claim.stack.bound[:, k, None], claim.stack.box[:, k]
                accounted |= (k < claim.size[:, None]) & within(place, box) & (value >= bound)
            assert accounted[better].all()
            checked.append(better.sum())
            return explore(owner, node, terms)

        return checking if task.function.__name__ == "dive" else explore

    monkeypatch.setattr(JaxEngine, "bind", checking_bind)
    monkeypatch.setattr("jaxslr.runtime.workers.cores", lambda: 1)
    solve(PROBLEM, method=method, kernel=kernel, exact=False)
    assert sum(checked) > 100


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
