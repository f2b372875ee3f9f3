"""The callback under stress, in fresh processes: it must not hang, and must solve on the caller's device."""

import os
import subprocess
import sys

import pytest

STRESS = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, jaxslr

def value(total):
    rows = dict(A_eq=[[1, 1, 1]], b_eq=[total], A_ub=np.zeros((2, 3)), b_ub=[0, np.inf])
    return jaxslr.optimal_value(jaxslr.Problem(np.eye(3), 0, np.diag([1, 2, 1]), [1, 4, 9], sense="max", **rows))

def check(slopes):
    np.testing.assert_allclose(slopes, 1 / 16, rtol=1e-5)

def late():  # totals that are not ready yet, so that what needs them runs on JAX's own threads
    return square(jnp.full((2048, 2048), 0.0625))

square = jax.jit(lambda a: (a @ a)[0, :8])
totals = jnp.full(8, 8.0)
slopes = jax.jit(jax.vmap(jax.grad(value)))
check([slopes(totals) for _ in range(10)])  # queued without waiting; the first compiles the solver in the callback
check(jax.jit(lambda t: jax.lax.map(slopes, jnp.tile(t, (10, 1))))(totals))
check(jax.jit(lambda t: [slopes(t + k * 1e-6) for k in range(4)])(totals))  # independent callbacks in one program
queued = late()
for _ in range(40):  # a training loop that runs ahead, by more than JAX lets be in flight
    queued = slopes(queued) * 128
check(queued / 128)
with ThreadPoolExecutor(4) as threads:
    check(list(threads.map(slopes, [totals] * 12)))

# Operands too large for JAX to copy at once. Most instances are invalid, and so cheap.
heavy = jax.jit(lambda t: slopes(jnp.full(30_000, jnp.nan).at[:8].set(t))[:8])
check(heavy(totals))
check([heavy(t) for t in [late()] * 3])

# A model has a callback of its own, here with an LP for the sign of a denominator.
model = jaxslr.Model(
    maximize="x", subject_to=["y <= 4", "x / (y - a) <= 1"], variables=dict(x=[0, 9], y=[0, 9]), parameters={"a": 0}
)
same = jax.jit(lambda a: model.problem(a=a).b_ub[:, 1])
queued = late()
for _ in range(40):
    queued = same(queued)
check(queued / 128)
"""

DEVICES = """
import jax, numpy as np, jaxslr
jax.config.update("jax_num_cpu_devices", 2)
second = jax.devices("cpu")[1]
from jaxslr import solver
seen, solve = [], solver.solve
solver.solve = lambda problem, **options: seen.append(options.get("devices")) or solve(problem, **options)

def devices_of(run):
    jax.block_until_ready(run())
    return [device.id for device in seen[-1]]

def value(c0, **options):  # invalid data, so that nothing compiles
    return jaxslr.optimal_value(jaxslr.Problem([[np.nan]], 0, [[1]], 1, c0=c0), **options)

with jax.default_device(second):
    assert devices_of(lambda: jax.jit(value)(0.0)) == [1]
assert devices_of(lambda: jax.grad(value)(jax.device_put(0.0, second))) == [1]
assert devices_of(lambda: jax.jit(lambda c0: value(c0, devices=[second]))(0.0)) == [1]
assert devices_of(lambda: jax.jit(value)(0.0)) == [0, 1]
"""


def run(script, *arguments):
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs control of the process's cores")
@pytest.mark.parametrize("cores", ["1", "2"])
@pytest.mark.slow
def test_no_hang(cores):
    run(STRESS, cores)


def test_the_solve_runs_on_the_callers_device():
    run(DEVICES)
