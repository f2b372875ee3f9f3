"""`verify`, judged by `fractions.Fraction` arithmetic on the data as given."""

import math
from fractions import Fraction
from functools import partial

import jax
import numpy as np
import pytest

from jaxslr import Problem
from jaxslr.exact import recheck, simplex, sweep
from jaxslr.exact.objective import Outcome
from jaxslr.runtime.engine import Layout
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.workers import WorkerPool
from tests.exact import audit
from tests.exact.audit import run


@pytest.fixture(autouse=True, params=["dense", "sparse", "compiled"])
def route(request, monkeypatch):
    """Every test is also run with the dense check shut, and with a compiled enclosure before it."""
    if request.param == "sparse":
        monkeypatch.setattr(recheck, "DENSE_BLOCK", -1)
    if request.param == "compiled":
        device = jax.devices("cpu")[0]
        engine = JaxEngine(device, Layout(capacity=64, lanes=64, vectorised=False), WorkerPool([device]), grain=64)
        monkeypatch.setattr(audit, "verify", partial(recheck.verify, engine=engine))
    return request.param


def planted(rng, batch=60, n=5, extra_tight=0, spread=0):
    """Points with a basis of bounds, rows, one equality and superbasics, in units of up to 10**spread."""
    m, p = 2 * n, 3
    x = rng.choice([0, 1, 0.3, 0.7], (batch, n))
    x[:, 0] = 0.5  # basic in the equality
    A, A_eq = rng.normal(size=(batch, m, n)), rng.normal(size=(batch, 1, n))
    slack, nonbasic = rng.uniform(0.1, 1, (batch, m)), []
    for k in range(batch):
        held = [j for j in range(1, n) if x[k, j] in (0, 1) or rng.random() < 0.2]
        rows = np.arange(n - 1 - len(held))
        slack[k, rows] *= rng.random(len(rows)) < 0.8
        slack[k, n : n + extra_tight] = 0
        nonbasic.append([*held, *(n + rows), n + m])
    unit, row_unit = 10.0 ** rng.integers(-spread, spread + 1, (2, batch, 1))
    problem = Problem(
        rng.normal(size=(batch, p, n)) / unit[..., None],
        rng.normal(size=(batch, p)),
        rng.uniform(-1, 1, (batch, p, n)) / unit[..., None],
        rng.choice([-7, 7], (batch, p)),
        weights=rng.normal(size=(batch, p)),
        c=rng.normal(size=(batch, n)) / unit,
        c0=rng.normal(size=batch),
        A_ub=A * (row_unit / unit)[..., None],
        b_ub=(np.einsum("bmn,bn->bm", A, x) + slack) * row_unit,
        A_eq=A_eq / unit[..., None],
        b_eq=np.einsum("bmn,bn->bm", A_eq, x),
        ub=unit,
    )
    return problem, x * unit, np.array(nonbasic)


@pytest.mark.parametrize("spread", [0, 6, 150])
def test_right_bases_are_confirmed_without_a_pivot(monkeypatch, route, spread):
    monkeypatch.delattr(*((sweep, "feasible_point") if route == "dense" else (simplex, "_pivot")))
    if route == "compiled" and not spread:
        monkeypatch.delattr(recheck, "_verified")
    monkeypatch.setattr(recheck, "SLICE_COEFFICIENTS", 3000)
    _, reasons = run(*planted(np.random.default_rng(0), spread=spread))
    assert set(reasons) == {None}


@pytest.mark.parametrize("extra_tight", [0, 1, 3])
def test_the_verdict_does_not_depend_on_the_starting_basis(extra_tight):
    rng = np.random.default_rng(1)
    problem, x, nonbasic = planted(rng, extra_tight=extra_tight)
    _, reasons = run(problem, x, nonbasic)
    assert set(reasons) <= {None, Outcome.INCONSISTENT} and reasons.count(None) > 40
    wrong = rng.permuted(np.tile(np.arange(16), (len(x), 1)), axis=1)[:, :5]
    assert run(problem, x, wrong)[1] == reasons


def test_a_vertex_is_exact():
    problem = Problem([[1, 2]], 1, [[3, 1]], 1, A_ub=[[2, 1], [1, 3]], b_ub=[1, 1])
    assert run(problem, [0.4, 0.2], [2, 3]) == ([[Fraction(2, 5), Fraction(1, 5)]], [None])


def test_a_row_violated_by_one_rounding_is_repaired():
    problem = Problem([[1, 2]], 1, [[3, 1]], 1, A_ub=[[1, 1]], b_ub=[0.3], ub=[0.1, 0.2])
    ((point,), _) = run(problem, [0.1, 0.2], [0, 1])
    assert sum(point) == Fraction(0.3)


@pytest.mark.parametrize(
    ("sides", "reason"), [([0.1, 0.2, 0.15, 0.15], Outcome.INCONSISTENT), ([0.125, 0.25, 0.1875, 0.1875], None)]
)
def test_redundant_equalities_must_agree_in_binary(sides, reason):
    A_eq = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    problem = Problem([[1, 2, 3, 4]], 1, [[4, 3, 2, 1]], 1, A_eq=A_eq, b_eq=sides)
    x = [0, sides[0], sides[2], sides[1] - sides[2]]
    assert run(problem, x, [0, 4, 5, 6])[1] == run(problem, x, [4, 5, 6, 7])[1] == [reason]


def test_a_feasible_point_far_from_x_does_not_count():
    problem = Problem([[0]], 1, [[0]], 1, A_ub=[[-1]], b_ub=[-1])
    assert run(problem, [0.999], [1])[1] == [Outcome.INCONSISTENT]


def test_no_rows_idle_rows_and_infinite_limits():
    assert run(Problem([[1, 1]], 0, [[0, 1]], 1, lb=-np.inf), [0.1, 3], [0, 1])[0] == [[Fraction(0.1), 3]]
    idle = Problem([[1, 1]], 0, [[0, 1]], 1, A_ub=[[0, 0], [1, 1]], b_ub=[0, np.inf], A_eq=[[0, 0]], b_eq=[0])
    for nonbasic in ([0, 1], [0, 3], [2, 4]):
        assert run(idle, [0, 3], nonbasic)[0] == [[0, 3]]


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_rows_whose_products_leave_float64_are_judged_exactly(size):
    problem = Problem([[0, 0]], 1, [[0, 0]], 1, A_ub=[[size, -size]], b_ub=[0], lb=[2 * size, 0], ub=[3 * size, size])
    assert run(problem, [2 * size, size], [0, 1])[1] == [Outcome.INCONSISTENT]
    problem = Problem([[size, 0]], 0, [[0, size]], 0, A_ub=[[size, -size]], b_ub=[0])
    assert run(problem, [size, size], [0, 2], bound=1.0)[0] == [[Fraction(size)] * 2]


def test_the_gap_is_judged_to_the_last_bit():
    problem = Problem([[1]], 0, [[0]], np.full((4, 1), 4.0))
    tolerance = [0.25, np.nextafter(0.25, 0)] * 2
    _, reasons = run(problem, np.ones((4, 1)), np.zeros((4, 1), int), [0, 0, 0.5, 0.5], tolerance)
    assert reasons == [None, Outcome.GAP_OPEN] * 2


@pytest.mark.parametrize("x", [1 / 3, np.nextafter(1 / 3, 1)])
def test_a_denominator_that_vanishes_at_the_exact_point_is_refused(x):
    problem = Problem([[0]], 0, [[3]], -1, A_eq=[[3]], b_eq=[1])
    assert run(problem, [x], [1], bound=0.0)[1] == [Outcome.SIGN_LOST]


def test_what_is_not_finite_spares_its_neighbours():
    problem = Problem([[1]], [[0], [0], [np.nan], [0]], [[0]], 1)
    _, reasons = run(problem, [[np.nan], [1], [1], [1]], np.zeros((4, 1), int), [1, -np.inf, 1, 1])
    assert reasons == [Outcome.NOT_FINITE] * 3 + [None]


def test_a_past_deadline_verifies_nothing():
    assert set(run(*planted(np.random.default_rng(2)), deadline=-math.inf)[1]) == {Outcome.OUT_OF_TIME}


def test_an_empty_batch():
    assert run(Problem(np.ones((0, 1, 2)), 1, [[1, 1]], 1), np.ones((0, 2)), np.ones((0, 2), int)) == ([], [])


def test_what_looks_like_dust_is_kept_if_the_value_needs_it():
    problem = Problem([[0, 0]], 1e-15, [[0, 1]], 1e-15, ub=1)
    assert run(problem, [1, 1e-15], [0, 1])[0] == [[1, Fraction(1e-15)]]
