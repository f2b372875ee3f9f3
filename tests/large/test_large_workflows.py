"""Limits, failures, workers, derivatives and model files on regions that are too large for the dense kernels."""

import csv
import os
import pickle
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import highspy
import jax
import numpy as np
import pytest
from scipy import sparse

from experiments import regions
from jaxslr import Model, Problem, Status, optimal_point, optimal_value, optimum, solve, solver
from jaxslr.cli import main
from jaxslr.large.highs import DUAL_SIMPLEX

pytestmark = pytest.mark.usefixtures("numpy_engine")

# The plant makes all it can, which is `cap` in any two hours in a row. So the optimum is 1 + 100 / (1050 * cap).
PLANT = """
minimize = "(100 + sum(made[t] for t in hours)) / sum(made[t] for t in hours)"
subject_to = ["made[t - 1] + made[t] <= cap for t in hours if t > 0"]

[sets]
hours = 2100

[variables]
"made[hours]" = [0.1, 9]

[parameters]
cap = 2
"""


@pytest.fixture
def budgets(enlarged):
    """Maximise x / (x + 1) with x <= b, for three values of b."""
    return enlarged(Problem([[1]], 0, [[1]], 1, A_ub=[[1]], b_ub=[[1], [3], [7]], sense="max"))


@pytest.fixture
def knapsack(enlarged):
    """Whole numbers that must meet four equalities, which takes branch and bound a very long time."""
    rng = np.random.default_rng(0)
    rows = rng.integers(0, 100, (4, 40))
    misses = np.hstack([np.eye(4), -np.eye(4)])
    is_whole = np.arange(48) < 40
    region = dict(A_eq=np.hstack([rows, misses]), b_eq=rows.sum(1) // 2, ub=np.where(is_whole, 1, 5000))
    return enlarged(Problem([~is_whole], 1, [is_whole], 10, integrality=is_whole, **region))


def test_nothing_is_dense_on_the_way():
    problem, optimum = regions.planted(np.random.default_rng(0), 6000, 9000)
    tracemalloc.start()
    result = solve(pickle.loads(pickle.dumps(problem)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.verified and pickle.loads(pickle.dumps(result)).exact_value == pytest.approx(optimum)
    assert peak < 6000 * 9000  # one byte for each entry


def test_a_sparse_matrix_that_fits_the_dense_kernels_is_made_dense_as_ever():
    problem = Problem([[1, 2]], 0, [[1, 1]], 1, A_ub=sparse.eye_array(2), b_ub=1)
    assert isinstance(problem.A_ub, np.ndarray) and len(jax.tree.leaves(problem)) == 13


@pytest.mark.parametrize(
    ("limit", "status"), [({"time_limit": 1}, Status.TIME_LIMIT), ({"node_limit": 20}, Status.NODE_LIMIT)]
)
def test_a_limit_leaves_a_point_and_a_bound(knapsack, limit, status):
    result = solve(knapsack, **limit)
    assert result.status == status, result.message
    assert -np.inf < result.bound < result.value == pytest.approx(knapsack.objective(result.x))


def test_ctrl_c_ends_a_call_to_highs(knapsack, budgets):
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solve(knapsack)
    assert solve(budgets).verified.all()


def test_progress_is_told_while_highs_works(knapsack):
    def stop_once_under_way(now):
        if now.gap < np.inf and not now.done:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        solve(knapsack, progress=stop_once_under_way, time_limit=20)


def test_a_failure_of_highs_is_the_status_of_that_instance_alone(budgets, monkeypatch):
    status_of = highspy.Highs.getModelStatus

    def status(highs):
        least, greatest = sorted(np.abs(highs.getLp().row_upper_[:2]) / [3, 1.5])
        is_chosen = np.log2(greatest / least).is_integer()  # the limit is 3, in units of some power of two
        return highspy.HighsModelStatus.kSolveError if is_chosen else status_of(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", status)
    result = solve(budgets)
    assert result.status.tolist() == [Status.OPTIMAL, Status.NUMERICAL_ERROR, Status.OPTIMAL]
    assert "HiGHS" in result[1].message and "Solve error" in result[1].message


def test_a_ray_that_runs_into_a_bound_is_not_believed(enlarged, monkeypatch):
    status_of = highspy.Highs.getModelStatus
    doubted = []

    def status(highs):
        _, strategy = highs.getOptionValue("simplex_strategy")
        if strategy == DUAL_SIMPLEX:
            return status_of(highs)
        doubted.append(highs)
        return highspy.HighsModelStatus.kUnbounded

    monkeypatch.setattr(highspy.Highs, "getModelStatus", status)
    monkeypatch.setattr(highspy.Highs, "getPrimalRay", lambda highs: (0, True, np.ones(highs.getNumCol())))
    result = solve(enlarged(Problem(np.eye(2), 0, np.eye(2), 1, A_ub=[[1, 1]], b_ub=2, sense="max")))
    assert result.verified and result.value == pytest.approx(1, abs=1e-6) and len(doubted) == 1


def test_blocks_travel_to_workers(budgets):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(2) as pool:
        result = solve(budgets, executor=pool)
    assert [each.exact_value for each in result] == [0.5, 0.75, 0.875]


def test_the_value_has_its_gradient_under_jit_and_vmap(budgets):
    def value(b_ub, num):
        return optimal_value(replace(budgets, b_ub=b_ub, num=num))

    by_limit, by_num = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (0, None)))(budgets.b_ub, budgets.num)
    np.testing.assert_allclose(by_limit[:, 0], [1 / 4, 1 / 16, 1 / 64], rtol=1e-6)
    np.testing.assert_allclose(by_num[:, 0, 0], [1 / 2, 3 / 4, 7 / 8], rtol=1e-6)
    np.testing.assert_allclose(jax.jit(optimal_value)(budgets), [1 / 2, 3 / 4, 7 / 8], rtol=1e-6)


def test_one_solve_gives_the_derivative_of_the_value_and_refuses_that_of_the_point(budgets):
    def found(b_ub):
        return optimum(replace(budgets, b_ub=b_ub))

    by_limit = jax.grad(lambda b_ub: found(b_ub).value)(budgets.b_ub[0])
    np.testing.assert_allclose(by_limit[0], 1 / 4, rtol=1e-6)
    with pytest.raises(TypeError, match="large"):
        jax.grad(lambda b_ub: found(b_ub).x[0])(budgets.b_ub[0])


def test_the_point_says_why_it_has_no_derivative(budgets):
    with pytest.raises(TypeError, match="large"):
        jax.grad(lambda b_ub: optimal_point(replace(budgets, b_ub=b_ub))[0])(budgets.b_ub[0])


@pytest.fixture
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.toml").write_text(PLANT)
    return Path("plant.toml")


@pytest.mark.parametrize(
    "row",
    [
        "made[t - 1] + made[t] <= cap",
        "(made[t - 1] + made[t]) / cap <= 1",
        "(made[t] + 10) / (cap - made[t - 1] + 10) <= 1",
        "max(made[t - 1] + made[t], 0.5) <= cap",
    ],
    ids=["in a limit", "in the matrix", "in a ratio", "beside a max"],
)
def test_a_model_is_swept_wherever_its_parameter_stands(plant, row):
    plant.write_text(PLANT.replace("made[t - 1] + made[t] <= cap", row))
    caps = np.array([1.0, 2, 4])
    answer = Model.load(plant).solve({"cap": caps})
    assert answer["verified"].all(), answer["message"]
    np.testing.assert_allclose(answer["value"], 1 + 100 / (1050 * caps))


def test_a_model_has_its_gradient(plant):
    model = Model.load(plant)
    slope = jax.jit(jax.grad(lambda cap: optimal_value(model.problem(cap=cap))))(2.0)
    assert slope == pytest.approx(-100 / 1050 / 4)


def test_a_sweep_is_streamed_and_resumed(plant, monkeypatch):
    line = ["solve", "plant.toml", "--sweep", "cap=1:4:4", "--chunk-size", "2", "--out", "results.csv"]
    batches = []

    def interrupted_once(problem, **options):
        batches.append(problem.batch_shape)
        if len(batches) == 2:
            raise KeyboardInterrupt
        return solve(problem, **options)

    monkeypatch.setattr(solver, "solve", interrupted_once)
    assert main(line) == 130
    assert main([*line, "--resume"]) == 0 and batches == [(2,)] * 3
    values = [float(row["value"]) for row in csv.DictReader(Path("results.csv").read_text().splitlines())]
    np.testing.assert_allclose(values, 1 + 100 / (1050 * np.arange(1, 5)))
