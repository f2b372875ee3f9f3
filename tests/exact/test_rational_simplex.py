"""The rational simplex, from right and wrong bases, against HiGHS on small integer data."""

import math

import numpy as np
import pytest
from flint import fmpq
from scipy.optimize import linprog

from jaxslr.exact import lu, simplex
from jaxslr.exact.arithmetic import rational
from jaxslr.exact.simplex import Polyhedron, Ray, feasible_point
from jaxslr.sparse import Sparse


def find(A, lower, upper, start, labels, deadline=math.inf):
    """The variables of a feasible point, or None after auditing the ray."""
    lower, upper, start = (np.array(a, float) for a in (lower, upper, start))
    A = np.array(A, float).reshape(len(A), len(lower) - len(A))
    found = feasible_point(
        Polyhedron(Sparse.of(A), lower, upper, np.ones(A.shape[1])),
        start,
        np.isin(np.arange(len(start)), labels),
        deadline,
    )
    if not isinstance(found, Ray):
        return [found.basic.get(j, rational(found.held[j])) for j in range(A.shape[1])]
    if (lower <= upper).all():
        weights = np.array([found.weights.get(label, 0) for label in range(len(lower))], object)
        assert not any(weights @ np.r_[np.eye(A.shape[1]), A].astype(int).astype(object))
        assert sum(w * int(lower[j] if w > 0 else upper[j]) for j, w in found.weights.items()) > 0
    return None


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
@pytest.mark.parametrize(
    ("fill", "prime", "updates"),
    [(lu.MOST_FILL, lu.PRIME, simplex.MOST_UPDATES), (-1, lu.PRIME, 2), (-1, 3, 1)],
    ids=["sparse", "lifted", "unlucky prime"],
)
def test_any_starting_basis_gives_a_feasible_point_or_proves_there_is_none(
    monkeypatch, largest_pivots, fill, prime, updates
):
    monkeypatch.setattr(lu, "MOST_FILL", fill)
    monkeypatch.setattr(lu, "PRIME", prime)
    monkeypatch.setattr(simplex, "MOST_UPDATES", updates)
    monkeypatch.setattr(simplex, "LARGEST_PIVOTS_PER_ROW", largest_pivots)
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        A, lower, upper = degenerate_polyhedron(rng)
        verdicts.append(is_empty(A, lower, upper))
        for _ in range(4):
            labels = rng.integers(0, len(lower), rng.integers(0, len(lower) + 1)).tolist()
            x = find(A, lower, upper, rng.integers(-9, 10, len(lower)), labels)
            assert (x is None) == verdicts[-1]
            if x is not None:
                values = x + [sum(a * v for a, v in zip(row, x)) for row in A.tolist()]
                assert all(lo == -np.inf or int(lo) <= v for lo, v in zip(lower, values))
                assert all(hi == np.inf or v <= int(hi) for hi, v in zip(upper, values))
    assert 40 < sum(verdicts) < 160


def test_a_right_basis_gives_its_own_vertex():
    x = find([[2, 1], [1, 3]], [0, 0, -np.inf, -np.inf], [9, 9, 1, 1], [0, 0, 1, 1], [2, 3])
    assert x == [fmpq(2, 5), fmpq(1, 5)]


def test_crossed_bounds_are_empty():
    assert find([], [1], [0], [0], [0]) is None


def test_it_stops_at_the_deadline():
    with pytest.raises(TimeoutError):
        find([], [0], [1], [0], [0], -math.inf)
