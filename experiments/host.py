"""How much of a large batch's time is spent on the host, which more cores or a GPU cannot take over.

    python -m experiments.host

It solves on one thread, and times the compiled calls. All other time is the host's. That is more than the time that
holds the GIL, since NumPy lets go of it within an operation on a long array.
"""

import time
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from experiments.families import FAMILIES
from jaxslr import solve
from jaxslr.runtime import jax_engine, on_jax

RUNS = 9


def host_share(name: str) -> float:
    """The median share of a solve's time that is spent outside compiled programs."""
    problem = FAMILIES[name].problem()
    compiled = jax_engine.compiled
    calls: list[float] = []

    def timed_program(signature: jax_engine.Signature, device: Any) -> jax_engine.Program:
        program = compiled(signature, device)

        def function(*arguments: Any) -> np.ndarray:
            start = time.perf_counter()
            rows = np.asarray(program.function(*arguments))
            calls.append(time.perf_counter() - start)
            return rows

        return program._replace(function=function)

    shares = []
    with patch.object(on_jax, "cores", lambda: 1), patch.object(jax_engine, "compiled", timed_program):
        for _ in range(1 + RUNS):
            calls.clear()
            start = time.perf_counter()
            solve(problem, devices=jax.devices("cpu"))
            shares.append(1 - sum(calls) / (time.perf_counter() - start))
    return float(np.median(shares[1:]))


def main() -> None:
    print("| Family | On the host |")
    print("|---|---|")
    for name in ("tiny", "small", "wide"):
        print(f"| {name} | {host_share(name):.0%} |")


if __name__ == "__main__":
    main()
