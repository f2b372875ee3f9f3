"""Inside other people's programs: their JAX settings, their transformations and their threads."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxslr import Problem, optimal_value, solve, solver
from jaxslr.derivatives import callback
from jaxslr.runtime import executor


def budget(total=8.0):
    """At 8 the optimum is 1.25, and its slope by the total is 1/16."""
    return Problem(np.eye(3), 0, np.diag([1, 2, 1]), [1, 4, 9], A_eq=[[1, 1, 1]], b_eq=total, sense="max")


SETTINGS = """
import jax, numpy as np, jaxslr
from tests.test_surroundings import budget
jax.config.update("jax_default_matmul_precision", "F32_F32_F32")
np.seterr(all="raise")

def check(value, truth=1.25):
    assert np.allclose(value, truth, 1e-6), value

mesh, across = jax.make_mesh((2,), ("batch",)), jax.P("batch")
with jax.transfer_guard("disallow"):
    jax.jit(lambda: check(jaxslr.solve(budget()).value)).lower()  # it compiles here
with jax.set_mesh(mesh):
    check(jaxslr.solve(budget()).value)
    check(jax.jit(jax.grad(lambda total: jaxslr.optimal_value(budget(total))))(8.0), 1 / 16)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
for layer, slope in ((jaxslr.optimal_value, 1 / 16), (jaxslr.optimal_point, 1)):
    slopes = jax.vmap(jax.grad(lambda total: layer(budget(total)).sum()))
    check(jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=across, out_specs=across))(np.full(4, 8.0)), slope)
check(jaxslr.optimal_value(budget(), devices=jax.devices()[1]))
"""


def test_the_callers_settings_and_shards():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", SETTINGS], env=env, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


def test_float64_in_a_scope_that_has_ended_when_the_gradient_is_taken():
    def value(total):
        with jax.enable_x64(True):
            return optimal_value(budget(total.astype("float64"))).astype("float32")

    assert jax.grad(jax.jit(value))(np.float32(8)) == pytest.approx(1 / 16)


def test_a_loop_of_solves_keeps_its_threads(monkeypatch):
    """Native libraries keep memory for each thread that they have seen."""
    seen, take_turn = set(), solver.take_turn
    monkeypatch.setattr(solver, "take_turn", lambda *args: seen.add(threading.current_thread()) or take_turn(*args))
    for _ in range(3 * executor.cores()):
        solve(budget(np.full((100, 1), 8.0)))
    assert len(seen) <= executor.cores()


def test_a_callback_solves_on_the_cpu_unless_told_otherwise(monkeypatch):
    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(callback, "callers_devices", lambda arrays: (gpu,))
    assert {device.platform for device in callback.callback_devices(None)} == {"cpu"}
    assert callback.callback_devices([gpu]) == (gpu,)
