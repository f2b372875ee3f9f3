"""The rational simplex, from right and wrong bases, against HiGHS on small integer data."""

import math

import numpy as np
import pytest
from flint import fmpq
from scipy.optimize import linprog

from jaxslr.exact import simplex
from jaxslr.exact.simplex import Polyhedron, feasible_point


def rationals(values):
    return [fmpq(int(value)) if np.isfinite(value) else None for value in values]


def degenerate_polyhedron(rng):
    """Ties, repeated rows, zero rows, equalities, and free and fixed variables. About half are empty."""
    m, n = rng.integers(0, 8), rng.integers(1, 6)
    A = rng.integers(-2, 3, (m, n))[rng.integers(0, max(m, 1), m)]
    lower = rng.choice([-np.inf, -1, 0], n + m)
    upper = np.maximum(lower, rng.choice([-1, 0, 2, np.inf], n + m))
    lower[n:], upper[n:] = np.array([lower[n:], upper[n:]]) + rng.integers(-1, 2, m)
    return A, lower, upper


def is_empty(A, lower, upper):
    m, n = A.shape
    answer = linprog(np.zeros(n + m), A_eq=np.c_[A, -np.eye(m)], b_eq=np.zeros(m), bounds=np.c_[lower, upper])
    assert answer.status in (0, 2)
    return answer.status == 2


@pytest.mark.parametrize("largest_pivots", [0, simplex.LARGEST_PIVOTS_PER_ROW], ids=["bland", "largest"])
def test_any_starting_basis_gives_a_feasible_point_or_proves_there_is_none(monkeypatch, largest_pivots):
    monkeypatch.setattr(simplex, "LARGEST_PIVOTS_PER_ROW", largest_pivots)
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        A, lower, upper = degenerate_polyhedron(rng)
        polyhedron = Polyhedron(A.tolist(), rationals(lower), rationals(upper))
        verdicts.append(is_empty(A, lower, upper))
        for _ in range(4):
            labels = rng.integers(0, len(lower), rng.integers(0, len(lower) + 1)).tolist()
            x = feasible_point(polyhedron, rationals(rng.integers(-9, 10, len(lower))), labels, math.inf)
            assert (x is None) == verdicts[-1]
            if x is not None:
                values = x + [sum(a * v for a, v in zip(row, x)) for row in polyhedron.A]
                assert all(lo is None or lo <= v for lo, v in zip(polyhedron.lower, values))
                assert all(hi is None or v <= hi for hi, v in zip(polyhedron.upper, values))
    assert 40 < sum(verdicts) < 160


def test_a_right_basis_gives_its_own_vertex():
    polyhedron = Polyhedron([[2, 1], [1, 3]], rationals([0, 0, -np.inf, -np.inf]), rationals([9, 9, 1, 1]))
    assert feasible_point(polyhedron, rationals([0, 0, 1, 1]), [2, 3], math.inf) == [fmpq(2, 5), fmpq(1, 5)]


def test_crossed_bounds_are_empty():
    assert feasible_point(Polyhedron([], rationals([1]), rationals([0])), rationals([0]), [0], math.inf) is None


def test_it_stops_at_the_deadline():
    with pytest.raises(TimeoutError):
        feasible_point(Polyhedron([], rationals([0]), rationals([1])), rationals([0]), [0], -math.inf)
