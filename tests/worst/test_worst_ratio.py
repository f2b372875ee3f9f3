"""The largest and the least ratio, against SCIP, enumeration, eigenvalues and closed forms."""

import math
import pickle
from dataclasses import replace
from fractions import Fraction

import jax
import numpy as np
import pytest

from experiments.campaign.disguises import mirrored, padded, plain, repeated, units
from experiments.campaign.oracle import fault
from experiments.campaign.worst_kinds import WORST_KINDS, largest_whole, slowest_queue
from jaxslr import Problem, Status, solve

inf = math.inf


def exact_objective(q, x):
    def at(slopes, constant):
        return sum(Fraction(a) * v for a, v in zip(slopes, x)) + Fraction(float(constant))

    ratios = [
        Fraction(w) * at(*top) / at(*bottom)
        for w, top, bottom in zip(q.weights, zip(q.num, q.num0), zip(q.den, q.den0))
    ]
    return {"max": max, "min": min}[q.reduce](ratios) + at(q.c, q.c0)


@pytest.mark.parametrize("kind", WORST_KINDS)
def test_each_kind_agrees_with_its_truth_in_disguise(kind, numpy_engine):
    for k in range(3):
        problem, truth = kind(rng := np.random.default_rng([1, k]), 3, 2, 3)
        for q, scale, shift in (disguise(rng, problem) for disguise in (plain, mirrored, (units, repeated)[k % 2])):
            result = solve(q)
            assert result.status in truth.statuses and fault(q, result, truth, scale, shift) is None
            assert result.verified or result.status != Status.OPTIMAL or len(q.b_eq)
            assert not result.verified or result.exact_value == exact_objective(q, result.exact_x)


@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
def test_both_kernels_close_a_compiled_batch(kernel):
    rng = np.random.default_rng(2)
    known = [kind(rng, 3, 2, 3) for kind in WORST_KINDS[:4] for _ in range(8)]
    known = [(padded(q, 3, 2, 0, 3), truth) for q, truth in known if q.reduce == "max"]
    results = solve([q for q, _ in known], kernel=kernel, devices=jax.devices())
    for (q, truth), result in zip(known, results):
        assert result.status in truth.statuses and fault(q, result, truth) is None


def test_a_rational_fit_equioscillates(numpy_engine):
    """By Chebyshev's theorem, the best fit of degrees 2 and 2 has its largest error 6 times, with alternating signs."""
    t = np.cos(np.linspace(0, np.pi, 41))
    f, powers = np.exp(t), np.vander(t, 3, increasing=True)
    error, Q = np.c_[powers, -f[:, None] * powers[:, 1:]], np.c_[0 * powers, powers[:, 1:]]
    fit = Problem(np.r_[error, -error], np.r_[-f, f], np.r_[Q, Q], 1, A_ub=-Q, b_ub=0.99, lb=-inf, reduce="max")
    result = solve(fit, atol=1e-9)
    errors = (error @ result.x - f) / (Q @ result.x + 1)
    peaks = errors[np.abs(errors) > result.value * (1 - 1e-8)]
    assert result.verified and len(peaks) == 6 and (peaks[1:] * peaks[:-1] < 0).all()


def two(first, second, **rest):
    """Ratios of x and y, each as ([x, y, 1] above, [x, y, 1] below)."""
    num, den = np.array([first, second], float).swapaxes(0, 1)
    return Problem(num[:, :2], num[:, 2], den[:, :2], den[:, 2], **{"reduce": "max"} | rest)


ONE, X, Y = [0, 0, 1], [1, 0, 0], [0, 1, 0]
MINUS_ONE, MINUS_X, MINUS_Y = -np.array([ONE, X, Y])


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (two((ONE, X), ([0, 0, 4], Y), c=1), 2 * 5**0.5),  # poles at one end, and no bound at the other
        (two((ONE, X), ([0, 0, 2], ONE)), 2),  # x could go to infinity, but need not
        (two((MINUS_ONE, X), ([0, 1, 1], ONE), ub=1), 1),  # or to a pole
        (two((X, Y), (Y, X)), 1),  # a cone
        (two((X, ONE), ([2, 0, -1], ONE), c=[-0.5, 0]), 0),  # the linear term alone has no least value
        (two((MINUS_X, ONE), ([-2, 0, 1], ONE), c=[3, 0]), 1),  # nor has the largest ratio
        (two((X, X), (Y, ONE), ub=5), 1),
        (two((ONE, [2, 0, -3]), (MINUS_X, ONE), ub=4, integrality=1), -1),  # the pole is between whole points
        (two((ONE, X), ([0, 0, 4], Y), c=1, integrality=1), 5),
        (two((X, ONE), (ONE, Y), ub=1, reduce="min"), 0),  # y = 0 would be a pole of the ratio that does not count
        (two((ONE, X), (Y, ONE), reduce="min"), 0),  # a limit ties with a point
    ],
)
def test_open_regions_and_harmless_poles(problem, value, numpy_engine):
    result = solve(problem)
    assert result.status == Status.OPTIMAL and result.verified and result.value == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "status", "words", "limit"),
    [
        (two((MINUS_X, ONE), (MINUS_Y, ONE)), Status.UNBOUNDED, "runs away without limit along x[0], x[1]", None),
        (two((X, [1, 0, 1]), (Y, ONE), c=[-1, 0]), Status.UNBOUNDED, "runs away without limit along x[0]", None),
        (two((X, ONE), (MINUS_Y, ONE), reduce="min"), Status.UNBOUNDED, "runs away without limit along x[1]", None),
        (two((ONE, X), ([0, 1, 2], [0, 1, 1])), Status.UNBOUNDED, "approaches a limit, about 1", 1),
        (two((ONE, X), ([0, 0, 2], ONE), reduce="min"), Status.UNBOUNDED, "approaches a limit, about 0", 0),
        (two((MINUS_ONE, X), (MINUS_ONE, Y), ub=1), Status.ZERO_DENOMINATOR, "improves without limit", None),
        (two((X, ONE), (MINUS_ONE, Y), ub=1, reduce="min"), Status.ZERO_DENOMINATOR, "ratio 1 nears zero", None),
        (two((MINUS_ONE, X), (X, ONE), ub=1), Status.ZERO_DENOMINATOR, "denominator of ratio 0 is zero", 0),
        (two((X, ONE), (ONE, X), ub=1, reduce="min"), Status.ZERO_DENOMINATOR, "denominator of ratio 1 is zero", 0),
        (two((X, ONE), (ONE, [0, 1, -1]), ub=3), Status.ZERO_DENOMINATOR, "ratio 1 changes sign", None),
        (two((X, ONE), (ONE, [0, 1, -1]), ub=3, reduce="min"), Status.ZERO_DENOMINATOR, "ratio 1 changes sign", None),
        (two((X, ONE), ([0, math.nan, 0], ONE), reduce="min"), Status.INVALID_DATA, "num[1, 1] is NaN", None),
        (two((X, ONE), (Y, ONE), A_ub=[[1, -1], [-1, 1]], b_ub=-1), Status.INFEASIBLE, "No point", None),
        (two((X, ONE), (Y, ONE), A_eq=[[2, 2]], b_eq=1, integrality=1), Status.INFEASIBLE, "whole numbers", None),
    ],
)
def test_statuses_are_those_of_a_sum(problem, status, words, limit, numpy_engine):
    result = solve(problem)
    assert result.status == status and words in result.message and not result.verified
    assert np.isnan(result.value) if limit is None else result.bound <= limit <= result.value <= result.bound + 1e-6


@pytest.mark.parametrize("reduce", ["max", "min"])
def test_bad_instances_harm_no_other(reduce, numpy_engine):
    problem = two(([0, 0, 4], [1, 0, 1]), ([0, 0, 4], [0, 1, 1]), A_ub=[[1, 1]], b_ub=[[2], [-1], [math.nan], [6]])
    result = solve(replace(problem, reduce=reduce))
    assert result.status.tolist() == [0, Status.INFEASIBLE, Status.INVALID_DATA, 0]
    np.testing.assert_allclose(result.value[[0, 3]], {"max": [2, 1], "min": [4 / 3, 4 / 7]}[reduce])


@pytest.mark.parametrize("limit", [dict(node_limit=2), dict(time_limit=0)])
@pytest.mark.parametrize("kind", [slowest_queue, largest_whole])
def test_limits_leave_a_valid_bound(kind, limit, numpy_engine):
    known = [kind(np.random.default_rng(seed), 3, 2, 3) for seed in range(6)]
    results = [solve(problem, **limit) for problem, _ in known]
    assert all(fault(problem, result, truth) is None for (problem, truth), result in zip(known, results))
    assert any(result.status in (Status.NODE_LIMIT, Status.TIME_LIMIT) for result in results)


@pytest.mark.parametrize("word", ["mean", "MAX", None, max, ["max"]])
def test_other_words_are_refused(word):
    with pytest.raises(ValueError, match="reduce must be 'sum', 'max' or 'min'"):
        two((X, ONE), (Y, ONE), reduce=word)


def test_the_papers_method_refuses():
    with pytest.raises(ValueError, match="only a sum"):
        solve(two((X, ONE), (Y, ONE)), method="paper")


def test_reduce_is_static_and_survives_copies():
    problem = two((X, ONE), (Y, ONE))
    assert len(jax.tree.leaves(problem)) == 13 and "min of the max" in repr(problem)
    for copy in (jax.tree.map(np.array, problem), pickle.loads(pickle.dumps(problem)), replace(problem, c0=0)):
        assert copy.objective([2, 3]) == jax.jit(copy.objective)(np.array([2.0, 3])) == 3
