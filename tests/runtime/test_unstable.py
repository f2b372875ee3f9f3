"""The solver works without the parts of JAX that may go away."""

import subprocess
import sys

WITHOUT = """
import sys
from unittest.mock import patch
import jax, jaxslr
from jaxslr.runtime import unstable

jax.devices()
experimental = [f"jax.experimental.{name}" for name in ("xla_metadata", "buffer_callback", "serialize_executable")]
for name in (*experimental, "jaxlib.xla_client"):
    sys.modules[name] = None  # importing it now fails

def value(limit):
    return jaxslr.optimal_value(jaxslr.Problem([[1.0]], 0, [[1]], 1, ub=limit, sense="max"))

traces = jax._src.interpreters.partial_eval
with patch.object(traces, "trace_to_jaxpr", None):
    unstable.forget_library_traces()
assert unstable.with_own_queue(jax.devices()[0]) is jax.devices()[0]
assert "pure_callback" in str(jax.make_jaxpr(value)(3.0))
best, slope = jax.jit(jax.value_and_grad(value))(3.0)
assert abs(best - 0.75) < 1e-6 and abs(slope - 1 / 16) < 1e-6
"""


def test_each_fallback_gives_the_right_answer():
    done = subprocess.run([sys.executable, "-c", WITHOUT], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
