"""What derivatives cost beside the solve alone, on the family `small`.

python -m experiments.gradient_cost [--count 2000]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxslr
from experiments import timing
from experiments.families import FAMILIES

ROUNDS = 9


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=FAMILIES["small"].batch)
    jax.config.update("jax_enable_x64", True)  # so that every task solves the very same data
    problem = FAMILIES["small"].problem(parser.parse_args().count)
    value = jax.value_and_grad(lambda q: jaxslr.optimal_value(q).sum())
    point = jax.value_and_grad(lambda q: (jaxslr.optimal_point(q) ** 2).sum())
    jitted_value, jitted_point = jax.jit(value), jax.jit(point)
    tasks = {
        "solve(exact=False)": lambda: jaxslr.solve(problem, exact=False, progress=False),
        "value and gradient, under jit": lambda: jitted_value(problem),
        "value and gradient, eager": lambda: value(problem),
        "point and gradient, under jit": lambda: jitted_point(problem),
    }
    # The tasks take turns, so that a busy spell slows them all. The first round compiles.
    rounds = [[seconds(task) for task in tasks.values()] for _ in range(1 + ROUNDS)]
    medians = np.median(rounds[1:], axis=0)
    print(f"{problem}, gradients by every field, median of {ROUNDS} runs\n{timing.hardware(jax.devices()[0])}")
    for name, median in zip(tasks, medians):
        print(f"{name:32}{median * 1e3:8.0f} ms{median / medians[0]:7.2f}x")


if __name__ == "__main__":
    main()
