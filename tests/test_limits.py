"""Tiny denominators, and optima that are only limits. The problems share one shape."""

import math
from dataclasses import replace

import numpy as np
import pytest

from experiments.campaign.disguises import padded
from jaxslr import Problem, Status, solve

pytestmark = pytest.mark.soundness

SHAPE = dict(ratios=3, inequalities=4, equalities=1, variables=8)


def blends(rng, patch, guard):
    """The mean quality of three blends plus their cost, guarded against 0/0 in one of three ways."""
    den = ((rng.random((3, 8)) < 0.35) | np.eye(3, 8, dtype=bool)) * rng.uniform(0.5, 2, (3, 8))
    rows = dict(A_ub=-np.r_[np.ones((1, 8)), den], b_ub=np.r_[-1, np.full(3, -guard if patch == "row" else math.inf)])
    guards = dict(den0=guard * (patch == "den0"), lb=guard * (patch == "lb"), ub=1)
    return padded(
        Problem(den * rng.uniform(-1, 1, (3, 8)), 0, den, c=rng.uniform(-0.1, 0.3, 8), **rows, **guards), **SHAPE
    )


def sampled_least(rng, problem):
    """The best of a random search that visits every scale of every variable."""
    best, least = np.ones(8), math.inf
    for _ in range(40):
        fresh = 10 ** np.where(
            rng.random((200, 8)) < 0.5, rng.uniform(-1, 0.3, (200, 8)), rng.uniform(-16, 0, (200, 8))
        )
        x = np.clip(np.where(rng.random((200, 8)) < 0.25, fresh, best), problem.lb, 1)
        values = np.where((x @ problem.A_ub.T <= problem.b_ub).all(1), problem.objective(x), math.inf)
        if values.min() < least:
            best, least = x[values.argmin()], values.min()
    return least


@pytest.mark.parametrize(
    ("patch", "guard"), [("den0", 1e-6), ("den0", 1e-9), ("den0", 1e-12), ("lb", 1e-9), ("row", 1e-9)]
)
def test_guarded_denominators_close_and_no_sample_beats_the_bound(patch, guard):
    rng = np.random.default_rng(0)
    problems = [blends(rng, patch, guard) for _ in range(30)]
    results = solve(problems, node_limit=20_000)
    assert sum(result.status == Status.OPTIMAL for result in results) >= 28
    for problem, result in zip(problems, results):
        assert result.bound <= sampled_least(rng, problem) + 1e-9


@pytest.mark.parametrize(
    ("problem", "status", "limit"),
    [
        (Problem([[0]], 1, [[1]], 0, c0=2), Status.UNBOUNDED, 2),
        (Problem([[3, 1]], 0, [[1, 1]], 1, sense="max"), Status.UNBOUNDED, 3),
        (Problem([[1, 0]], 0, [[1, 1]], 0, c=1), Status.ZERO_DENOMINATOR, 0),
        # x / x, and 0 / x, in a variable that is best left at zero.
        (
            Problem(np.diag([2, 5]), 0, np.eye(2), [1, 0], A_eq=[[1, 1]], b_eq=3, sense="max"),
            Status.ZERO_DENOMINATOR,
            6.5,
        ),
        (Problem(np.zeros((2, 2)), [8, 0], np.eye(2), 0, A_ub=[[1, 1]], b_ub=4), Status.ZERO_DENOMINATOR, 2),
    ],
)
@pytest.mark.usefixtures("either_engine")
def test_a_finite_limit_comes_with_a_point(problem, status, limit):
    problem = padded(problem, **SHAPE)
    result = solve(problem)
    assert result.status == status and result.gap <= 1e-6 and result.value == pytest.approx(limit, abs=1e-6)
    assert problem.objective(result.x) == pytest.approx(result.value) and (result.x >= 0).all()
    assert (problem.A_ub @ result.x <= problem.b_ub + 1e-9).all() and np.allclose(problem.A_eq @ result.x, problem.b_eq)


def test_many_ratios_on_a_cone_are_solved_on_its_slice():
    inputs, outputs = np.random.default_rng(0).uniform(1, 10, (2, 3, 2))
    num, den = np.c_[0 * inputs, outputs], np.c_[inputs, 0 * outputs]
    cone = padded(Problem(num, 0, den, 0, A_ub=num - den, b_ub=0, sense="max"), **SHAPE)
    sliced = solve(replace(cone, A_eq=[[1, 1] + [0] * 6], b_eq=1))
    assert (result := solve(cone)).verified and result.value == pytest.approx(sliced.value, abs=1e-6)


def test_shares_of_a_total_printed_to_twelve_digits_need_no_branching():
    size = np.random.default_rng(0).uniform(0.1, 3, 8)
    den = np.vectorize(lambda a: float(f"{a:.12g}"))(size * [[1], [1 / 3], [1 / 7]])
    num = size * np.eye(3)[np.arange(8) % 3].T * [[1], [1 / 3], [1 / 7]]
    result = solve(padded(Problem(num, 0, den, 0, lb=1, ub=9), **SHAPE))
    assert result.verified and result.nodes == 1 and result.value == pytest.approx(1)
