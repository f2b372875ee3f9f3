"""Both kernels and the runs of programs, against HiGHS and closed forms."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxslr import lp
from jaxslr.lp.extremes import Clock, Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.lp.program import Curves
from jaxslr.runtime.engine import Layout, Task
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.workers import WorkerPool

pytestmark = pytest.mark.soundness

COUNT, ROWS, COLUMNS = 200, 7, 6


def engine(count=COUNT, vectorised=False):
    return JaxEngine(
        jax.devices("cpu")[0], Layout(count, count, vectorised), WorkerPool(jax.devices("cpu"), 1), grain=1
    )


def run(task, data, *lanes, vectorised=False):
    return engine(vectorised=vectorised).bind(task, data)(np.arange(len(jax.tree.leaves(data)[0])), *lanes)


def solve_and_certify(kernel, program):
    solution = lp.KERNELS[kernel].solve(program)
    return solution._replace(start=None), lp.certify(program, solution)


def solve(kernel, region, cost, curves=None, **layout):
    endless = np.full(len(cost), np.inf)
    program = lp.Program(region, cost, curves, endless, np.zeros(len(cost)), endless, patience=endless)
    return run(Task(solve_and_certify, (kernel,)), program, **layout)


def random_lps(kind, open_edges=False):
    """Small integers give ties, dependent rows and degenerate vertices. About a third are infeasible."""
    rng = np.random.default_rng(7)

    def draw(*shape):
        return rng.integers(-2, 3, (COUNT, *shape)) * 1.0 if kind == "integer" else rng.normal(size=(COUNT, *shape))

    rows, lo = draw(ROWS, COLUMNS), draw(COLUMNS)
    hi = lo + abs(draw(COLUMNS))
    rows[::5, 1] = rows[::5, 0]
    centre = np.einsum("bmn,bn->bm", rows, (lo + hi) / 2) + draw(ROWS) * (np.arange(COUNT) % 2)[:, None]
    row_lo = np.where(rng.random(centre.shape) < 0.6, -np.inf, centre - abs(draw(ROWS)) * (np.arange(ROWS) > 1))
    row_hi = centre + abs(draw(ROWS)) * (np.arange(ROWS) > 1)
    if open_edges:
        lo, hi = np.where(rng.random(lo.shape) < 0.3, -np.inf, lo), np.where(rng.random(lo.shape) < 0.6, np.inf, hi)
    return lp.Polytope(rows, row_lo, row_hi, lo, hi), draw(COLUMNS)


def highs(region, cost):
    def one(rows, row_lo, row_hi, lo, hi, c):
        A, b = np.vstack([rows, -rows]), np.concatenate([row_hi, -row_lo])
        problem = dict(A_ub=A[b < np.inf], b_ub=b[b < np.inf], bounds=np.c_[lo, hi])
        found = linprog(c, **problem)
        return found.fun if found.status == 0 else -np.inf if linprog(0 * c, **problem).status == 0 else np.inf

    return np.array([one(*instance) for instance in zip(*region, cost)])


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("kind", ["real", "integer"])
@pytest.mark.parametrize("kernel", lp.KERNELS)
def test_kernel_agrees_with_highs(kernel, kind, vectorised):
    region, cost = random_lps(kind)
    truth = highs(region, cost)
    solution, certificate = solve(kernel, region, cost, vectorised=vectorised)
    solvable = np.isfinite(truth)
    assert 20 < solvable.sum() < COUNT - 20
    np.testing.assert_allclose(certificate.bound, truth, atol=1e-7)
    assert (certificate.bound <= truth + 1e-12).all()
    np.testing.assert_allclose((cost * solution.point).sum(1)[solvable], truth[solvable], atol=1e-7)
    activity = np.einsum("bmn,bn->bm", region.rows, solution.point)
    assert (abs(activity - activity.clip(region.row_lo, region.row_hi))[solvable] < 1e-8).all()


def test_bound_is_safe_for_any_multipliers():
    region, cost = random_lps("real")
    rng = np.random.default_rng(0)
    solution, _ = solve("simplex", region, cost)
    noise = rng.normal(size=solution.duals.shape) * 10.0 ** rng.uniform(-12, 2, (COUNT, 1))
    wrong = solution._replace(duals=solution.duals + noise, empty=rng.random(COUNT) < 0.3)
    certificate = run(
        Task(lp.certify),
        lp.Program(region, cost, None, *np.zeros((2, COUNT)), work_limit=np.zeros(COUNT), patience=None),
        wrong,
    )
    assert (certificate.bound <= highs(region, cost) + 1e-12).all()
    assert np.isfinite(certificate.bound).sum() > COUNT / 2


def test_simplex_solves_beales_cycling_example():
    rows = np.array([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]])
    # The dual of Beale's LP, on which the textbook dual simplex cycles.
    cost_of_primal = np.array([-0.75, 20, -0.5, 6])
    region = lp.Polytope(
        rows.T[None], -cost_of_primal[None], np.full((1, 4), np.inf), np.zeros((1, 3)), np.full((1, 3), 9.0)
    )
    _, certificate = solve("simplex", region, np.array([[0.0, 0, 1]]))
    assert certificate.bound[0] == pytest.approx(1.25)


@pytest.mark.parametrize("kernel", lp.KERNELS)
def test_curves_reach_their_closed_form(kernel):
    """min sum a_i^2 / z_i on the simplex is (sum a)^2."""
    a = np.random.default_rng(1).uniform(0.1, 3, (20, 4))
    ones = np.ones((20, 1))
    region = lp.Polytope(np.ones((20, 1, 4)), ones, ones, 0 * a, 0 * a + 1)
    curves = Curves(np.zeros((20, 4, 4)), 0 * a, a, np.tile(np.eye(4), (20, 1, 1)), a, 0 * a + 1e-4)
    truth = a.sum(1) ** 2
    program = lp.Program(region, 0 * a, curves, truth, np.full(20, 1e-8), work_limit=np.full(20, np.inf), patience=None)
    _, certificate = run(Task(solve_and_certify, (kernel,)), program)
    assert (certificate.bound <= truth).all()
    np.testing.assert_allclose(certificate.bound, truth, atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", ["real", "integer"])
def test_a_run_of_programs_agrees_with_highs_on_open_regions(kind):
    region, cost = random_lps(kind, open_edges=True)
    costs = np.stack([cost, -cost], axis=1)
    found, _ = Extremes(engine(), 0, 2, Clock()).solve(region, Programs(costs, 0 * costs))
    truth = np.stack([highs(region, cost), highs(region, -cost)], axis=1)
    assert (truth == -np.inf).sum() > 20
    np.testing.assert_array_equal(found.empty, truth == np.inf)
    np.testing.assert_allclose(found.value[~found.empty], truth[~found.empty], atol=1e-8)
    np.testing.assert_allclose(found.bound[~found.empty], truth[~found.empty], atol=1e-6)
    assert ((found.ray * costs).sum(2)[truth == -np.inf] < 0).all()


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_damaged_tableau_is_rebuilt_from_its_basis(vectorised):
    rng = np.random.default_rng(0)
    rows = rng.integers(-2, 3, (4, 60, 80)) * (rng.random((4, 60, 80)) < 0.08) * 1.0
    activity = np.einsum("bmn,bn->bm", rows, rng.integers(0, 2, (4, 80)))
    row_lo = np.where(np.arange(60) < 30, activity, -np.inf)
    region, costs = (
        lp.Polytope(rows, row_lo, activity, np.zeros((4, 80)), np.full((4, 80), 3.0)),
        rng.normal(size=(2, 4, 1, 80)),
    )
    extremes = Extremes(engine(4, vectorised), 0, 1, Clock())
    _, basis = extremes.solve(region, Programs(costs[0], 0 * costs[0]))
    damaged = basis._replace(matrix=basis.matrix + 1e-3 * rng.normal(size=rows.shape))
    found, _ = extremes.solve(region, Programs(costs[1], 0 * costs[1]), damaged)
    np.testing.assert_allclose([found.value[:, 0], found.bound[:, 0]], [highs(region, costs[1, :, 0])] * 2, atol=1e-9)


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_interior_point_kernel_gains_from_a_guess_and_slow_lanes_pause(vectorised):
    region, cost = random_lps("real")
    truth, (parent, _) = highs(region, cost), solve("ipm", region, cost)
    limits = np.where(truth < np.inf, truth + 0.1, 9), np.zeros(COUNT), np.full(COUNT, np.inf)
    guess, patience = np.concatenate([parent.point, parent.duals], 1), np.ones(COUNT)
    cold, warm = (lp.Program(region, cost, None, *limits, None, each, patience) for each in (np.nan * guess, guess))
    (cold, _), (warm, proof) = (run(Task(solve_and_certify, ("ipm",)), q, vectorised=vectorised) for q in (cold, warm))
    assert warm.steps.sum() < 0.7 * cold.steps.sum() and (proof.bound <= truth + 1e-12).all()
    assert cold.paused.any() == vectorised and cold.paused.mean() <= 0.25
