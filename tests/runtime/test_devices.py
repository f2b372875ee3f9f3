"""Several devices, and as much of a GPU as can be checked without one."""

import os
import re
import subprocess
import sys
from functools import partial
from importlib import import_module
from pkgutil import iter_modules

import jax
import numpy as np
import pytest

from experiments import cuda
from experiments.campaign.disguises import padded
from jaxslr import Problem, Status, relaxations, solve
from jaxslr.examples.paper import EXAMPLES
from jaxslr.runtime import engine, jax_engine, on_jax

SEVERAL_DEVICES = """
import jax, numpy as np, jaxslr
from jaxslr.runtime import jax_engine, on_numpy
on_numpy.STEPS = -1
totals = np.linspace(2, 9, 2000)
problem = jaxslr.Problem(np.eye(2), 0, np.eye(2), [1, 4], A_ub=[[1, 1]], b_ub=totals[:, None], sense="max")
result = jaxslr.solve(problem)
busy = {device for signature, device in jax_engine._programs if signature.task.function.__name__ == "descended"}
assert busy == set(jax.devices()) and len(busy) == 2, busy
np.testing.assert_allclose(result.value, 2 - 9 / (totals + 5), rtol=1e-12)
"""


def test_each_of_several_devices_works():
    subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


@pytest.fixture(scope="module")
def gpu_results():
    """A GPU's kernel and vectorised chunks, sized for a small memory, on the CPU. It reaches every relaxation."""
    limit = Problem([[1, 0], [0, 1], [1, 0]], [3, 0, 4], [[1, 0], [0, 0], [1, 1]], 1)
    problems = [padded(problem, 4, 3, 0, 3) for problem in (*EXAMPLES, limit)]
    pull = np.array([[1, 3], [1, 0], [0, 1]])
    one_site = Problem(pull, 0, pull, 1, A_ub=[[1, 1]], b_ub=[1], ub=1, integrality=1, sense="max")
    worst = [Problem([[0], [1]], [4, 0], [[1], [0]], [0, 1], c=c, lb=1, ub=5, reduce="max") for c in (0, 2)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(on_jax, "for_device", lambda device, size: engine.for_accelerator(2**23, size))
        solved = partial(solve, devices=jax.devices())
        others = [solved(problems[2], method=method) for method in ("outcome", "paper")]
        return [*solved(problems), *others, solved(one_site), *solved(worst)]


@pytest.mark.slow
def test_a_gpus_configuration_solves_known_cases(gpu_results):
    third = 3.000891265597148
    expected = [3.575, 31 / 7, third, 2, third, third, 1.25, 2, 32**0.5]
    np.testing.assert_allclose([result.value for result in gpu_results], expected)
    assert gpu_results[3].status == Status.UNBOUNDED


@pytest.mark.slow
def test_a_gpus_kernel_takes_a_region_without_rows():
    box = Problem([[1, 2], [3, 1], [1, 5]], [3, 1, 2], [[2, 1], [1, 2], [4, 1]], 1, ub=5)
    result = solve(box, method="variable", kernel="ipm")
    assert result.status == Status.OPTIMAL and result.value == pytest.approx(solve(box).value)


@pytest.mark.slow
def test_every_program_lowers_for_cuda_with_nothing_from_the_host(gpu_results):
    signatures = {signature.task: signature for signature, _ in jax_engine._programs if signature.layout.vectorised}
    functions = {part for task in signatures for part in (task.function, *task.settings) if callable(part)}
    modules = {function.__module__.rpartition(".")[2] for function in functions}
    assert modules >= {"fractional", "polish", "outcome", "variable", "paper", "singular", "logit"}
    assert modules >= {"level_descent", "level", "bands"}
    for signature in signatures.values():
        with jax_engine.precise():
            program = jax_engine.traced(signature)
            text = jax.export.export(jax.jit(program.function), platforms=["cuda"])(*program.arguments()).mlir_module()
        assert "stablehlo.while" in text and not re.search("stablehlo.custom_call|xla_cpu", text)


@pytest.mark.slow
def test_make_cuda_reaches_every_relaxation():
    modules = [import_module(f"{relaxations.__name__}.{each.name}") for each in iter_modules(relaxations.__path__)]
    tasks = [signature.task for signature in cuda.programs().values()]
    reached = {part for task in tasks for part in task.settings}
    with_plans = [module for module in modules if hasattr(module, "Plan") and hasattr(module, "bound")]
    assert {module.bound for module in with_plans} <= reached
