"""Many ratios in 30 variables, beside SCIP: python -m experiments.many_ratios [SECONDS]

Each solver gets one instance at a time, and a minute unless another limit is given. jaxslr has compiled before.
"""

import sys
import time

import jax
import numpy as np

from experiments import families, peers
from jaxslr import Problem, Status, solve

RATIOS = (5, 10, 15, 20, 30, 40)
ROWS = 20
VARIABLES = 30
SEEDS = (0, 1, 2)


def main(seconds: float) -> None:
    print(f"| Ratios | jaxslr, seeds {SEEDS[0]} to {SEEDS[-1]} | SCIP, seed {SEEDS[0]} |\n|---|---|---|")
    for ratios in RATIOS:
        problems = [Problem(**families.signed(np.random.default_rng(seed), ratios, ROWS, VARIABLES)) for seed in SEEDS]
        for problem in problems:
            solve(problem, node_limit=100, devices=jax.devices())
        cells = []
        for problem in problems:
            start = time.perf_counter()
            result = solve(problem, time_limit=seconds)
            cells.append(cell(result.status == Status.OPTIMAL, time.perf_counter() - start, result.gap))
        peer = peers.scip(problems[0], peers.FASTEST["medium"], seconds)
        theirs = cell(peer.finished, peer.seconds, peer.value - peer.bound)
        print(f"| {ratios} | {', '.join(cells)} | {theirs} |", flush=True)


def cell(is_closed: bool, seconds: float, gap: float) -> str:
    return f"{seconds:.2g} s" if is_closed else f"gap {gap:.2g}"


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60)
