"""Proofs of problems whose optimum is known, and refusals."""

import json
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array

from experiments.campaign.audit import audit
from experiments.families import FAMILIES
from jaxslr import Model, Problem, prove, solve
from jaxslr.proof.checker import check

pytestmark = pytest.mark.usefixtures("numpy_engine")

BUDGET = Problem(np.eye(3), 0, np.diag([1, 2, 1]), [1, 4, 9], A_eq=[[1, 1, 1]], b_eq=[8], sense="max")
DIAMOND = dict(A_ub=[[0.1, 0.3], [-0.1, 0.3], [0.1, -0.3], [-0.1, -0.3]], b_ub=[0.3] * 4, lb=None)
KNOWN = {
    "equality": (BUDGET, 1.25),
    "negative denominators": (replace(BUDGET, weights=-1, den=-BUDGET.den, den0=-BUDGET.den0), 1.25),
    "a batch of one, sparse": (replace(BUDGET, A_eq=csr_array(BUDGET.A_eq), b_eq=[[8]]), 1.25),
    "free variables": (Problem([[1, 0]], 0, [[0, 1]], 2, **DIAMOND), -1.5),
    "a far bound on one side": (Problem([[1, 0]], 0, [[0, 1]], 2, **DIAMOND | dict(lb=-1e12)), -1.5),
    "a linear term": (Problem([[0]], 4, [[1]], 1, c=1, c0=5, ub=9), 8),
    "whole numbers": (Problem([[0]], 10, [[1]], 0, c=1, lb=1, ub=9, integrality=1), 19 / 3),
    "separate optima": (
        Problem(np.eye(2), 0, -np.eye(2), 2, weights=[1, 1.01], A_eq=[[1, 1]], b_eq=1, sense="max"),
        1.01,
    ),
    "constant denominators": (Problem([[1, 2], [3, -9]], 0, np.zeros((2, 2)), [1, 2], ub=1), -2.5),
    "many ratios": (Problem(np.zeros((6, 1)), 1, [[1], [-1]] * 3, [2, 2, 3, 3, 4, 4], lb=-1, ub=1.5), 13 / 6),
    "a small denominator": (Problem([[0], [1]], [-1, 0], [[1], [1]], [1e-5, 1e-3], weights=[1e-5, 1], ub=1), -1),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_bound_is_within_the_tolerance_of_the_optimum(name):
    problem, optimum = KNOWN[name]
    proof = json.loads(json.dumps(prove(problem)))
    assert "no denominator is zero" in check(proof)
    assert 0 < problem._traits.sign * (optimum - float(Fraction(proof["bound"]))) <= 1e-6


@pytest.mark.parametrize(
    "region",
    [
        dict(lb=2, ub=1),
        dict(A_ub=[[0.1, -0.7], [-0.3, 0.2], [0.3, 0.9]], b_ub=-1, lb=None),
        dict(A_eq=[[2, 4]], b_eq=3, ub=9, integrality=1),
        dict(A_ub=[[3, 1], [-3, 1]], b_ub=[2, -1], integrality=1),
    ],
)
def test_an_empty_region(region):
    proof = prove(Problem([[1, 1]], 0, [[0, 0]], 1, **region))
    assert proof["point"] is proof["bound"] is None and "no point satisfies" in check(proof)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (replace(BUDGET, b_eq=[[1], [2]]), {}, "a batch of 2"),
        (replace(BUDGET, reduce="min"), {}, "not the min of some"),
        (Model(minimize="abs(x - 1)", variables={"x": [0, 2]}).problem(), {}, "such as abs(x - 1)"),
        (Problem([[1]], 0, [[1]], 1), {}, "the region is unbounded"),
        (Problem([[0]], 1, [[1]], 0, ub=1), {}, "must keep clear of zero"),
        (Problem([[0]], 1, [[1]], -0.5, ub=1), {}, "changes sign"),
        (Problem([[1, 1]], 0, [[0, 0]], 1, A_eq=[[2, -2]], b_eq=1, integrality=1), {}, "the whole variables bounds"),
        (replace(BUDGET, c0=np.nan), {}, "NaN"),
        (BUDGET, dict(time_limit=0), "time limit"),
        (FAMILIES["small"].problem(1), dict(node_limit=1), "node"),
    ],
)
def test_a_refusal_gives_its_reason(problem, options, cause):
    with pytest.raises(ValueError, match=f"no proof: .*{re.escape(cause)}"):
        prove(problem, **options)


def test_the_audit_catches_a_false_bound_and_a_false_value():
    result = solve(BUDGET)
    assert audit(BUDGET, result) == ("proven", "")
    assert audit(BUDGET, replace(result, bound=result.value - 1e-9))[0] == "contradicted"
    assert audit(BUDGET, replace(result, value=result.value + 1e-5))[0] == "contradicted"
