"""Which calls run on NumPy, and that it gives the answers of the compiled kernels."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from experiments.families import Family, signed
from jaxslr import Model, Problem, Status, solve
from jaxslr.runtime import on_jax, on_numpy

FAMILY = Family(signed, ratios=3, rows=3, variables=3, batch=6000)

WITHOUT_JAX = """
import sys, jaxslr
model = jaxslr.Model(
    maximize="x / (x + 1) + y / (y + 4)",
    subject_to=["x + y <= 4", "x / (x + y) <= 0.9"],
    variables=dict(x=[0, 9], y=[0, 9]),
)
problem = model.problem()
result = jaxslr.solve(problem)
assert result.verified and abs(problem.objective(result.x) - 1) < 1e-12 and "jax" not in sys.modules

import jax
assert len(jax.tree.leaves(problem)) == 13
"""


def test_a_small_problem_needs_no_jax_and_is_a_pytree_once_jax_is_there():
    subprocess.run([sys.executable, "-c", WITHOUT_JAX], check=True)


@pytest.mark.parametrize("method", ["outcome", "variable", "paper"])
def test_numpy_agrees_with_the_compiled_kernels(method, monkeypatch):
    monkeypatch.setattr(on_numpy, "STEPS", np.inf)
    problem = FAMILY.problem(3 if method == "paper" else 20)
    quick, compiled = (solve(problem, method=method, atol=1e-4, devices=devices) for devices in (None, jax.devices()))
    assert quick.verified.all() and (quick.bound <= compiled.value).all() and (compiled.bound <= quick.value).all()
    np.testing.assert_allclose(quick.value, compiled.value, atol=1e-4)


@pytest.fixture
def compiles(monkeypatch):
    """A function that solves, and says whether that was with compiled kernels."""
    calls, run = [], on_jax.run
    monkeypatch.setattr(on_jax, "run", lambda *arguments: calls.append(1) or run(*arguments))

    def solved(problem, **options):
        calls.clear()
        assert np.all(solve(problem, **options).status == Status.OPTIMAL)
        return bool(calls)

    return solved


def test_a_loop_is_compiled(compiles):
    assert [compiles(FAMILY.problem(1, seed=seed)) for seed in range(4)] == [False, False, True, True]


def test_so_is_a_second_call_with_the_same_rows_unless_its_time_is_short(compiles):
    problem = FAMILY.problem(1)
    assert [compiles(problem), compiles(problem)] == [False, True]
    on_numpy._calls.clear()
    assert [compiles(problem, time_limit=5) for _ in range(3)] == [False, False, True]


def test_a_short_sweep_of_a_small_problem_is_not(compiles):
    assert not compiles(FAMILY.problem(200))


def test_a_large_batch_is_compiled_and_then_so_is_its_shape(compiles):
    assert compiles(FAMILY.problem()) and compiles(FAMILY.problem(1))


def test_work_that_outgrows_numpy_starts_again_compiled(compiles, monkeypatch):
    monkeypatch.setattr(on_numpy, "STEPS", 20)
    monkeypatch.setattr(on_numpy, "_expected_steps", lambda batch: 0)
    seen, problem = [], FAMILY.problem(2)
    assert compiles(problem, progress=seen.append)
    assert [now.done for now in seen] == sorted(now.done for now in seen) and seen[-1].done == 2


def test_the_compiled_kernels_have_the_last_word_on_a_numerical_error():
    assert solve(Problem([[1]], 0, [[1]], 2, ub=1, sense="max"), atol=1e-30, rtol=0).status == Status.NUMERICAL_ERROR
    assert [*on_numpy._calls.values()] == [[None]]


def test_a_list_is_shared_between_the_two_and_keeps_its_order():
    small = Problem([[1]], 0, [[1]], 1, ub=3, sense="max")
    first, batch, last = solve([small, FAMILY.problem(), Problem([[1, 1]], 0, [[1, 1]], 1, ub=2, sense="max")])
    assert (first.value, last.value) == (0.75, 0.8) and batch.verified.all()


def test_a_models_own_checks_are_no_loop(compiles):
    shares = [f"{name} / (x + y + z) <= 0.5" for name in "xyz"]
    model = Model(
        maximize="x / (x + 1) + y / (y + 4)",
        subject_to=["x + y + z <= 4", *shares],
        variables=dict.fromkeys("xyz", (0, 9)),
    )
    assert not compiles(model.problem())
