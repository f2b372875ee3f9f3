"""A batch that is sharded over a mesh, in a fresh process with several devices."""

import os
import subprocess
import sys

import pytest

SHARDED = """
import contextlib, math
import jax, numpy as np, jaxslr
from jax.sharding import AxisType, NamedSharding
from jaxslr import solver

sizes, solve = [], solver.solve
solver.solve = lambda problem, **options: sizes.append(math.prod(problem.batch_shape)) or solve(problem, **options)

def problem(limit):  # the optimum is limit / (limit + 1), at the limit
    return jaxslr.Problem([[1]], 0, [[1]], 1, ub=limit[..., None], sense="max")

def value(limit):
    return jaxslr.optimal_value(problem(limit), devices=jax.devices()[0])

def point(limit):
    return jaxslr.optimal_point(problem(limit), devices=jax.devices()[0])[..., 0]

def check(function, argument, truth, solves=8):
    sizes.clear()
    np.testing.assert_allclose(function(argument), truth, rtol=1e-5)
    assert sum(sizes) == solves, sizes

limits = np.arange(1, 9, dtype=np.float32)
values, slopes = limits / (limits + 1), (limits + 1) ** -2
auto, explicit = AxisType.Auto, AxisType.Explicit
for kinds, in_force in [((auto, auto), False), ((explicit, explicit), False), ((explicit, auto), True)]:
    mesh = jax.make_mesh((2, 2), ("batch", "other"), axis_types=kinds)
    sharded = jax.device_put(limits, NamedSharding(mesh, jax.P("batch")))
    with jax.set_mesh(mesh) if in_force else contextlib.nullcontext():
        check(jax.jit(value), sharded, values)
        check(jax.jit(jax.vmap(point)), sharded, limits)
        check(jax.jit(jax.vmap(jax.grad(value))), sharded, slopes)
        check(jax.jit(lambda a: value(a[:6])), sharded, values[:6])  # two copies fill up the last device
        check(jax.jit(lambda a: value(a.max())), sharded, values[-1], solves=4)
        if in_force:
            check(jax.jit(jax.grad(lambda a: point(a).sum())), sharded, np.ones(8))
            check(jax.grad(lambda a: value(a).sum()), sharded, slopes)
            check(jax.vmap(value), sharded, values)
"""


@pytest.mark.slow
def test_each_instance_is_solved_once_on_automatic_and_explicit_axes():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED], env=env, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
