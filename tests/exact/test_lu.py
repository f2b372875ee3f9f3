"""The sparse factors and their dense nucleus, judged by multiplying back in `fractions.Fraction` arithmetic."""

import math
import time
from fractions import Fraction

import numpy as np
import pytest

from jaxslr.exact import lu
from jaxslr.exact.simplex import Polyhedron
from jaxslr.sparse import Sparse
from tests.exact.audit import fractions


def dense(vector, size):
    entries = np.zeros(size, object)
    entries[list(vector)] = [Fraction(int(entry.numerator), int(entry.denominator)) for entry in vector.values()]
    return entries


@pytest.mark.parametrize("fill", [-1, 4, 1000], ids=["lifted", "both", "eliminated"])
@pytest.mark.parametrize("seed", range(4))
def test_solves_are_exact_from_dependent_columns_and_after_updates(monkeypatch, fill, seed):
    monkeypatch.setattr(lu, "MOST_FILL", fill)
    rng, m, n = np.random.default_rng(seed), 14, 20
    A = rng.normal(size=(m, n)) * 10.0 ** rng.integers(-9, 9, (m, n)) * (rng.random((m, n)) < 0.35)
    A[1], A[:, 1] = 2 * A[0], 0
    A[:, 2] = -A[:, 3]
    column, whole = Polyhedron(Sparse.of(A), None, None, None).column, fractions(np.c_[A, -np.eye(m)])
    factors = lu.Factors({j: column(j) for j in [*range(11 + 2 * seed), n + 5]}, m, n, math.inf)
    for entering in rng.permutation(n + m)[:10].tolist():
        basic, solved = sorted(factors.labels), factors.solve(column(entering))
        assert len(basic) == m and solved.keys() <= factors.labels
        assert (whole[:, basic] @ dense(solved, n + m)[basic] == whole[:, entering]).all()
        if solved and entering not in basic:
            leaving = min(solved)
            assert (dense(factors.inverse_row(leaving), m) @ whole[:, basic] == np.equal(basic, leaving)).all()
            factors.replace(leaving, entering, solved)
    assert factors.updates


def test_a_nucleus_too_large_for_the_time_left_is_not_begun(monkeypatch):
    monkeypatch.setattr(lu, "SECONDS_PER_CUBE", 1.0)
    column = Polyhedron(Sparse.of(np.random.default_rng(0).normal(size=(20, 20))), None, None, None).column
    with pytest.raises(TimeoutError):
        lu.Factors({j: column(j) for j in range(20)}, 20, 20, time.monotonic() + 1000)
