"""Sparse, degenerate regions, alone and in sweeps that share their matrix."""

import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

from jaxslr import Problem, Result, fields
from jaxslr.exact import recheck, sweep, verify
from jaxslr.exact.objective import Outcome
from tests.exact.audit import run


@pytest.fixture
def starts(monkeypatch):
    """Shuts the dense check, and lists the simplex's runs."""
    calls, feasible_point = [], sweep.feasible_point
    monkeypatch.setattr(recheck, "DENSE_BLOCK", -1)
    monkeypatch.setattr(sweep, "feasible_point", lambda *given: calls.append(None) or feasible_point(*given))
    return calls


def degenerate(rng, m=40, n=70):
    """A badly scaled vertex with dust, at which a third of the basic variables are zero but for rounding."""
    A = rng.normal(size=(m, n)).round(2) * (rng.random((m, n)) < 2.5 / m) + 3 * np.eye(m, n)
    A = np.c_[A, -np.eye(m)]  # so that every such variable can be made feasible
    x = np.r_[rng.uniform(1, 2, m).round(1) * (rng.random(m) < 0.67), np.zeros(n)]
    unit = 10.0 ** rng.integers(-2, 3, n + m)
    A, x = A / unit * 10.0 ** rng.integers(-6, 7, (m, 1)), x * unit
    A = np.r_[A, 2 * A[:2]]  # dependent rows, which stay basic
    region = dict(A_eq=A, b_eq=np.r_[A[:m] @ x, 2 * (A[:m] @ x)[:2]])
    ratios = dict(num=rng.random((2, n + m)) / unit, num0=1, den=rng.random((2, n + m)) / unit, den0=1)
    return ratios | region, x + 1e-17 * rng.random(n + m), np.arange(m, n + 2 * m)


@pytest.mark.parametrize("seed", range(4))
def test_a_degenerate_vertex_is_repaired_unless_dependent_rows_disagree(seed):
    given, x, nonbasic = degenerate(np.random.default_rng(seed))
    assert run(Problem(**given), x, nonbasic)[1] == [None]
    given["b_eq"][-1] = np.nextafter(given["b_eq"][-1], np.inf)
    assert run(Problem(**given), x, nonbasic)[1] == [Outcome.INCONSISTENT]


def test_a_sweep_of_weights_shares_one_repaired_vertex(starts):
    rng = np.random.default_rng(0)
    given, x, nonbasic = degenerate(rng)
    points, reasons = run(Problem(**given, weights=rng.normal(size=(9, 2))), [x] * 9, [nonbasic] * 9)
    assert set(reasons) == {None} and points == points[:1] * 9 and len(starts) == 1


def chain(limit, n=30):
    """Each stage passes on 0.7 of its flow. The first is at its upper limit."""
    A_eq = 0.7 * np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    ub = np.where(np.arange(n) == 0, limit[:, None], 100)
    problem = Problem(np.ones((1, n)), 0, np.eye(1, n), 1, A_eq=A_eq, b_eq=np.zeros(n - 1), ub=ub)
    return problem, limit[:, None] * 0.7 ** np.arange(n), np.tile(np.r_[0, n : 2 * n - 1], (len(limit), 1))


def test_a_sweep_of_limits_takes_one_exact_solve_for_each_slice(starts, monkeypatch):
    limit = np.linspace(0, 30, 40)
    points, reasons = run(*chain(limit))
    assert set(reasons) == {None} and [point[0] for point in points] == limit.tolist() and len(starts) == 1
    monkeypatch.setattr(recheck, "SWEEP_LABELS", 600)
    assert run(*chain(limit))[0] == points and len(starts) == 1 + 4


def test_limits_that_cross_spare_the_rest_of_the_sweep(starts):
    _, reasons = run(*chain(np.array([-1e-20, 1, -1e-20, 2])))
    assert reasons == [Outcome.INCONSISTENT, None] * 2


def test_supply_and_demand_that_balance_only_in_decimal_are_told_apart(starts):
    rng = np.random.default_rng(0)
    flows = rng.integers(1, 30, (120, 4)) * [0, 1, 1, 1]
    A_eq = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    sides = flows @ A_eq.T / 10
    problem = Problem([[1, 2, 3, 4]], 1, [[4, 3, 2, 1]], 1, A_eq=A_eq, b_eq=sides)
    balanced = [Fraction(a) + Fraction(b) == Fraction(c) + Fraction(d) for a, b, c, d in sides]
    _, reasons = run(problem, flows / 10, [[0, 4, 5, 6]] * 120)
    assert reasons == [None if holds else Outcome.INCONSISTENT for holds in balanced]
    assert 10 < sum(balanced) < 110 and len(starts) < 10


@pytest.mark.parametrize("size", [1, 1e-300, 1e300])
@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_gives_the_verdicts_of_its_instances_alone(starts, size, seed):
    rng, batch, m, n = np.random.default_rng(seed), 40, 6, 4
    A, x = rng.integers(-3, 4, (m, n)) / 10, rng.integers(0, 4, (batch, n)) / 10 * size
    limits = dict(b_ub=np.where(rng.random((batch, m)) < 0.1, np.inf, x @ A.T), ub=np.where(x < 0.2 * size, 9e300, x))
    shared = Problem(np.ones((1, n)), size, np.eye(1, n), size, A_ub=A, **limits)
    apart = Problem(**vars(shared) | dict(A_ub=np.tile(A, (batch, 1, 1))))
    nonbasic = [[0, 4, 5, 6]] * batch
    inconsistent = [np.equal(run(problem, x, nonbasic)[1], Outcome.INCONSISTENT) for problem in (shared, apart)]
    assert (inconsistent[0] == inconsistent[1]).all() and not inconsistent[0].all()


def arguments(problem, x, nonbasic):
    instances = fields.select(vars(problem), np.arange(len(x)))
    return instances, "sum", x, problem.objective(x), np.full(len(x), 1e-6), nonbasic


def test_a_shared_matrix_is_not_copied_for_each_instance():
    given = arguments(*chain(np.linspace(1, 2, 300), n=200))
    tracemalloc.start()
    _, outcomes = verify(*given)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert set(outcomes) == {Outcome.VERIFIED} and peak < given[0].A_eq.nbytes / 4


def test_deferred_points_pickle_compactly_and_read_like_stored_integers():
    problem, x, nonbasic = chain(np.linspace(1, 2, 500))
    exact, _ = verify(*arguments(problem, x, nonbasic))
    stored = pickle.dumps(exact)
    assert b"flint" not in stored and len(stored) < x.nbytes / 2
    entry = pickle.loads(stored)[-1]
    for result in (Result(*[None] * 9, _exact=kind) for kind in (entry, entry())):
        assert result.exact_x == tuple(2 * Fraction(0.7) ** k for k in range(30))
        assert result.exact_value == sum(result.exact_x) / 3
